import os
import signal
import sys
from pathlib import Path

import pytest

from tests.processes import scanrig
from tests.programs import wait_until
from tests.realtime.supervisor.oven import is_gone

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its children")

HEAVY = {
    *("rich", "pygments", "scipy", "matplotlib", "openpyxl", "pyarrow", "charset_normalizer"),
    *("asyncua", "cryptography", "re2", "apprise", "paho"),
    *("fastapi", "starlette", "uvicorn", "websockets", "prometheus_client"),
}
"""A Modbus project without pages needs none of these, in any process."""
LISTS_ITS_MODULES = """
import os, pathlib, signal, sys
def tell(*_):
    path = pathlib.Path(__file__).with_name(str(os.getpid()))
    path.with_suffix(".coming").write_text(" ".join(sys.modules))
    path.with_suffix(".coming").replace(path)
signal.signal(signal.SIGUSR1, tell)
"""


def shared_bytes(process):
    """What it has written to, or its parent has, and that another process holds too."""
    return sum(part.shared_dirty for part in process.memory_maps() if part.path == "[anon]")


def test_no_process_loads_a_heavy_library_that_its_project_does_not_need(oven, tmp_path):
    (spy := tmp_path / "spy").mkdir()
    (spy / "sitecustomize.py").write_text(LISTS_ITS_MODULES)

    def modules_of(role):
        (process := oven.process(role)).send_signal(signal.SIGUSR1)
        wait_until((spy / str(process.pid)).exists)
        return set((spy / str(process.pid)).read_text().split())

    with oven.run(env=os.environ | {"PYTHONPATH": str(spy)}) as run:
        oven.wait_for_control()
        for role in ("supervisor", "control", "station"):
            assert modules_of(role) & (HEAVY | {"numpy"}) == {"numpy"}, role
        oven.process("control").kill()
        wait_until(lambda: oven.status().get("restarts"))
        oven.wait_for_control()
        assert modules_of("control") & (HEAVY | {"numpy", "typer", "sqlite3", "argon2"}) == {
            "numpy"
        }
        assert run.end() == 0


def test_the_first_children_share_memory_and_nothing_else_with_the_supervisor(oven, tmp_path):
    with (tmp_path / "inherited").open("w") as file, oven.run(pass_fds=[file.fileno()]) as run:
        oven.wait_for_control()
        for role in ("control", "station"):
            child = oven.process(role)
            assert shared_bytes(child) > 5e6
            assert child.cmdline()[0].endswith(f"{role}.process")
            assert os.getsid(child.pid) == child.pid
            held = [str(it.readlink()) for it in Path(f"/proc/{child.pid}/fd").glob("[0-2]")]
            assert sorted(held) == [os.devnull, str(run._err), str(run._err)]
            held = {Path(it.path).name for it in child.open_files()}
            assert not held & {"inherited", "instance.lock"}


def test_a_run_that_is_refused_after_the_fork_says_only_why_and_leaves_no_child(oven):
    with oven.run():
        oven.wait_for_control()
        # A child that stayed would keep the pipes open, and this call would never return.
        [line] = scanrig("run", oven.path, status=1, timeout=120).stderr.splitlines()
        assert "already running" in line
        assert not is_gone(oven.process("control"))


@pytest.mark.parametrize("words", [("get", "feed"), ("set", "feed", "[1]"), ("stop",), ("safe",)])
def test_a_command_for_a_running_instance_loads_neither_the_project_nor_its_libraries(words):
    command, *rest = words
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = scanrig(command, "absent.toml", *rest, "--state", "absent", status=None, env=env)
    assert "nothing is running" in done.stderr or "Nothing was written" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    # The list also has the imports that were refused, as that of rich is.
    unwanted = HEAVY - {"rich"} | {"rich.text", "numpy", "scanrig.core.schema"}
    assert "typer" in imported and not imported & unwanted
