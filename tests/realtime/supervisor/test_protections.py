"""No trip and no stop is lost, whatever happens to the processes and to the state folder."""

import shutil
import struct
import subprocess
import time
from contextlib import suppress

import pytest

from scanrig import RunError, load
from scanrig.realtime.supervisor.instance import scratch_folder
from scanrig.realtime.supervisor.memory import Memory
from scanrig.realtime.supervisor.state_file import Mark, State, write_mark
from scanrig.records.history import History
from tests import processes
from tests.programs import need, wait_until
from tests.realtime.supervisor.oven import SAFE, is_gone

TRIPPED = 0.0


@pytest.fixture
def switch(oven, served_oven):
    """Sets the fan's register, which is now an input whose latched interlock stops the pump."""
    oven.edit('fan = { output = "skid", register = "40005", type = "float32", safe = 0 }', "fan={}")
    oven.edit(
        "mood = {", 'switch = { input = "skid", register = "40005", type = "float32" }\nmood = {'
    )
    oven.edit('when = "door"', 'when = "switch == 1"\npriority = "high"')
    oven.edit("force = { fan = 0 }", "force = { pump = 0 }")

    def put(value):
        words = struct.unpack(">2H", struct.pack(">f", value))
        assert not served_oven[1].write_registers(4, list(words)).isError()

    return put


def trip_and_let_go(oven, switch):
    switch(1)
    wait_until(lambda: oven.outputs()[1] == TRIPPED)
    switch(0)


def assert_it_comes_back_tripped(oven, before):
    wait_until(lambda: oven.status().get("control") == "running")
    assert wait_until(lambda: oven.outputs()[1] in (TRIPPED, 40) and oven.outputs())[1] == TRIPPED
    trip = wait_until(lambda: oven.status()["interlocks"].get("door_open"))
    assert trip["latched"]
    assert trip["tripped_at"] < before + 0.05
    assert oven.alarm("door_open.tripped")["active"]
    assert oven.get("interlock.door_open")
    wait_until(lambda: oven.status()["interlocks"]["door_open"]["resettable"])
    oven.order("reset")
    oven.wait_for_control()


def reboot(oven):
    shutil.rmtree(scratch_folder(oven.state))


def test_a_trip_that_only_the_device_has_seen_survives_any_kill(oven, switch):
    with oven.run() as run:
        oven.wait_for_control()
        control = oven.process("control")
        trip_and_let_go(oven, switch)
        control.kill()
        killed = time.time()
        wait_until(lambda: oven.alarm("system.restarted"))
        assert_it_comes_back_tripped(oven, killed)
        wait_until(lambda: len(History(oven.state).events(kinds=["interlock"])) == 2)

        oven.process("supervisor").suspend()
        trip_and_let_go(oven, switch)
        oven.cut_the_power(run)
        killed = time.time()
    oven.scribble()
    with oven.run():
        assert_it_comes_back_tripped(oven, killed)
    events = History(oven.state).events(kinds=["interlock"])
    assert [event["state"] for event in reversed(events)] == ["tripped", "clear"] * 2
    assert not scratch_folder(oven.state)


def test_a_trip_does_not_wait_for_a_stuck_write_and_a_power_cut_then_ends_safe(oven, switch):
    blocked = oven.state / "state.coming.json"
    with oven.run() as run:
        oven.wait_for_control()
        oven.set("setpoint", 61)
        wait_until(lambda: subprocess.run(["mkfifo", blocked], capture_output=True).returncode == 0)
        trip_and_let_go(oven, switch)
        wait_until((oven.state / Mark.BEHIND).exists)
        oven.cut_the_power(run)
    blocked.unlink()
    reboot(oven)
    with oven.run():
        wait_until(lambda: oven.status().get("control") == "stopped")
        assert "could not store a stop or a trip" in oven.status()["reason"]
        wait_until(lambda: oven.outputs()[:2] == SAFE[:2])
        assert wait_until(lambda: oven.alarm("system.waiting"))["active"]


