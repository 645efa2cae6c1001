"""Scan a controller by hand, with no plant and no clock."""

import json
import tomllib
from pathlib import Path

from scanrig.core import snapshots
from scanrig.core.commands import Set
from scanrig.core.names import device_signal
from scanrig.core.program import Program
from scanrig.core.scan import scan
from scanrig.core.schedule import NANOSECONDS, Schedule
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.values import GOOD, Reading, bad
from scanrig.project.catalog import FolderCatalog

BAD = object()
"""Stands for an input's value, to make it bad."""

HEAD = """
format = 1
name = "rack"
tasks.control.period = "1s"
devices.io.url = "modbus://127.0.0.1:5020"
"""


class Rack:
    """A program whose inputs the test supplies. An input keeps its value until it is given anew."""

    def __init__(self, program):
        self.program = program
        self.schedule = Schedule(program.project.tasks)
        self.events = []
        self.outputs = {}

    @classmethod
    def of(cls, tables, folder=Path()):
        """From the tables of a project that has the task `control` and the device `io`."""
        spec = ProjectSpec.model_validate(tomllib.loads(HEAD + tables))
        return cls(Program(spec, FolderCatalog(folder)))

    def __getitem__(self, tag):
        return self.program.image.values[self.program.image.slot(tag)]

    def quality(self, tag):
        return self.program.image.quality[self.program.image.slot(tag)]

    def block(self, name):
        return self.program.runners[name].block

    def alarm(self, name):
        return self.program.alarms[name].state

    def scan(self, count=1, /, **inputs):
        """Scan so often, and return the rack."""
        for _ in range(count):
            deadline = self.schedule.next_deadline()
            now = deadline / NANOSECONDS
            readings = [
                Reading(device_signal(d, "online"), True, GOOD, now) for d in self._devices()
            ]
            readings += [_reading(tag, value, now) for tag, value in inputs.items()]
            due = list(self.schedule.take_due(deadline))
            self.outputs, _, events = scan(self.program, now, due, readings)
            self.events += events
        return self

    def record(self, tag, count=1, /, **inputs):
        """A tag's value after each of so many scans."""
        return [self.scan(**inputs)[tag] for _ in range(count)]

    def do(self, *commands):
        for command in commands:
            command.apply(self.program, self.program.now or 0.0)
        return self

    def set(self, name, value):
        return self.do(Set(name=name, value=value))

    def restarted(self):
        """A new rack that goes on from this one's snapshot, which has been through JSON."""
        rack = Rack(Program(self.program.project, self.program.catalog))
        stored = json.dumps(snapshots.take(self.program), allow_nan=False)
        snapshots.restore(rack.program, json.loads(stored))
        rack.schedule = Schedule(self.program.project.tasks, self.schedule.next_deadline())
        return rack

    def _devices(self):
        return self.program.project.devices


def _reading(tag, value, now):
    if value is BAD:
        return Reading(tag, 0.0, bad("wire break"), now)
    return Reading(tag, float(value) if type(value) is int else value, GOOD, now)
