"""One probe or pump: the calibration in force, those before it, and the steps that change it."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from scanrig.core.calibration.fitting import (
    CalibrationLimits,
    FittedLine,
    figure,
    nernst_factor,
    objection,
)
from scanrig.core.calibration.procedure import Procedure, Step
from scanrig.core.errors import InputError
from scanrig.core.schema.calibration import Calibration, CalibrationSpec, flow_unit
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, bad, quality_of

if TYPE_CHECKING:
    from scanrig.core.commands import Calibrate

MOST_KEPT = 20
"""So many calibrations and corrections are remembered, for an undo to go back to."""
USUAL_RUN, LONGEST_RUN = 60.0, 3600.0

_PH_SCALE, _LIQUID = (0.0, 14.0), (0.0, 100.0)
_ANY_REFERENCE = (-1e12, 1e12)
_PLAIN_STATE = ("changed", "ended_at", "ending", "factor", "has_forgotten", "held")
_ARGUMENTS: dict[Step, tuple[str, ...]] = {
    "start": ("temperature", "density"),
    "run": ("value", "duration"),
    "point": ("value",),
}


def basis_of(tag: TagSpec) -> list[Any]:
    """The keys of a tag whose change makes its calibrations meaningless."""
    assert tag.calibration
    ends = [*tag.raw_range, *(tag.range or ())] if tag.raw_range else []
    kind, compensated = tag.calibration.kind, bool(tag.calibration.temperature)
    return [kind, compensated, tag.unit, tag.scale, tag.offset, *ends]


class Instrument:
    """It knows nothing of the image. A step that is refused raises `InputError`."""

    def __init__(self, name: str, tag: TagSpec, spec: CalibrationSpec) -> None:
        self.name, self.tag, self.spec = name, tag, spec
        self.limits = CalibrationLimits(tag, spec)
        self.is_pump = spec.kind == "pump"
        self.kept: list[tuple[Calibration, float | None]] = []
        """The last is in force. With each goes the scan's time of its full calibration."""
        self.has_forgotten = False
        """Whether there were calibrations before those that are kept."""
        self.changed: float | None = None
        """The Unix time of the last accept or undo."""
        self.procedure: Procedure | None = None
        self.ended_at: float | None = None
        """When a procedure ended, for as long as its hold lasts: until the next scan."""
        self.ending = ""
        """How the last procedure ended."""
        self.raw: tuple[float, Quality, float] = (0.0, bad("not read yet"), 0.0)
        """A probe's last reading before any calibration, with its quality and time."""
        self.factor = 1.0
        """An electrode's ideal slope at the last good temperature."""
        self.held: float | None = None
        """The tag's value from before the procedure, while it is held."""

    @property
    def in_force(self) -> Calibration | None:
        """The calibration that is used."""
        return self.kept[-1][0] if self.kept else None

    @property
    def calibrated_at(self) -> float | None:
        """When the last full calibration was, on the scan's clock."""
        return self.kept[-1][1] if self.kept else None

    @property
    def holds(self) -> bool:
        """Whether the probe or pump is out of the process."""
        return self.ended_at is not None or bool(
            self.procedure and not self.procedure.is_correction
        )

    def corrected(self, value: float) -> float:
        """What a probe's reading stands for, or the command at which a pump gives this flow."""
        if not self.kept and self.factor == 1:
            return value
        slope, offset = self._line()
        pivot = self.limits.pivot
        return pivot + (value - pivot - offset) / (slope * self.factor)

    def result(self) -> FittedLine | None:
        """What the procedure's points give, once there are enough of them."""
        it, limits = self.procedure, self.limits
        if not it or not it.points:
            return None
        if it.is_correction:
            (reference, reading), (slope, _) = it.points[0], self._line()
            ideal = slope * it.factor * (reference - limits.pivot)
            return limits.judge(slope, reading - limits.pivot - ideal)
        references = [reference for reference, _ in it.points]
        if max(references) - min(references) <= limits.apart:
            return None
        return limits.fit(it.points, it.factor)

    def steps(self) -> list[Step]:
        """The steps that can be given just now. "accept" is refused outside the limits."""
        if not (it := self.procedure):
            allowed: dict[Step, Any] = {
                "start": True,
                "correct": self.spec.kind in ("ph", "linear"),
                # Once older ones are forgotten, the oldest that is kept has nothing to go back to.
                "undo": len(self.kept) > self.has_forgotten,
            }
        else:
            most = 1 if it.is_correction else self.limits.most_points
            has_room = it.stage == "ready" and len(it.points) < most
            allowed = {
                "run": has_room and self.is_pump,
                "point": it.stage == "asking" or (has_room and not self.is_pump),
                "back": it.points or (it.stage != "ready" and not it.is_correction),
                "accept": it.stage == "ready" and self.result(),
                "abandon": True,
            }
        return [step for step, is_allowed in allowed.items() if is_allowed]

    def give(self, command: "Calibrate", now: float) -> None:
        """Do one step, in the scan at `now`."""
        step, it = command.step, self.procedure
        for key in ("value", "duration", "temperature", "density"):
            if getattr(command, key) is not None and key not in _ARGUMENTS.get(step, ()):
                raise InputError(f'"{step}" takes no {key}')
        if step not in (steps := self.steps()):
            raise InputError(f"{self._why_not(step)}; it now takes {', '.join(steps)}")
        if step == "undo":
            self.kept.pop()
            self.changed = command.time
        elif it is None:
            self._begin(command, now)
        elif step == "accept":
            self._accept(it, command, now)
        elif step == "abandon":
            self.end(now, f"abandoned by {command.by}" if command.by else "abandoned")
        else:
            {"point": self._point, "run": self._run, "back": self._back}[step](it, command)
            it.touched, it.trouble = now, ""
            if step == "run":
                it.touched += command.duration or USUAL_RUN

    def end(self, now: float, how: str) -> None:
        """End the procedure, with the calibration as it is."""
        # This scan's reading may still be the buffer's.
        self.ended_at = now if self.holds else None
        self.procedure, self.ending = None, how

    def snapshot(self) -> dict[str, Any]:
        """Its state, as JSON holds it."""
        value, quality, time = self.raw
        return {
            "basis": basis_of(self.tag),
            "kept": [list(pair) for pair in self.kept],
            "procedure": self.procedure and asdict(self.procedure),
            "raw": [value, quality.level, quality.reason, time],
            **{key: getattr(self, key) for key in _PLAIN_STATE},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        self.kept = [(calibration, at) for calibration, at in snapshot["kept"]]
        self.procedure = snapshot["procedure"] and Procedure(**deepcopy(snapshot["procedure"]))
        value, level, reason, time = snapshot["raw"]
        self.raw = value, quality_of(level, reason), time
        for key in _PLAIN_STATE:
            setattr(self, key, snapshot[key])

    def _line(self) -> tuple[float, float]:
        used = self.in_force
        return (used["slope"], used["offset"]) if used else (1.0, 0.0)

    def _why_not(self, step: Step) -> str:
        if not (it := self.procedure):
            if step == "correct":
                return "a one-point correction is for pH and linear sensors"
            if step == "undo":
                return "there is no calibration to undo"
            return "no calibration is under way" + f" (the last was {self.ending})" * bool(
                self.ending
            )
        if step in ("start", "correct", "undo"):
            return "a calibration is under way" + f", begun by {it.by}" * bool(it.by)
        waits = {"settling": "the reading is not stable yet", "pumping": "the pump still runs"}
        if step == "accept" and it.stage == "ready":
            return f"it needs two points that are over {self.limits.apart:g} apart"
        return waits.get(it.stage, f'"{step}" is not its next step')

    def _begin(self, command: "Calibrate", now: float) -> None:
        if command.temperature is not None:
            if not self.spec.temperature:
                raise InputError("it is not compensated here, so it takes no temperature")
            _within("the temperature in °C", command.temperature, _LIQUID)
        if command.density is not None and not self.is_pump:
            raise InputError("only a pump takes a density")
        is_correction = command.step == "correct"
        self.procedure = Procedure(
            command.by,
            is_correction,
            now,
            factor=1.0 if command.temperature is None else nernst_factor(command.temperature),
            density=command.density or self.spec.density,
            stage="settling" if is_correction else "ready",
        )
        self.ending = ""

    def _point(self, it: Procedure, command: "Calibrate") -> None:
        is_ph = self.spec.kind == "ph"
        value = _within("the value", command.value, _PH_SCALE if is_ph else _ANY_REFERENCE)
        if self.is_pump:
            _within("the amount", value, (0.0, _ANY_REFERENCE[1]))
            _, per = flow_unit(self.tag.unit) or ("", 1.0)
            it.points.append([it.taken / it.seconds, value / it.density / it.seconds * per])
            it.stage = "ready"
        elif it.is_correction:
            it.points, it.stage = [[value, it.taken]], "ready"
        else:
            for reference, _ in it.points:
                if abs(value - reference) <= self.limits.apart:
                    apart = f"points must be over {self.limits.apart:g} apart"
                    raise InputError(f"{value:g} is too near the point at {reference:g}; {apart}")
            it.reference, it.stage, it.recent = value, "settling", []

    def _run(self, it: Procedure, command: "Calibrate") -> None:
        rate = _within("the rate", command.value, self.tag.range or _ANY_REFERENCE)
        _within("the time in seconds", command.duration or USUAL_RUN, (1.0, LONGEST_RUN))
        if not rate:
            raise InputError("a run needs a rate above 0")
        it.reference, it.stage, it.taken, it.seconds, it.recent = rate, "pumping", 0.0, 0.0, []

    def _back(self, it: Procedure, _: "Calibrate") -> None:
        if it.stage == "ready":
            it.points.pop()
        it.stage = "asking" if it.is_correction else "ready"

    def _accept(self, it: Procedure, command: "Calibrate", now: float) -> None:
        fit = self.result()
        assert fit
        if reason := objection(fit):
            raise InputError(f"{reason}; take a point again, or abandon the calibration")
        since = self.in_force["since"] if self.in_force else None
        since = since if it.is_correction else command.time
        how = "one-point correction" if it.is_correction else f"{len(it.points)} points"
        calibration = Calibration(
            slope=fit["slope"],
            offset=fit["offset"],
            points=it.points,
            is_correction=it.is_correction,
            text=f"{', '.join(map(figure, fit['checks'][:2]))} ({how})",
            by=command.by,
            time=command.time,
            since=since,
            basis=basis_of(self.tag),
        )
        at = self.calibrated_at if it.is_correction else now
        self.has_forgotten |= len(self.kept) == MOST_KEPT
        self.kept = [*self.kept, (calibration, at)][-MOST_KEPT:]
        self.changed = command.time
        self.end(now, "accepted")


def _within(what: str, value: float | None, ends: tuple[float, float]) -> float:
    if value is None:
        raise InputError(f"{what} is missing")
    if not ends[0] <= value <= ends[1]:
        raise InputError(f"{what}, {value:g}, is outside {ends[0]:g} to {ends[1]:g}")
    return value
