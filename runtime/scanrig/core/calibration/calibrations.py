"""The part that calibrations play in a scan: corrected values, held loops and quiet alarms."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from scanrig.core.calibration.fitting import nernst_factor
from scanrig.core.calibration.instrument import Instrument, basis_of
from scanrig.core.calibration.procedure import Procedure
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.image import CALIBRATING, Event
from scanrig.core.inputs import NOT_FINITE
from scanrig.core.names import device_signal
from scanrig.core.schema.calibration import Calibration
from scanrig.core.values import GOOD, Reading, Value, being_calibrated, uncertain

if TYPE_CHECKING:
    from scanrig.core.commands import Calibrate
    from scanrig.core.program import Program

CORRECTION_WAITS = 4 * 3600.0
"""Seconds for which a one-point correction waits for the laboratory. It holds nothing meanwhile."""

_LIQUID = (-20.0, 150.0)
"""°C. A temperature outside this is no basis for a compensation."""


def not_calibrated(name: str, tags: Collection[str], known: Collection[str]) -> str:
    """The error for a name that is none of the `known` tags that can be calibrated."""
    if name not in tags:
        return unknown("tag to calibrate", name, known)
    return (
        f'{name} cannot be calibrated; add calibration = "ph", "oxygen", "linear" or "pump" to it'
    )


class Calibrations:
    """Every tag that has the key `calibration`."""

    def __init__(self, program: "Program") -> None:
        self._program = program
        tags, alarms = program.project.tags, program.alarms
        found = [Instrument(n, tag, tag.calibration) for n, tag in tags.items() if tag.calibration]
        # A thermometer goes before the electrodes that it compensates.
        found.sort(key=lambda it: bool(it.spec.temperature))
        self.instruments = {it.name: it for it in found}
        self._cut_off: list[Instrument] = []
        for it in found:
            title = it.tag.description or it.name
            left = f"The calibration of {title} was not finished. Check that it is back in place"
            alarms.add(f"{it.name}.calibration_abandoned", left, "high")
            if it.spec.due:
                alarms.add(f"{it.name}.calibration_due", f"{title} is due for calibration", "low")
            sensors = [
                name for name, tag in tags.items() if tag.kind == "number" and name != it.name
            ]
            if it.spec.temperature and it.spec.temperature not in sensors:
                message = unknown("number tag", it.spec.temperature, sensors)
                raise ProblemsError(Problem(f"tags.{it.name}.calibration.temperature", message))

    def __getitem__(self, name: str) -> Instrument:
        if name not in self.instruments:
            raise InputError(not_calibrated(name, self._program.project.tags, self.instruments))
        return self.instruments[name]

    def give(self, command: "Calibrate", now: float) -> tuple[Any, Any]:
        """Do a step. Gives the calibration before and after if that changes, or else the step."""
        it, image = self[command.name], self._program.image
        self._end_those_cut_off(now)
        before = it.in_force
        try:
            if command.step in ("start", "run") and image.slot(it.name) in image.forces:
                raise InputError("it is forced; end the force first")
            if command.step == "run" and not self._program.is_running(it.name):
                raise InputError("it cannot run while control is stopped")
            it.give(command, now)
        except InputError as refusal:
            raise InputError(f"{it.name}: {refusal}") from None
        by = f"By {command.by}" if command.by else ""
        if command.step in ("accept", "undo"):
            text = it.in_force["text"] if it.in_force else "no calibration"
            state = "accepted" if command.step == "accept" else "undone"
            self._tell(now, it, state, f"In force: {text}. {by}".strip())
            return before, it.in_force
        if command.step in ("start", "correct", "abandon"):
            self._tell(now, it, "abandoned" if command.step == "abandon" else "begun", by)
        return None, command.step

    def recall(
        self, name: str, kept: Calibration | None, changed: float, age: float | None, now: float
    ) -> None:
        """Take up the logbook's calibration, unless the state has a later word or it does not fit.

        `changed` is the Unix time of that entry, and `age` the seconds since a full calibration.
        """
        it = self.instruments.get(name)
        if not it or (it.changed is not None and it.changed >= changed):
            return
        if kept is None or kept["basis"] == basis_of(it.tag):
            it.kept = [(kept, None if age is None else now - age)] if kept else []
            it.changed, it.has_forgotten = changed, bool(kept)

    def divert(self, readings: Iterable[Reading]) -> list[Reading]:
        """In step 1, keep the probes' readings for `run`, and give the others."""
        others = []
        for reading in readings:
            if it := self.instruments.get(reading.tag):
                _, value, quality, time = reading
                if quality.level != "bad" and not math.isfinite(value):
                    quality = NOT_FINITE
                it.raw = it.raw[0] if quality.level == "bad" else float(value), quality, time
            else:
                others.append(reading)
        return others

    def run(self, now: float) -> None:
        """After the commands, so that a calibration counts from the scan that accepts it."""
        program, quiet = self._program, set[str]()
        self._end_those_cut_off(now)
        for it in self.instruments.values():
            if it.ended_at is not None and now > it.ended_at:
                it.ended_at = None
            if it.procedure:
                self._go_on(it, it.procedure, now)
            self._hold_or_release(it, now)
            if it.holds:
                quiet.update(program.alarms.reading(it.name), [f"{it.name}.bad"] * (not it.is_pump))
            if due := it.spec.due:
                is_due = it.calibrated_at is None or now - it.calibrated_at >= due - TOLERANCE
                program.alarms[f"{it.name}.calibration_due"].set(now, is_due)
        if quiet != program.alarms.quieted:
            program.alarms.quiet(now, quiet)

    def drive(self, now: float, outputs: dict[str, Value]) -> dict[str, Value]:
        """After step 4, turn the flows that are wanted of the pumps into their commands."""
        for it in self.instruments.values():
            if not it.is_pump:
                continue
            wanted = float(outputs[it.name])
            if it.procedure and it.procedure.stage == "pumping":
                self._time_the_run(it, it.procedure, now, wanted)
            elif it.kept and wanted:
                low, high = it.tag.range or (0.0, math.inf)
                outputs = outputs | {it.name: min(max(it.corrected(wanted), low), high)}
        return outputs

    def buffers(self) -> dict[str, float]:
        """What each probe is said to be in while it settles. A simulation puts it there."""
        return {
            name: it.procedure.reference
            for name, it in self.instruments.items()
            if it.procedure and it.procedure.stage == "settling" and it.holds
        }

    def snapshot(self) -> dict[str, Any]:
        """Each instrument's state, and the alarms that are kept quiet."""
        return {
            "instruments": {name: it.snapshot() for name, it in self.instruments.items()},
            "quieted": sorted(self._program.alarms.quieted),
            "cut_off": [it.name for it in self._cut_off],
        }

    def restore(self, snapshot: Mapping[str, Any]) -> list[str]:
        """Take up what fits of a snapshot, after the image has. Gives a note for what does not."""
        image, alarms, notes = self._program.image, self._program.alarms, []
        alarms.quieted = set(snapshot.get("quieted", ())) & alarms.by_name.keys()
        for name, it in self.instruments.items():
            # A probe that a reload has given the key goes on from its last reading.
            slot = image.slot(name)
            it.raw = image.source[slot], image.source_quality[slot], image.times[slot]
        for name, saved in snapshot.get("instruments", {}).items():
            if (same := self.instruments.get(name)) and saved["basis"] == basis_of(same.tag):
                same.restore(saved)
                self._cut_off += [same] * (name in snapshot["cut_off"])
            elif saved["kept"] or saved["procedure"]:
                notes.append(f"{name}: its calibration is dropped, since its keys have changed")
        return notes

    def cut_off(self) -> None:
        """Have the next scan abandon every procedure, as after an outage."""
        self._cut_off = [it for it in self.instruments.values() if it.procedure]

    def _end_those_cut_off(self, now: float) -> None:
        while self._cut_off:
            self._abandon(it := self._cut_off.pop(), now, "cut off by a restart")
            it.ended_at = None

    def _go_on(self, it: Instrument, procedure: Procedure, now: float) -> None:
        patience = CORRECTION_WAITS if procedure.is_correction else it.spec.abandon_after
        if now - procedure.touched >= patience - TOLERANCE:
            self._abandon(it, now, f"abandoned, with no step for {format_duration(patience)}")
        elif procedure.stage == "settling":
            reading = it.raw[0] if it.raw[1] is GOOD else None
            stable = procedure.settle(now, reading, it.spec.stable_for, it.limits.stable_within)
            if stable is None:
                return
            if procedure.is_correction:
                procedure.taken, procedure.factor, procedure.stage = stable, it.factor, "asking"
            else:
                procedure.points.append([procedure.reference, stable])
                procedure.stage = "ready"
            procedure.touched = now

    def _hold_or_release(self, it: Instrument, now: float) -> None:
        program, image = self._program, self._program.image
        slot = image.slot(it.name)
        if not it.holds:
            it.held = None
        elif it.held is None:
            it.held = float(program.outputs.applied[it.name] if it.is_pump else image.source[slot])
        if it.is_pump:
            program.outputs.taken.pop(it.name, None)
            if run := it.procedure:
                runs = run.stage == "pumping" and now < run.touched - TOLERANCE
                program.outputs.taken[it.name] = run.reference if runs else 0.0, it.held or 0.0
            return
        self._latch(it)
        if it.holds and slot not in image.forces:
            image.withheld.add(slot)
            image.values[slot] = it.held
            image.quality[slot] = being_calibrated(it.name, holds=it.spec.outputs == "hold")
        else:
            image.withheld.discard(slot)

    def _latch(self, it: Instrument) -> None:
        image, (value, quality, time) = self._program.image, it.raw
        if thermometer := it.spec.temperature:
            slot = image.slot(thermometer)
            celsius = image.values[slot]
            if image.quality[slot].level != "bad" and _LIQUID[0] <= celsius <= _LIQUID[1]:
                it.factor = nernst_factor(celsius)
            elif quality is GOOD:
                quality = uncertain(f"{thermometer} gives no temperature to compensate by")
        self._program.inputs.latch([Reading(it.name, it.corrected(value), quality, time)])

    def _time_the_run(self, it: Instrument, run: Procedure, now: float, applied: float) -> None:
        """Add up what the pump was really told. Whatever else sets it spoils the run."""
        image = self._program.image
        hold = image.holds.get(image.slot(it.name))
        online = image.values[image.slot(device_signal(it.tag.output or "", "online"))]
        failed = image.values[image.slot(device_signal(it.tag.output or "", "write_failed"))]
        if (hold and hold.cause != CALIBRATING.cause) or failed or not online:
            cause = hold.cause if hold and hold.cause != CALIBRATING.cause else "no link"
            run.stage, run.touched = "ready", now
            run.trouble = f"The run was cut short ({cause}), and does not count."
            return
        for since, command in run.recent:
            run.taken += command * (now - since)
            run.seconds += now - since
        run.recent = [[now, applied]]
        if now >= run.touched - TOLERANCE and not applied:
            run.stage = "asking"

    def _abandon(self, it: Instrument, now: float, how: str) -> None:
        if it.holds:
            # It has no lasting cause, so it only waits to be acknowledged.
            alarm = self._program.alarms[f"{it.name}.calibration_abandoned"]
            alarm.set(now, True, how)
            alarm.set(now, False)
        it.end(now, how)
        self._tell(now, it, "abandoned", how.capitalize())

    def _tell(self, now: float, it: Instrument, state: str, text: str) -> None:
        self._program.image.events.append(Event(now, "calibration", it.name, state, text))
