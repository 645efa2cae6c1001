"""How a calibration stands, with the words that guide it on a page and at a terminal alike."""

from typing import TypedDict

from scanrig.core.calibration.fitting import Check, objection
from scanrig.core.calibration.instrument import Instrument
from scanrig.core.calibration.procedure import Procedure, Stage, Step
from scanrig.core.durations import format_duration
from scanrig.core.schema.calibration import Calibration, flow_unit

_BUFFERS = (7.0, 4.01, 10.01)
_OXYGEN = (0.0, 100.0)
_PUMP_SHARES = (0.25, 0.75, 0.5)


class ProcedureStatus(TypedDict):
    """A calibration under way."""

    by: str
    is_correction: bool
    stage: Stage
    instruction: str
    """What the person is to do, or is waiting for."""
    asks: str
    """The label of the value that the next "point" or "run" takes."""
    suggested: float | None
    reading: float | None
    """A probe's, before any calibration. None if it is bad."""
    progress: float | None
    """From 0 to 1, while the reading settles or the pump runs."""
    points: list[list[float]]
    checks: list[Check]
    """The result against its limits. Empty until there are enough points."""


class CalibrationStatus(TypedDict):
    """A tag that can be calibrated. Times are on the scan's clock, but for that of `in_force`."""

    kind: str
    in_force: Calibration | None
    due_at: float | None
    is_due: bool
    steps: list[Step]
    """Those that can be given just now."""
    options: dict[str, float]
    """What "start" takes, each with its default."""
    procedure: ProcedureStatus | None
    ending: str
    """How the last procedure ended."""


def calibration_status(it: Instrument, now: float) -> CalibrationStatus:
    """An instrument's status after the scan at `now`."""
    due, since = it.spec.due, it.calibrated_at
    due_at = since + due if due and since is not None else None
    options = {"temperature": 25.0} if it.spec.temperature else {}
    return CalibrationStatus(
        kind=it.spec.kind,
        in_force=it.in_force,
        due_at=due_at,
        is_due=bool(due) and (due_at is None or now >= due_at),
        steps=it.steps(),
        options={"density": it.spec.density} if it.is_pump else options,
        procedure=_procedure(it, it.procedure, now) if it.procedure else None,
        ending=it.ending,
    )


def _procedure(it: Instrument, procedure: Procedure, now: float) -> ProcedureStatus:
    fit, progress = it.result(), None
    if procedure.stage == "settling":
        steady = now - procedure.recent[0][0] if procedure.recent else 0.0
        progress = min(steady / it.spec.stable_for, 1.0)
    elif procedure.stage == "pumping":
        progress = procedure.seconds / (procedure.seconds + max(procedure.touched - now, 1e-3))
    asks, suggested = _question(it, procedure)
    return ProcedureStatus(
        by=procedure.by,
        is_correction=procedure.is_correction,
        stage=procedure.stage,
        instruction=f"{procedure.trouble} {_instruction(it, procedure)}".strip(),
        asks=asks,
        suggested=suggested,
        reading=None if it.is_pump or it.raw[1].level == "bad" else it.raw[0],
        progress=progress,
        points=[list(point) for point in procedure.points],
        checks=fit["checks"] if fit else [],
    )


def _question(it: Instrument, procedure: Procedure) -> tuple[str, float | None]:
    tag, used = it.tag, [reference for reference, _ in procedure.points]
    unit = f" ({tag.unit})" if tag.unit else ""
    if procedure.is_correction:
        return f"Laboratory value{unit}", None
    if it.is_pump and procedure.stage == "asking":
        amount, _ = flow_unit(tag.unit) or ("", 1.0)
        return "Weight" if procedure.density != 1 else f"Amount ({amount})", None
    usual: tuple[float, ...] = ()
    label = f"True value{unit}"
    if it.is_pump:
        label, usual = f"Rate{unit}", tuple(s * (tag.range or (0, 0))[1] for s in _PUMP_SHARES)
    elif it.spec.kind == "ph":
        label, usual = "Buffer (pH)", _BUFFERS
    elif it.spec.kind == "oxygen":
        usual = _OXYGEN if "%" in tag.unit or not tag.unit else _OXYGEN[:1]
    fresh = (new for new in usual if all(abs(new - old) > it.limits.apart for old in used))
    return label, next(fresh, None)


def _instruction(it: Instrument, procedure: Procedure) -> str:
    if procedure.stage == "settling":
        if it.raw[1].level != "good":
            return f"Waiting for a good reading. It is {it.raw[1]}."
        within, seconds = it.limits.stable_within, format_duration(it.spec.stable_for)
        return f"Waiting for the reading to stay within {within:g} for {seconds}."
    if procedure.stage == "pumping":
        return f"The pump runs at {procedure.reference:g} {it.tag.unit}."
    if procedure.stage == "asking" and it.is_pump:
        amount, per = flow_unit(it.tag.unit) or ("", 1.0)
        ideal = f"An exact pump would have given {procedure.taken / per:.4g} {amount}"
        if procedure.density != 1:
            ideal += f", which weighs {procedure.taken / per * procedure.density:.4g}"
        return f"Weigh what the pump gave, and enter it. {ideal}."
    if procedure.stage == "asking":
        return "The reading is taken. Draw the sample now, and enter its value once it is measured."
    if not (fit := it.result()):
        return _next_point(it, len(procedure.points))
    if reason := objection(fit):
        return f"This cannot be accepted: {reason}. Go back and repeat a point, or abandon it."
    if procedure.is_correction:
        return "The result is within its limits. The reading changes as soon as you accept it."
    more = "Add a point, or put" if len(procedure.points) < it.limits.most_points else "Put"
    back = "the tube back" if it.is_pump else "the probe back, let it settle,"
    return f"The result is within its limits. {more} {back} and accept: the loops then go on."


def _next_point(it: Instrument, count: int) -> str:
    if it.is_pump and count:
        return "Empty the cup, and run the pump at another rate."
    if it.is_pump:
        return "Lead the primed tube into a tared cup, and run the pump."
    if it.spec.kind == "oxygen" and count:
        return "Saturate it with air, at the run's temperature, stirring, air flow and pressure."
    if it.spec.kind == "oxygen":
        return "Put the probe under nitrogen, for its zero."
    which = "next" if count else "first"
    if it.spec.kind == "ph":
        return f"Rinse the probe, and put it in the {which} buffer."
    return f"Bring the sensor to the {which} known value."
