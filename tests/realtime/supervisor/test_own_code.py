"""A user's own files under `scanrig run`, judged by what the device holds."""

import hashlib
import json

import psutil
import pytest

from scanrig import InputError
from scanrig.realtime.supervisor import channel
from scanrig.records.audit import read_audit
from tests.processes import running
from tests.programs import wait_until
from tests.realtime.supervisor.oven import is_gone

HANG = "import time\nwhile True:\n    try: time.sleep(9)\n    except Exception: pass\n"
FUSSY = """
    def check_reload(self, successor):
        if self.x > 45 and successor is None:
            raise ValueError(f"it is feeding at {self.x:g}")
"""
DRIVER = """
import os, time
from scanrig.drivers import Driver

class Note(Driver):
    async def connect(self):
        while (self.folder / "stuck").exists():
            time.sleep(0.1)

    async def read(self):
        return {}

    async def write(self, values):
        with open(self.folder / "device", "a") as device:
            for value in values.values():
                print(os.getpid(), value, file=device)
        return {}

    async def close(self):
        pass
"""


def reload(oven, *settings, dry_run=False):
    request = {"path": str(oven.path), "overlays": [], "settings": settings, "dry_run": dry_run}
    return channel.ask(oven.state, {"ask": "reload", **request}, 120)


def restart_control(oven, pump):
    restarts = oven.status()["restarts"]
    oven.process("control").kill()
    wait_until(lambda: oven.status()["restarts"] > restarts)
    oven.wait_for_control(pump)


def errands_of(run):
    return [child for child in run.children() if "errand" in " ".join(child.cmdline()[:5])]


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_draft_runs_only_once_it_is_reloaded_and_each_version_replays(oven):
    code, gains = oven.path.with_name("moody.py"), oven.path.with_name("gains.py")
    importers = oven.path.with_name("importers")
    good = code.read_text().replace("self.out = self.x", "self.out = gains.K * self.x")
    code.write_text(good := f"import gains\n{good}")
    gains.write_text(f"import os\nprint(os.getpid(), file=open({str(importers)!r}, 'a'))\nK = 1.5")
    first = {"gains.py": sha256(gains), "moody.py": sha256(code)}
    with oven.run():
        oven.wait_for_control(pump=60)
        gains.write_text(gains.read_text().replace("1.5", "2"))
        code.write_text("def draft(:")
        restart_control(oven, pump=60)
        code.write_text(good)
        result = reload(oven)
        assert (result["edited"], result["files"]) == (["feeder"], ["gains.py"])
        second = first | {"gains.py": sha256(gains)}
        gains.unlink()
        restart_control(oven, pump=80)
        pids = oven.status()["pids"]
    ran_it = set(map(int, importers.read_text().split()))
    assert ran_it & set(pids.values()) == {pids["control"]}
    entries = {it["action"]: it for it in read_audit(oven.state)}
    assert entries["run"]["after"]["files"] == entries["reload"]["before"]["files"] == first
    assert entries["reload"]["after"]["files"] == second
    code.unlink()
    replayed = json.loads(oven.command("replay", "--json").stdout)
    assert replayed["exact"]
    assert ["gains.py"] in [stretch["changed"] for stretch in replayed["stretches"]]


def test_code_that_ends_hangs_or_fails_is_refused_and_the_feed_goes_on(oven):
    code = oven.path.with_name("moody.py")
    good = code.read_text()
    with oven.run() as run:
        oven.wait_for_control()
        pids = oven.status()["pids"]
        for draft, dry_run, message in [
            (f"import sys\nsys.exit(1)\n{good}", True, "moody.py, line 2: it calls sys.exit"),
            (f"import os\nos._exit(7)\n{good}", False, "ended its process with exit status 7"),
            (HANG + good, True, "took more than 4s, at moody.py, line 3; .* runtime.load_timeout"),
            (good.replace("self.out = self.x", "raise SystemExit"), False, "tried to end"),
            (
                good.replace("= self.x", "= 1 / (self.x - 40)"),
                False,
                "oven.toml: blocks.feeder: fails in a trial scan: ZeroDivisionError",
            ),
        ]:
            code.write_text(draft)
            limit = "4s" if draft.startswith(HANG) else "60s"
            with pytest.raises(InputError, match=message):
                reload(oven, f"runtime.load_timeout={limit}", dry_run=dry_run)
            assert oven.outputs()[1] == 40
        assert oven.status()["pids"] == pids
        assert not errands_of(run)
        # The trial is of the state as it is now, and not as the file has it.
        oven.set("feed", 40.5)
        assert reload(oven)["applied"]
        wait_until(lambda: oven.outputs()[1] == 2)
        # Nor does a reload that hangs hold up the end of the run.
        code.write_text(HANG)
        with running("reload", oven.path, "--set", "runtime.load_timeout=120s"):
            [child] = wait_until(lambda: errands_of(run))
            psutil.Process(run.pid).terminate()
            oven.wait_until_safe()
            wait_until(lambda: is_gone(child))


