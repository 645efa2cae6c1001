"""The state is written seldom while the recording holds it, and a cut loses no more for that."""

import asyncio
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from scanrig.core import snapshots
from scanrig.core.commands import Act, Run, Set
from scanrig.messaging.journal import Keyframe
from scanrig.realtime.supervisor.memory import BY_COMMAND, Memory
from scanrig.realtime.supervisor.roll_forward import read_newest_state
from scanrig.realtime.supervisor.state_file import read_state
from scanrig.records.recording.frames import as_json
from scanrig.records.recording.reader import Recording, Window
from tests.programs import wait_until
from tests.records.replay.recordings import EPOCH, Tape, segments

FORMATS = Path(__file__).parents[2] / "formats"
BLOCKS = ["core_filter", "jacket_filter", "temperature", "jacket", "selector"]
OWN_BLOCK = {
    "type": "tests.realtime.supervisor.moody:Moody",
    "inputs": {"x": "mood", "mood": "mood"},
    "outputs": {"out": "y"},
}
DOOR = {
    "tags": {"door": {"initial": False, "writable": True}},
    "interlocks": {"door_open": {"when": "door", "force": {"valve": 0}}},
}


class RememberedRun:
    """A recorded simulation, with a memory that hears of it as the supervisor's does."""

    def __init__(self, folder, source, overlay):
        self.folder, self.tape = folder, Tape(folder, source, overlay=overlay)
        self.memory = Memory(folder, lambda *trouble: None, self.tape.project.layout, None)
        self.written = []

    async def scans(self, count, *commands):
        for at in range(count):
            self.tape.run(1, *(() if at else commands)).writer.flush()
            await self.report()

    async def report(self, idle=0.0):
        memory, now = self.memory, self.tape.stepper.program.now + idle
        memory.rely_on(self.tape.writer.repeatable_since)
        snapshot = snapshots.take(self.tape.stepper.program)
        memory.keep(Keyframe("periodic", snapshot, now, EPOCH + now, now))
        await self.settle()

    async def settle(self):
        if self.memory._news.is_set():
            self.memory._news.clear()
            await self.memory.store()
            self.written.append(self.memory.state.clock)

    def loses_nothing(self):
        """Whether a start after a cut would now find the newest state."""
        (found, damage), newest = read_newest_state(self.folder), self.memory.state
        assert not damage
        assert (found.wall, found.uptime) == pytest.approx((newest.wall, newest.uptime), abs=1e-3)
        return as_json(found[4:-1]) == as_json(newest[4:-1])


def play(folder, story, source="bioreactor", overlay=None):
    async def main():
        each_second = {"tasks": {"control": {"period": 1}}}
        run = RememberedRun(folder, source, each_second | (overlay or {}))
        await story(run)
        run.tape.writer.close()

    asyncio.run(main())


@pytest.mark.parametrize("source", ["bioreactor", "fermenter"])
def test_it_is_written_seldom_and_a_cut_finds_it_bit_for_bit(tmp_path, source):
    async def story(run):
        for _ in range(5):
            await run.scans(29)
            assert run.loses_nothing()
        # The fermenter's sequence leaves its first step at once.
        last = run.written[-3]
        assert run.written[-3:] == [last, last + 300, last + 600] and last < 30

    play(tmp_path, story, source, {"tasks": {"control": {"period": 5}}})


def test_each_step_of_a_sequence_is_written_at_once(tmp_path):
    steps = [{"name": name, "until": "walk.step_time >= 4"} for name in ("one", "two")]

    async def story(run):
        await run.scans(12, Act(name="walk.start"))
        assert run.written == [0, 4, 8]

    play(tmp_path, story, overlay={"sequences": {"walk": {"steps": steps}}})


def test_a_trip_a_stop_and_a_pause_between_slow_scans_are_written_at_once(tmp_path):
    async def story(run):
        await run.scans(5)
        await run.scans(5, Set(name="door", value=True))
        await run.scans(5, Run(do="stop"))
        await run.report(idle=5)
        assert run.written == [0, 5, 10, 19]

    play(tmp_path, story, overlay=DOOR)


def test_a_stop_that_only_the_recording_has_stands(tmp_path):
    async def story(run):
        await run.scans(5)
        run.tape.run(1, Run(do="stop")).writer.flush()
        assert read_newest_state(tmp_path).state.reason == BY_COMMAND

    play(tmp_path, story)


def test_later_scans_do_not_undo_a_stop_that_was_given_while_control_was_down(tmp_path):
    async def story(run):
        await run.scans(5)
        run.tape.run(2).writer.flush()
        run.memory.stop("a crash loop")
        await run.settle()
        found = read_newest_state(tmp_path).state
        assert (found.reason, found.snapshot["running"]) == ("a crash loop", False)

    play(tmp_path, story)


