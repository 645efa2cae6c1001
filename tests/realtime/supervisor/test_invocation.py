"""A reload's --with and --set outlast a restart, or an alarm says that they have not."""

import shutil
from pathlib import Path

import pytest

from scanrig import InputError
from scanrig.realtime.supervisor.invocation import load_for_run
from tests.programs import wait_until

SAMPLE = Path(__file__).parents[2] / "formats" / "reload-1.json"


def test_a_restart_keeps_a_reloads_overlay_and_raises_an_alarm_if_it_cannot(oven):
    overlay = oven.path.with_name("b.toml")
    overlay.write_text('blocks.blower.params.expr = "x / 4"')
    with oven.run():
        oven.wait_for_control()
        oven.command("reload", "--with", overlay)
        wait_until(lambda: oven.outputs()[2] == 10)
    oven.scribble()
    with oven.run() as run:
        oven.wait_for_control()
        assert oven.outputs()[2] == 10
        assert not oven.alarm("system.restarted")
        run.wait_for("b.toml")
    overlay.unlink()
    with oven.run():
        oven.wait_for_control()
        message = wait_until(lambda: oven.alarm("system.restarted"))["message"]
        assert "b.toml, no longer applies" in message
        wait_until(lambda: not (oven.state / "reload.json").exists())


def test_the_sample_of_format_1_opens_and_a_damaged_or_newer_file_is_named(tmp_path):
    def dropped(cold=False):
        return load_for_run("bioreactor", [], [], tmp_path, cold=cold)[1].dropped

    stored = Path(shutil.copy(SAMPLE, tmp_path / "reload.json"))
    assert "--with /etc/scanrig/b.toml --set tags.feed.initial=45, no longer" in dropped()
    assert not dropped(cold=True)
    stored.write_text("[")
    assert "reload.json is damaged" in dropped()
    stored.write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade scanrig"):
        dropped()
