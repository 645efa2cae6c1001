"""The Python interface to a run in virtual time."""

import warnings
from collections.abc import Callable
from copy import copy
from os import PathLike
from typing import Any, Self, TypeVar

from pydantic import ValidationError

from scanrig.core import commands
from scanrig.core.durations import TOLERANCE, format_duration, parse_duration
from scanrig.core.errors import InputError, ProblemsError, RunError, unknown
from scanrig.core.guards import condition_at
from scanrig.core.image import Event
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.schema.table import Table, explain
from scanrig.project.loading import Project, load
from scanrig.simulation.doubts import unused_value
from scanrig.simulation.script import summary
from scanrig.simulation.steppers import open_stepper
from scanrig.simulation.trace import Trace, Tracer

Checked = TypeVar("Checked", bound=Table)


class Simulation:
    """A project's controller against its plant, with its scenario's events.

    With `via`, "modbus" or "opcua", the plant is a process of its own behind real sockets; use
    the simulation in a `with` block then. Durations are seconds, or text like "10min".
    """

    def __init__(
        self,
        project: Project | str | PathLike[str],
        *,
        seed: int | None = None,
        via: str | None = None,
    ) -> None:
        """`project` is what `load` returns, a file, or the name of an example."""
        project = project if isinstance(project, Project) else load(project)
        self._stepper = open_stepper(project, seed, via)
        self._spec = project.spec
        self._tracer = Tracer(project.spec, self._stepper.symbols)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def __getitem__(self, name: str) -> Any:
        """A signal's value in the last scan, or None if it is bad. A state is its name."""
        stepper = self._stepper
        if name not in stepper.symbols:
            raise InputError(unknown("signal", name, stepper.symbols))
        slot, _, states, _ = stepper.symbols[name]
        if stepper.quality[slot].level == "bad":
            return None
        return states[int(stepper.row[slot])] if states else copy(stepper.row[slot])

    @property
    def time(self) -> float:
        """The time of the last scan, in seconds. The first scan is at 0."""
        return self._stepper.program.now or 0.0

    @property
    def trace(self) -> Trace:
        """Every scan so far."""
        return self._tracer.trace()

    def step(self, scans: int = 1) -> None:
        """Run this many scans."""
        self._tracer.make_room(scans)
        for _ in range(scans):
            self._scan()

    def run(self, duration: float | str | None = None) -> Trace:
        """Run for this long, by default to the end of the scenario. Returns `trace`."""
        end = self._spec.scenario.duration if duration is None else self.time + _seconds(duration)
        self._run_to(end, None)
        return self.trace

    def run_until(self, condition: str, within: float | str) -> float:
        """Run until an expression holds, and return the time. Raises `RunError` if it won't."""
        stepper, seconds = self._stepper, _seconds(within)
        expression = condition_at("condition", condition, stepper.symbols)
        if not self._run_to(
            self.time + seconds, lambda: expression.test(stepper.row, stepper.quality)
        ):
            raise RunError(f"{condition} did not hold within {format_duration(seconds)}")
        return self.time

    def command(self, do: str, /, **fields: Any) -> None:
        """Give any command, with the fields of the HTTP API: `command("stop")`.

        It belongs to the next scan, like a scenario's. A refusal raises `InputError` at once.
        """
        self._stepper.command(commands.parse(fields | {"do": do}))

    def act(self, name: str, /, **args: Any) -> None:
        """Give the action `BLOCK.ACTION`, with its arguments by name."""
        self.command("act", name=name, args=args)

    def set(self, name: str, value: Any) -> None:
        """As an operator would, set a tag, `BLOCK.mode` or `BLOCK.PARAMETER`."""
        self.command("set", name=name, value=value)

    def force(self, name: str, value: Any) -> None:
        """Override a tag. Limits and interlocks still hold."""
        self.command("force", name=name, value=value)

    def unforce(self, name: str) -> None:
        """End the force on a tag."""
        self.command("unforce", name=name)

    def reset(self, interlock: str) -> None:
        """Reset a latched interlock."""
        self.command("reset", name=interlock)

    def disturb(self, name: str, value: Any, *, ramp: float | str = 0.0) -> None:
        """Change an unwired input, a setting or a parameter of the plant."""
        self._perform(_checked(EventSpec, at=0, disturb={name: value}, ramp=ramp))

    def fault(
        self,
        kind: str,
        tag: str | None = None,
        *,
        value: float | str | None = None,
        duration: float | str | None = None,
        device: str | None = None,
    ) -> str:
        """Start a fault, and return the name that ends it."""
        fault = {"kind": kind, "tag": tag, "value": value, "duration": duration, "device": device}
        event = _checked(EventSpec, at=0, fault=fault)
        self._perform(event)
        assert event.fault
        if value is not None and (tag or kind == "link_loss") and (doubt := unused_value(kind)):
            warnings.warn(doubt, stacklevel=2)
        return event.fault.label

    def end_fault(self, name: str) -> None:
        """End a fault."""
        active = self._stepper.field.snapshot()["rig"]["faults"]
        if name not in active:
            raise InputError(unknown("active fault", name, active))
        self._perform(_checked(EventSpec, at=0, end_fault=name))

    def close(self) -> None:
        """End the plant's process, if there is one. The trace stays."""
        self._stepper.field.close()

    def _perform(self, event: EventSpec) -> None:
        self._stepper.field.perform(event)
        self._tracer.events.append(Event(self.time, "plant", "scenario", "event", summary(event)))

    def _run_to(self, end: float, done: Callable[[], bool | None] | None) -> bool:
        stepper = self._stepper
        self._tracer.make_room((end - self.time) / self._spec.period)
        while stepper.next_time <= end + TOLERANCE:
            self._scan()
            if done and done():
                return True
        return False

    def _scan(self) -> None:
        stepper = self._stepper
        self._tracer.events += stepper.step()
        self._tracer.add(stepper.row, stepper.quality)


def _seconds(duration: float | str) -> float:
    try:
        return parse_duration(duration)
    except ValueError as error:
        raise InputError(str(error)) from None


def _checked(model: type[Checked], **fields: Any) -> Checked:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise ProblemsError(*explain(error, model)) from None
