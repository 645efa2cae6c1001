"""The instructor's faults: which there are, starting and ending them, and what is to come."""

from dataclasses import asdict
from typing import Any

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, unknown
from scanrig.core.guards import condition_at
from scanrig.core.schema.scenario import EventSpec, FaultSpec
from scanrig.messaging.instructions import Inject
from scanrig.simulation.doubts import doubt_about_size, doubt_about_trigger, replaces, still_stands
from scanrig.simulation.faults import KINDS, can_strike, default_value, usual_delay, usual_lateness
from scanrig.simulation.rig import Rig
from scanrig.training.stored import digest
from scanrig.training.timeline import Timeline
from scanrig.training.wording import size_unit

MOST_FAULTS, MOST_WAITING, MOST_LISTED = 100, 1100, 100


class Malfunctions:
    """They are the scenario's own faults and events. For the pacer's thread."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._project = timeline.stepper.project

    def kinds(self) -> list[dict[str, Any]]:
        """Each kind of fault, with what it can strike and its usual size there."""
        spec, found = self._project.spec, list[dict[str, Any]]()
        devices = spec.linked_devices()
        sides = {"input": list(spec.sensors.values()), "output": spec.actuators}
        for kind, (acts_on, description, _) in KINDS.items():
            targets: dict[str, Any] = {name: {"value": None, "unit": ""} for name in devices}
            if kind == "slow_reply":
                targets = {
                    name: {"value": usual_delay(spec.devices[name], spec.period), "unit": "s"}
                    for name in devices
                }
            elif "task" in acts_on:
                is_sized = kind == "task_late"
                targets = {
                    name: {
                        "value": usual_lateness(it) if is_sized else None,
                        "unit": "s" * is_sized,
                    }
                    for name, it in spec.tasks.items()
                    if it.separate
                }
            elif "device" not in acts_on:
                tags = {name: spec.tags[name] for side in acts_on for name in sides[side]}
                targets = {
                    name: {
                        "value": default_value(kind, tag, spec.period),
                        "unit": size_unit(kind, tag.unit),
                    }
                    for name, tag in tags.items()
                    if can_strike(kind, tag)
                }
            if targets:
                about = {"kind": kind, "acts_on": acts_on[0], "description": description}
                found.append(about | {"either_side": len(acts_on) > 1, "targets": targets})
        for kind, member in self._timeline.spare.malfunctions.items():
            about = {"kind": kind, "acts_on": "plant", "description": member.description}
            unit = "0 to 1" if member.share else member.unit
            targets = {"": {"value": member.typical, "unit": unit}}
            found.append(about | {"either_side": False, "targets": targets})
        return found

    def under_way(self) -> list[dict[str, Any]]:
        """The faults of the present."""
        return [
            {"name": name} | {key: it for key, it in asdict(fault).items() if key != "memory"}
            for name, fault in self._timeline.faults().items()
        ]

    def to_come(self) -> list[dict[str, Any]]:
        """The first of the events that have not happened yet, the scenario's own among them."""
        waiting = self._timeline.stepper.script.waiting[:MOST_LISTED]
        return [_listed(event) for _, event, _ in waiting]

    def inject(self, request: Inject) -> None:
        """Start a fault, or have it start later."""
        timeline, script = self._timeline, self._timeline.stepper.script
        at = timeline.now + (request.after or 0.0) if request.at is None else request.at
        if at < timeline.now - TOLERANCE:
            past, now = format_duration(at), format_duration(timeline.now)
            raise InputError(f"{past} has passed; the simulation is at {now}")
        event = EventSpec(at=at, when=request.when, fault=request.fault)
        self._check(event, request.fault)
        if request.when is None and at <= timeline.now + TOLERANCE:
            if len(self.under_way()) >= MOST_FAULTS:
                raise InputError(f"{MOST_FAULTS} faults are under way already; clear one")
            timeline.perform(event)
            return
        if len(script.waiting) >= MOST_WAITING:
            raise InputError(f"{MOST_WAITING} events are waiting already; cancel one")
        script.add(event)
        timeline.note()

    def clear(self, name: str) -> None:
        """End a fault."""
        names = [fault["name"] for fault in self.under_way()]
        if name not in names:
            raise InputError(unknown("active fault", name, names))
        self._timeline.perform(EventSpec(at=self._timeline.now, end_fault=name))

    def cancel(self, wanted: str) -> dict[str, Any]:
        """Drop an event that is to come, and give it."""
        waiting = self._timeline.stepper.script.waiting
        for place, (_, event, _) in enumerate(waiting):
            if (listed := _listed(event))["id"] == wanted:
                del waiting[place]
                self._timeline.note()
                return listed
        raise InputError("no such event is waiting; it may have happened by now")

    def _check(self, event: EventSpec, fault: FaultSpec) -> None:
        """Refuse what a file would be warned of. Tried out now, it cannot end the run later."""
        timeline, spec = self._timeline, self._project.spec
        rig = Rig(spec, self._project.catalog, 0)
        rig.perform(event)
        if doubt := doubt_about_size(fault, rig):
            raise InputError(doubt)
        if event.when is not None:
            condition_at("when", event.when, timeline.stepper.symbols)
            if doubt := doubt_about_trigger(event.when, timeline.stepper.symbols, spec.period):
                raise InputError(f"when: {doubt}")
        if timeline.attempt and timeline.phase == "running":
            ends = timeline.attempt.exercise.scenario.duration
            if (event.at or 0.0) > ends + TOLERANCE:
                raise InputError(f"the exercise ends before that, at {format_duration(ends)}")
        waiting = [other for _, other, _ in timeline.stepper.script.waiting]
        for name, it in timeline.faults().items():
            lasts = None if it.ends is None else it.ends - it.began
            old = FaultSpec(kind=it.kind, tag=it.target or None, name=name, duration=lasts)
            if replaces(fault, old) and still_stands(
                EventSpec(at=it.began, fault=old), event, waiting
            ):
                raise InputError(f"it would replace {name}, which is under way; clear that first")
        for other in waiting:
            # One that waits for a condition may never come.
            if other.fault and other.when is None and replaces(fault, other.fault):
                pairs = (other, event), (event, other)
                if any(still_stands(first, second, waiting) for first, second in pairs):
                    fix = "cancel that first, or let the earlier one end in time"
                    raise InputError(f"it would overlap {other.fault.label}, still to come; {fix}")


def _listed(event: EventSpec) -> dict[str, Any]:
    written = event.model_dump(mode="json", exclude_defaults=True)
    if event.commands:
        # A command's own word is a default of its class.
        written["commands"] = [it.model_dump(exclude_none=True) for it in event.commands]
    return {"id": digest(written)[:12], **written}