@pytest.fixture
def small_disk(oven, monkeypatch):
    """Puts the state folder on 2 MB of RAM that only scanrig sees. Runs shell commands there."""
    oven.state.mkdir()
    command = [need("unshare"), "--map-current-user", "--keep-caps", "--mount", "sh"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    if subprocess.run([*command, "-c", "true"]).returncode:
        pytest.skip("this system gives a user no mounts of their own")
    with subprocess.Popen(command, **pipes) as shell:

        def do(line):
            print(f"{line}; echo $?", file=shell.stdin)
            assert shell.stdout.readline() == "0\n"

        do(f"mount -t tmpfs -o size=2m disk '{oven.state}' && cd '{oven.state}'")
        enter = [need("nsenter"), "-t", str(shell.pid), "-U", "-m", "--preserve-credentials"]
        monkeypatch.setattr(processes, "COMMAND", [*enter, *processes.COMMAND])
        yield do
    if scratch_folder(oven.state):
        reboot(oven)


def stop_though_it_is_not_stored(oven):
    with suppress(RunError):
        oven.order("stop")
    oven.wait_until_stopped()


def test_a_stop_holds_on_a_full_disk_also_across_a_reboot(oven, small_disk):
    def fill():
        small_disk("! cat /dev/zero >> filler 2> /dev/null")

    with oven.run():
        oven.wait_for_control()
        oven.set("setpoint", 61)
        wait_until(lambda: fill() or is_full(oven))
        # A write that was under way may have freed some room, and so may the end of a run.
        fill()
        stop_though_it_is_not_stored(oven)
    fill()
    oven.scribble()
    with oven.run():
        assert oven.wait_until_stopped() == "by the stop command"
    reboot(oven)
    oven.scribble()
    with oven.run():
        assert "could not store a stop" in oven.wait_until_stopped()
        small_disk("rm filler")
        wait_until(lambda: not oven.alarm("system.storage").get("active"))
        oven.order("start")
        oven.wait_for_control()
        assert oven.get("setpoint") == 61


def is_full(oven):
    return oven.alarm("system.storage").get("active")


def test_a_read_only_folder_keeps_control_neither_from_restarting_nor_from_ending_safe(
    oven, small_disk
):
    with oven.run():
        oven.wait_for_control()
        oven.set("setpoint", 61)
        small_disk(f"mount --bind -o ro '{oven.state}' '{oven.state}'")
        oven.process("control").kill()
        wait_until(lambda: oven.alarm("system.restarted"))
        oven.wait_for_control()
    reboot(oven)
    oven.scribble()
    with oven.run():
        assert "read-only" in oven.wait_until_stopped()
        assert "already running" in oven.command("run", status=1).stderr
        with pytest.raises(RunError, match="applied, but may not survive a power cut"):
            oven.order("start")
        oven.wait_for_control()
        assert oven.get("setpoint") == 61
    assert oven.outputs() == SAFE


def test_a_run_whose_state_folder_is_moved_stays_the_only_one_and_can_be_stopped(oven):
    moved = oven.state.with_name("moved")
    with oven.run():
        oven.wait_for_control()
        oven.set("setpoint", 61)
        oven.state.rename(moved)
        assert oven.status()["control"] == "running"
        assert "already running" in oven.command("run", status=1).stderr
        assert "already running" in oven.command("run", "--state", moved, status=1).stderr
        assert "was moved" in wait_until(lambda: oven.alarm("system.state_damaged"))["message"]
        oven.command("stop")
        oven.wait_until_safe()
    oven.scribble()
    with oven.run():
        assert oven.wait_until_stopped() == "by the stop command"
        assert oven.get("setpoint") == 61
    assert (moved / Mark.BEHIND).exists()


def test_the_outputs_go_safe_when_control_hangs_and_the_supervisor_is_dead(oven):
    with oven.run() as run:
        oven.wait_for_control()
        assert "is running there" in oven.command("safe", status=1).stderr
        # What is written is that of the project that ran, not of this draft.
        oven.edit("safe = 5", "safe = = 6")
        children = run.children()
        oven.process("control").suspend()
        run.kill()
        oven.wait_until_safe()
        wait_until(lambda: all(map(is_gone, children)))
    reboot(oven)


@pytest.mark.parametrize(
    ("mark", "how"),
    [(Mark.OPEN, "the power failed, or the gateway was reset"), (Mark.ENDED, ""), (None, "")],
)
def test_a_power_cut_is_told_from_an_orderly_end_and_control_resumes_after_both(
    tmp_path, mark, how
):
    if mark:
        write_mark(tmp_path, mark)
    stored = State("bioreactor", time.time(), "another boot", 0, 5, "", {}, {"running": True})
    memory = Memory(tmp_path, None, load("bioreactor").layout, stored)
    assert memory.take_over(cold=False) == how
    assert memory.restart().past.snapshot["running"]
