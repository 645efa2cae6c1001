"""Separate tasks in a simulation: each job is done at once, and its result is kept back."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from scanrig.core.commands import TaskResult
from scanrig.core.durations import TOLERANCE
from scanrig.core.program import Program
from scanrig.core.separate import hung, killed_by_fault
from scanrig.project.loading import Project


class SimulatedWorkers:
    """Stands in for the worker processes. The same project gives the same delays."""

    def __init__(self, project: Project, step_times: Callable[[], Mapping[str, float]]) -> None:
        """`step_times` gives the seconds that a step takes under a fault, by task: inf if dead."""
        self._tasks = project.new_program().separate
        self._step_times = step_times
        self._coming: dict[str, tuple[float, TaskResult]] = {}
        """Each result that is kept back, after the time at which it is to arrive."""

    def take(self, now: float) -> list[TaskResult]:
        """The results for the scan at `now`."""
        arrived = [name for name, (at, _) in self._coming.items() if at <= now + TOLERANCE]
        return [self._coming.pop(name)[1] for name in sorted(arrived)]

    def hand_out(self, program: Program) -> None:
        """Do the jobs that a scan has left."""
        for name, task in program.separate.items():
            job, task.job = task.job, None
            if job is None:
                continue
            took = self._step_times().get(name, task.spec.usual_delay)
            if math.isinf(took):
                took, result = 0.0, killed_by_fault(name)
            elif took > task.spec.longest_step:
                took, result = task.spec.longest_step, hung(name, task.spec.longest_step)
            else:
                result = TaskResult(name=name, took=took, **self._tasks[name].work(job))
            self._coming[name] = job.now + took, result

    def snapshot(self) -> dict[str, Any]:
        """The results that are kept back."""
        return {name: [at, result.model_dump()] for name, (at, result) in self._coming.items()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Keep back exactly these."""
        self._coming = {name: (at, TaskResult(**it)) for name, (at, it) in snapshot.items()}
