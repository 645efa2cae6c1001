"""Time a project's scans without its devices."""

import pickle
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from scanrig.core.errors import InputError, RunError
from scanrig.core.names import device_signal
from scanrig.core.scan import scan
from scanrig.core.schedule import NANOSECONDS, Schedule
from scanrig.core.values import GOOD, Reading, Value
from scanrig.project.loading import Project
from scanrig.realtime.control.reporter import Reporter
from scanrig.simulation.field import MemoryField
from scanrig.simulation.rig import Rig

_FEWEST_SCANS = 5
_SCANS_PER_REPORT = 20
# A real scan follows a sleep and finds the caches cold, which can double its time.
_PAUSE = 0.002


class Rehearsed(NamedTuple):
    """Times are in nanoseconds."""

    scans: list[int]
    reports: list[int]
    """Each with a keyframe: the most that control does between two scans."""
    idle: list[str]
    """The blocks that never ran, so that their cost is missing."""


class _Inputs:
    """From the project's plant for as long as that works, and else from the middle of the range."""

    def __init__(self, project: Project) -> None:
        spec = project.spec
        self._field: MemoryField | None = None
        with suppress(InputError):
            self._field = MemoryField(Rig(spec, project.catalog, None))
        self._middles: dict[str, Value] = {
            device_signal(name, "online"): True for name in spec.devices
        }
        for name, tag in spec.tags.items():
            if tag.input:
                ranged = tag.range and tag.kind != "bool"
                middle = sum(end / 2 for end in tag.range or ())
                middle = round(middle) if tag.integer else middle
                self._middles[name] = tag.accept(middle) if ranged else tag.first_value()

    def read(self, now: float, outputs: Mapping[str, Value]) -> list[Reading]:
        if self._field:
            with suppress(RunError):
                self._field.actuate(outputs)
                return self._field.sample(now, ())[0]
            self._field = None
        return [Reading(name, value, GOOD, now) for name, value in self._middles.items()]


def rehearse(project: Project, seconds: float) -> Rehearsed:
    """Scan for this long, with only a short pause between scans, whatever the periods are."""
    program, inputs = project.new_program(), _Inputs(project)
    schedule = Schedule(project.spec.tasks)
    reporter = Reporter(pickle.dumps, time.monotonic, every_scan=False)
    reporter.follow(program, "start")
    reporter.report()
    scans: list[int] = []
    reports = []
    end = time.monotonic() + seconds
    while time.monotonic() < end or len(scans) < _FEWEST_SCANS:
        deadline = schedule.next_deadline()
        now, due = deadline / NANOSECONDS, tuple(schedule.take_due(deadline))
        readings = inputs.read(now, program.outputs.applied)
        time.sleep(_PAUSE)
        began = time.perf_counter_ns()
        outputs, _, events = scan(program, now, due, readings)
        reporter.scanned(now, due, readings, (), outputs, events)
        reporter.pack()
        scans.append((ended := time.perf_counter_ns()) - began)
        if len(scans) % _SCANS_PER_REPORT == _FEWEST_SCANS:
            reporter.report(complete=True)
            reports.append(time.perf_counter_ns() - ended)
    apart = {name for task in program.separate.values() for name in task.runners}
    idle = [name for name, it in program.runners.items() if not (it.started or name in apart)]
    return Rehearsed(scans, reports, idle)
