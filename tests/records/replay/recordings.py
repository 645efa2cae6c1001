"""Make recordings in virtual time, with the writer that a run uses, and replay them."""

from pathlib import Path
from unittest.mock import patch

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.scan import scan
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.project.loading import load
from scanrig.records.recording.reader import Recording, Window
from scanrig.records.recording.writer import RecordingWriter
from scanrig.records.replay.player import Player
from scanrig.records.replay.results import of_replay
from scanrig.records.replay.setups import Setups
from scanrig.simulation.steppers import open_stepper

EPOCH = 1_772_402_400.0
"""2026-03-01T22:00Z."""


class Tape:
    """A simulated run that is being recorded. A keyframe is offered after every tenth scan."""

    def __init__(self, folder, source="bioreactor", *settings, overlay=None):
        folder.mkdir(exist_ok=True)
        self.project = load(source, [overlay or {}], settings)
        self.stepper = open_stepper(self.project)
        self.writer = RecordingWriter(folder)
        self.epoch = EPOCH
        self.steps = []
        self.keyframe("start")

    def keyframe(self, cause="periodic"):
        clock = self.stepper.next_time - self.project.spec.period / 2
        state = snapshots.take(self.stepper.program)
        self._add(Keyframe(cause, state, clock, self.epoch + clock, 0.0))

    def run(self, scans, *commands):
        """The commands come in the first of these scans."""
        with patch("scanrig.simulation.stepper.scan", self._scan):
            for count in range(scans):
                self.stepper.step(() if count else commands)
                if not len(self.steps) % 10:
                    self.keyframe()
                if not len(self.steps) % 200:
                    self.writer.flush()
        return self

    def reload(self, overlay):
        old, state = outline(self.project.new_program()), snapshots.take(self.stepper.program)
        self.project = self.project.changed(overlay)
        self.stepper.program = self.project.new_program()
        carry_over(self.stepper.program, state, old)
        self.keyframe("reload")
        return self

    def restart(self):
        old, state = outline(self.project.new_program()), snapshots.take(self.stepper.program)
        self.stepper.program = self.project.new_program()
        resume(self.stepper.program, state, old, only_retained=True)
        self.keyframe("start")
        return self

    def close(self):
        self.keyframe()
        self.writer.close()
        return self

    def _scan(self, program, now, due, readings, commands):
        commands = list(commands)
        scanned = scan(program, now, due, readings, commands)
        self.steps.append(ScanRecord(now, tuple(due), list(readings), commands, scanned.outputs))
        self._add(self.steps[-1])
        return scanned

    def _add(self, entry):
        self.writer.add(self.project, self.epoch, [entry])


def replayed(folder, *settings, start=None, end=None):
    """What `scanrig replay --json` prints. `start` and `end` are seconds after `EPOCH`."""
    ends = {key: EPOCH + it for key, it in (("start", start), ("end", end)) if it is not None}
    setups = Setups(Path(folder), (), settings)
    player = Player(Recording(folder), setups, Window(**ends))
    for _ in player.play():
        pass
    return of_replay(player, setups)


def segments(folder):
    return sorted((folder / "recording").iterdir())


def causes(result):
    return [stretch["cause"] for stretch in result["stretches"]]
