"""When each task is due. Deadlines are whole nanoseconds, so they never drift."""

from collections.abc import Mapping

from scanrig.core.schema.logic import TaskSpec

NANOSECONDS = 1_000_000_000


class Schedule:
    """The deadlines of all tasks, counted from a common start."""

    def __init__(self, tasks: Mapping[str, TaskSpec], start: int = 0) -> None:
        """The first deadlines are the first multiples of each period from `start` on."""
        by_speed = sorted(tasks, key=lambda name: tasks[name].period)
        self.periods = {name: round(tasks[name].period * NANOSECONDS) for name in by_speed}
        self.deadlines = {name: -(-start // ns) * ns for name, ns in self.periods.items()}
        self.skipped = dict.fromkeys(self.periods, 0)

    def next_deadline(self) -> int:
        """The earliest deadline that has not been served."""
        return min(self.deadlines.values())

    def take_due(self, time: int) -> dict[str, int]:
        """The tasks due at `time`, fastest first, each with its latest deadline.

        Earlier deadlines that have passed are skipped and counted.
        """
        due = {}
        for name, deadline in self.deadlines.items():
            if deadline <= time:
                period = self.periods[name]
                if missed := (time - deadline) // period:
                    self.skipped[name] += missed
                    deadline += missed * period
                due[name], self.deadlines[name] = deadline, deadline + period
        return due
