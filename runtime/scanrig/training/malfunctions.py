"""The instructor's faults: which there are, starting and ending them, and what is to come."""

from dataclasses import asdict
from typing import Any

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, unknown
from scanrig.core.image import Event
from scanrig.core.schema.scenario import EventSpec
from scanrig.messaging.instructions import Inject
from scanrig.simulation.faults import KINDS, Fault, can_strike, default_value
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import summary
from scanrig.training.stored import digest
from scanrig.training.timeline import Timeline

MOST_FAULTS, MOST_WAITING, MOST_LISTED = 100, 1100, 100


class Malfunctions:
    """They are the scenario's own faults and events. For the pacer's thread."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._project = timeline.stepper.project
        self._known: tuple[int, dict[str, Fault]] = (-1, {})

    def kinds(self) -> list[dict[str, Any]]:
        """Each kind of fault, with what it can strike and its usual size there."""
        spec, found = self._project.spec, list[dict[str, Any]]()
        actuators = [tag for plant in spec.plants.values() for tag in plant.inputs.values()]
        sides = {"input": list(spec.sensors.values()), "output": actuators}
        for kind, (acts_on, description, _) in KINDS.items():
            targets: dict[str, Any] = {name: {"value": None, "unit": ""} for name in spec.devices}
            if acts_on != "device":
                tags = {name: spec.tags[name] for name in sides[acts_on]}
                units = {"slow": "s", "drift": "{}/s"}.get(kind, "{}")
                targets = {
                    name: {
                        "value": default_value(kind, tag, spec.period),
                        "unit": units.format(tag.unit),
                    }
                    for name, tag in tags.items()
                    if can_strike(kind, tag)
                }
            if targets:
                about = {"kind": kind, "acts_on": acts_on, "description": description}
                found.append(about | {"targets": targets})
        for kind, member in self._timeline.spare.malfunctions.items():
            about = {"kind": kind, "acts_on": "plant", "description": member.description}
            found.append(about | {"targets": {"": {"value": member.typical, "unit": member.unit}}})
        return found

    def under_way(self) -> list[dict[str, Any]]:
        """The faults of the present."""
        timeline = self._timeline
        if self._known[0] != timeline.changes:
            faults = timeline.field.snapshot()["rig"]["faults"]
            self._known = timeline.changes, {name: Fault(*it) for name, it in faults.items()}
        return [
            {"name": name} | {key: it for key, it in asdict(fault).items() if key != "memory"}
            for name, fault in self._known[1].items()
            if fault.ends is None or timeline.now < fault.ends - TOLERANCE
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
        if request.when is None and at <= timeline.now + TOLERANCE:
            if len(self.under_way()) >= MOST_FAULTS:
                raise InputError(f"{MOST_FAULTS} faults are under way already; clear one")
            self._perform(event)
            return
        if len(script.waiting) >= MOST_WAITING:
            raise InputError(f"{MOST_WAITING} events are waiting already; cancel one")
        # Tried out now, a wrong one is refused instead of ending the run later.
        Rig(self._project.spec, self._project.catalog, 0).perform(event)
        script.add(event)
        timeline.note()

    def clear(self, name: str) -> None:
        """End a fault."""
        names = [fault["name"] for fault in self.under_way()]
        if name not in names:
            raise InputError(unknown("active fault", name, names))
        self._perform(EventSpec(at=self._timeline.now, end_fault=name))

    def cancel(self, wanted: str) -> dict[str, Any]:
        """Drop an event that is to come, and give it."""
        waiting = self._timeline.stepper.script.waiting
        for place, (_, event, _) in enumerate(waiting):
            if (listed := _listed(event))["id"] == wanted:
                del waiting[place]
                self._timeline.note()
                return listed
        raise InputError("no such event is waiting; it may have happened by now")

    def _perform(self, event: EventSpec) -> None:
        timeline = self._timeline
        timeline.field.perform(event)
        timeline.note(Event(timeline.now, "plant", "instructor", "event", summary(event)))


def _listed(event: EventSpec) -> dict[str, Any]:
    written = event.model_dump(mode="json", exclude_defaults=True)
    if event.commands:
        # A command's own word is a default of its class.
        written["commands"] = [it.model_dump(exclude_none=True) for it in event.commands]
    return {"id": digest(written)[:12], **written}
