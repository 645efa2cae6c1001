"""One real run of a sequence: on the page and the command line, through a kill and a reload."""

import json
from pathlib import Path

from playwright.sync_api import expect

from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.station.web.stations import Client, add_users, station

FILL = Path(__file__).parents[2] / "core" / "sequences" / "fill.toml"


def test_a_sequence_is_run_from_the_page_outlasts_a_kill_and_replays(tmp_path, visit):
    project, folder = tmp_path / "fill.toml", tmp_path / "state"
    text = FILL.read_text("utf-8").replace("5020", str(free_port()))
    project.write_text(text, "utf-8")
    add_users(folder)
    run = ("run", project, "--state", folder, "--set", "runtime.watchdog=60s")

    def cli(command, *words, **options):
        return scanrig(command, project, *words, "--state", folder, **options)

    with running("serve", project, "--opcua-port", 0) as plant:
        plant.wait_for("Serving")
        with station(*run) as anyone, Client(anyone.url, "otto") as otto:
            wait_until(lambda: otto.value("level") is not None)
            start_and_confirm(visit(anyone.url, "otto"), cli)
            # The page can show the next step before the trail has the command's outcome.
            wait_until(lambda: otto.read("audit", search="fill.confirm done"))
            answer = next(it for it in otto.read("audit") if it["target"] == "fill.confirm")
            assert answer["user"] == "otto"
            assert answer["after"] == {"Is the <b>drain</b> shut?": "confirmed"}
            skip = otto.post("/api/commands", json={"do": "act", "name": "fill.skip"})
            assert skip.status_code == 403
            project.write_text(text.replace('"pumping"', '"filling"'), "utf-8")
            assert 'lacks the active step "pumping"' in cli("reload", status=2).stderr
            project.write_text(text, "utf-8")
            anyone.process.kill()
        with station(*run) as anyone, Client(anyone.url, "otto") as otto:
            wait_until(lambda: otto.value("pump") == 50)
            otto.command("set", name="fill.target", value=0)
            page = visit(f"{anyone.url}/#/alarms", "otto")
            prompt = page.get_by_role("form", name="Prompt of fill")
            prompt.get_by_role("textbox", name="Value (kg)").fill("12,5")
            prompt.get_by_role("button", name="Confirm").click()
            expect(prompt).to_be_hidden()
            wait_until(lambda: otto.read("status")["sequences"]["fill"]["state"] == "complete")
            assert cli("get", "fill.mass").stdout == "12.5\n"
    assert json.loads(cli("replay", "--json").stdout)["exact"]


def start_and_confirm(page, cli):
    panel = page.locator(".sequence")
    panel.get_by_role("textbox", name="Target (L)").fill("80")
    panel.get_by_role("button", name="Start").click()
    prompt = page.get_by_role("form", name="Prompt of fill")
    expect(prompt).to_contain_text("Is the <b>drain</b> shut?")
    assert "Prompts\n  fill: Is the <b>drain</b> shut?" in cli("status").stdout
    prompt.get_by_role("button", name="Confirm").click()
    expect(panel.locator("[aria-current=step]")).to_have_text("Pumping")
    expect(panel).to_contain_text("L] >= target [80 L]")
    expect(panel.get_by_role("button", name="Resume")).to_be_disabled()