def test_the_recording_of_another_start_is_not_taken_for_this_one(tmp_path):
    async def story(run):
        await run.scans(5)
        run.tape.restart().run(20).writer.flush()
        assert run.loses_nothing()

    play(tmp_path, story)


@pytest.mark.parametrize("fault", ["gap", "moved"])
def test_every_state_is_written_while_the_recording_has_a_gap(tmp_path, fault):
    async def story(run):
        await run.scans(5)
        if fault == "gap":
            run.tape.writer.lose("too slow")
        else:
            (tmp_path / "recording").rename(tmp_path / "elsewhere")
        for _ in range(10):
            await run.scans(1)
            assert run.loses_nothing()
        # The recording goes on at the tape's next keyframe.
        assert run.written == [0, 5, 6, 7, 8, 9]

    play(tmp_path, story)


@pytest.mark.parametrize(
    "overlay",
    [
        {"recording": {"enabled": False}},
        {"tags": {"mood": {"initial": 0}, "y": {}}, "blocks": {"own": OWN_BLOCK}},
        {
            "tasks": {"control": {"period": 1}, "apart": {"period": 1, "separate": True}},
            "blocks": {
                it: {"task": "apart" if it == "core_filter" else "control"} for it in BLOCKS
            },
        },
    ],
)
def test_every_state_is_written_where_a_replay_is_not_sure_to_give_it(tmp_path, overlay):
    async def story(run):
        await run.scans(5)
        assert run.written == [0, 1, 2, 3, 4]

    play(tmp_path, story, overlay=overlay)


def test_a_recording_that_is_torn_damaged_or_gone_never_costs_the_stored_state(tmp_path):
    async def story(run):
        await run.scans(20)
        (path,) = segments(tmp_path)
        whole = path.read_bytes()
        for content, clock, damage in (
            (whole[:-3], 18, ""),
            (whole[:-900] + b"?" * 8 + whole[-892:], None, "is damaged at byte"),
            (b"?" + whole[1:], 0, "its last segment is missing"),
        ):
            path.write_bytes(content)
            found = read_newest_state(tmp_path)
            assert damage in found.damage and bool(damage) == bool(found.damage)
            assert found.state.clock == clock or (clock is None and 0 < found.state.clock < 18)
        path.write_bytes(whole)
        path.with_stem("0000000002").write_bytes(b"?" + whole[1:])
        assert read_newest_state(tmp_path).damage == "0000000002.rec is damaged at its start"
        shutil.rmtree(tmp_path / "recording")
        assert "no recording here" in read_newest_state(tmp_path).damage
        # As in a backup.
        (tmp_path / "run.open").unlink()
        assert read_newest_state(tmp_path) == read_state(tmp_path)

    play(tmp_path, story)


def test_scans_that_come_out_otherwise_are_not_believed(tmp_path, monkeypatch):
    async def story(run):
        await run.scans(5)
        with monkeypatch.context() as patched:
            patched.setattr("scanrig.core.inputs.Inputs.latch", lambda self, readings: None)
            found = read_newest_state(tmp_path)
        assert found.state.clock == 0 and "otherwise than in the run" in found.damage

    play(tmp_path, story)


def test_the_sample_of_format_2_goes_on_from_its_recording():
    assert read_state(FORMATS / "state-2").state.clock == 0
    state, damage = read_newest_state(FORMATS / "state-2")
    assert (state.clock, state.snapshot["image"]["tags"]["setpoint"][0], damage) == (9, 30, "")


def test_a_real_run_goes_on_after_a_power_cut_from_its_last_recorded_scan(oven):
    oven.edit('type = "moody:Moody"', 'type = "formula"\nparams.expr = "x + 0 * mood"')

    def is_left_to_the_recording():
        with suppress(FileNotFoundError):
            # A copy, since reading tidies a folder up.
            shutil.copy(oven.state / "state.json", oven.path.parent)
            state = read_state(oven.path.parent).state
            position = state.snapshot["image"]["tags"]["programme"][0]
            return state.recorded and oven.get("programme") > position + 3

    with oven.run() as run:
        oven.wait_for_control()
        wait_until(is_left_to_the_recording)
        oven.cut_the_power(run)
    written, newest = read_state(oven.state).state, read_newest_state(oven.state).state
    assert newest.clock > written.clock
    with oven.run():
        oven.wait_for_control()
        assert not oven.alarm("system.state_damaged")
    *_, restart = (it for it in Recording(oven.state).read(Window()) if "start" in it[1:2])
    ramps = [it["blocks"]["ramp"]["state"] for it in (restart.state(), newest.snapshot)]
    assert ramps[0] == ramps[1] != written.snapshot["blocks"]["ramp"]["state"]