def test_a_run_that_cannot_load_its_code_says_why_and_leaves_no_process(oven):
    began = oven.path.with_name("began")
    oven.path.with_name("moody.py").write_text(f"open({str(began)!r}, 'w')\n{HANG}")
    with oven.run() as run:
        wait_until(began.exists)
        [child] = errands_of(run)
        psutil.Process(run.pid).kill()
        wait_until(lambda: is_gone(child))
    with oven.run("--set", "runtime.load_timeout=4s") as run:
        run.wait_for("cannot load it: it took more than 4s, at moody.py, line 4")


def test_a_reload_says_what_becomes_of_blocks_and_tuning_and_a_block_may_refuse_it(oven):
    code = oven.path.with_name("moody.py")
    code.write_text(code.read_text() + FUSSY)
    with oven.run():
        oven.wait_for_control()
        for name, value in {"loop.kp": 3, "loop.ti": 2, "blower.expr": "x / 8", "feed": 50}.items():
            oven.set(name, value)
        oven.edit("kp = 1.0", "kp = 2.0")
        oven.edit("blocks.blower", "blocks.airflow")
        oven.edit('{ x = "feed" }', '{ x = "air" }')
        oven.edit("temp = {", "air = {")
        oven.edit('pv = "temp"', 'pv = "air"')
        oven.edit('output = "temp"', 'output = "air"')
        expected = [
            "airflow: starts afresh, since it is new",
            "airflow: was not tried, since an input of it is bad or has not been read yet",
            'blower: expr, tuned to "x / 8", is dropped',
            "loop: kp is now as in the file, not as tuned",
            "loop: ti stays as tuned, at 2",
            "loop: was not tried, since an input of it is bad or has not been read yet",
        ]
        assert sorted(reload(oven, dry_run=True)["notes"]) == expected
        oven.edit("blocks.feeder", "blocks.doser")
        with pytest.raises(InputError, match="feeder refuses this reload: it is feeding at 50"):
            reload(oven, dry_run=True)
        oven.edit("blocks.doser", "blocks.feeder")
        assert sorted(reload(oven)["notes"]) == expected
        assert (oven.get("loop.kp"), oven.get("loop.ti")) == (2, 2)


def test_a_users_driver_gets_its_safe_output_from_a_child_and_holds_up_no_other_device(oven):
    code, device, stuck = (oven.path.with_name(it) for it in ("note.py", "device", "stuck"))
    code.write_text(DRIVER)
    device.touch()
    oven.edit("programme = {}", 'programme = { output = "note", safe = -1 }')
    oven.edit("[tags]", '[devices.note]\nurl = "note://here"\ndriver = "note:Note"\n[tags]')

    def safe_writers():
        rows = [line.split() for line in device.read_text().splitlines()]
        return {int(row[0]) for row in rows if row[1:] == ["-1.0"]}

    with oven.run() as run:
        oven.wait_for_control()
        pids = oven.status()["pids"]
        code.write_text("def draft(:")
        stuck.touch()
        oven.process("control").kill()
        oven.wait_until_safe()
        [child] = wait_until(lambda: errands_of(run))
        assert oven.status()["control"] == "down"
        stuck.unlink()
        wait_until(lambda: child.pid in safe_writers())
        oven.wait_for_control()
        # With both gone at once, only the guard is left to write.
        control = oven.process("control")
        wait_until(lambda: not device.read_text().endswith("-1.0\n"))
        children = run.children()
        control.suspend()
        psutil.Process(run.pid).kill()
        wait_until(lambda: device.read_text().endswith("-1.0\n"))
        # The guard also writes to the oven, which the next test uses.
        wait_until(lambda: all(map(is_gone, children)))
    assert pids["supervisor"] not in safe_writers()
