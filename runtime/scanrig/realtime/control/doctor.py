"""Find out what this machine permits, and the shortest period that it can hold."""

import asyncio
import gc
import math
import os
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from scanrig.core.schedule import NANOSECONDS
from scanrig.core.schema.runtime import RuntimeSpec
from scanrig.drivers.links import Links
from scanrig.project.documents import Layers
from scanrig.project.loading import Project
from scanrig.realtime.control.executor import Executor
from scanrig.realtime.control.idle_work import IdleWork
from scanrig.realtime.control.privileges import claimed, shorten_slice
from scanrig.realtime.control.rehearsal import rehearse
from scanrig.realtime.control.reporter import Reporter
from scanrig.realtime.control.requests import Report

PRIORITY = 40
"""Tried where a project names none. A real-time kernel serves interrupts at 50."""

_PROBE_PERIOD = 0.002
_REPORT_INTERVAL = 0.05


def examine(project: Project | None, seconds: float) -> dict[str, Any]:
    """What `doctor --json` prints. Each measurement takes so many seconds."""
    shorten_slice()
    asked = project.spec.runtime if project else RuntimeSpec()
    cpus = asked.cpus or (max(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0,)
    everything = RuntimeSpec(priority=asked.priority or PRIORITY, cpus=cpus, lock_memory=True)
    with claimed(everything) as refused:
        permissions = {
            key: {"permitted": key not in refused, "reason": refused.get(key, "")}
            for key in ("priority", "cpus", "lock_memory")
        }
    found = {"permissions": permissions, **_trial(project, asked, seconds), "with_priority": None}
    if not asked.priority and "priority" not in refused:
        found["with_priority"] = _trial(
            project, asked.model_copy(update={"priority": PRIORITY}), seconds
        )
    return found | {"period": project.spec.period if project else None}


def shortest_period(lateness: float, work: float) -> float:
    """The first of 1 ms, 2 ms, 5 ms, 10 ms, … with room for as much work again, for the devices."""
    periods = (digit * 10**power / 1000 for power in count() for digit in (1, 2, 5))
    return float(next(period for period in periods if period >= lateness + 2 * work))


def _trial(project: Project | None, runtime: RuntimeSpec, seconds: float) -> dict[str, Any]:
    document = {"format": 1, "name": "doctor", "tasks": {"probe": {"period": _PROBE_PERIOD}}}
    document["runtime"] = runtime.model_dump(exclude_none=True)
    empty = Project(Path("doctor.toml"), Layers("doctor", document))
    # As in a run. Else each full collection would go through all that was imported.
    gc.collect()
    gc.freeze()
    gc.disable()
    try:
        with claimed(runtime):
            lateness = asyncio.run(_wake_ups(empty, seconds))
            scans, reports, idle = rehearse(project or empty, seconds if project else 0.0)
    finally:
        gc.unfreeze()
        gc.enable()
    work = float(np.percentile(scans, 99) + np.median(reports))
    return {
        "lateness_us": _spread(lateness),
        "scan_us": _spread(scans),
        "report_us": _spread(reports),
        "idle_blocks": idle,
        "shortest_period": shortest_period(max(lateness) / NANOSECONDS, work / NANOSECONDS),
    }


async def _wake_ups(empty: Project, seconds: float) -> list[int]:
    lateness: list[int] = []

    def hear(report: Report) -> None:
        lateness.extend(report.timings["probe"].lateness)

    executor = Executor(empty.new_program(), speed=1.0)
    executor.links = Links(empty.spec, empty.folder, executor.clock)
    executor.reporter = Reporter(hear, executor.clock, every_scan=False)
    executor.reporter.follow(executor.program, "start")
    executor.start(seconds)
    idle_work = IdleWork(executor)
    while not (await asyncio.wait([executor.done], timeout=_REPORT_INTERVAL))[0]:
        idle_work.ask(math.inf)
    executor.done.result()
    executor.reporter.report()
    return lateness


def _spread(nanoseconds: list[int]) -> dict[str, float]:
    times = np.percentile(nanoseconds, [50, 99, 100]).tolist()
    return {
        key: round(time / 1000, 1) for key, time in zip(("p50", "p99", "max"), times, strict=True)
    }
