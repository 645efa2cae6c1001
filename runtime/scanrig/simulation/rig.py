"""A plant with its sensors, actuators and links, and the faults of all of them."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, Problem, ProblemsError, RunError, unknown
from scanrig.core.names import plant_signal
from scanrig.core.plant import Plant
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import EventSpec, FaultSpec, PlantSpec
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Value, bad
from scanrig.core.wiring import Catalog, build, describe, validate
from scanrig.drivers.wire_types import is_finite
from scanrig.simulation.disturbances import Disturbances
from scanrig.simulation.faults import KINDS, Fault, can_strike, default_value


class Rig:
    """All that lies beyond the controller's tags. Raises `ProblemsError` if it cannot be built."""

    def __init__(self, project: ProjectSpec, catalog: Catalog, seed: int | None) -> None:
        if project.plant is None:
            raise ProblemsError(Problem("plant", "is missing; a simulation needs a [plant] table"))
        spec, tags = project.plant, project.tags
        self.project = project
        self.plant = _build_plant(project, spec, catalog)
        self.disturbances = Disturbances(self.plant, spec.params, catalog)
        self.time = 0.0
        self.commanded = {name: tag.first_value() for name, tag in tags.items() if tag.output}
        """What each output was last told."""
        self.faults: dict[str, Fault] = {}
        self.broken = bad("wire break")
        """The quality of a sensor whose wire is broken."""
        self.offline: set[str] = set()
        self.watchdogs = {name: d.watchdog for name, d in project.devices.items() if d.watchdog}
        self._fed: dict[str, float] = {}
        self._actuators = list(spec.inputs.items())
        self._ports = list(self.plant.declared("output"))
        self._sensors = [
            (port, tag, spec.noise.get(tag, 0.0), tags[tag].length, tags[tag].kind == "bool")
            for port, tag in spec.outputs.items()
        ]
        self.sensed = {name: (t.first_value(), GOOD) for name, t in tags.items() if t.input}
        """What each input read when it was last sampled."""
        self._integers = [name for name in spec.outputs.values() if tags[name].integer]
        wired = spec.outputs.values()
        self._unwired = {name: v for name, v in self.sensed.items() if name not in wired}
        self._random = np.random.default_rng(project.scenario.seed if seed is None else seed)
        self.truth = self._true_values()
        """The value of each of the plant's outputs, in the order of `true_lengths`."""

    def true_lengths(self) -> dict[str, int | None]:
        """The name of each true value, with its length if it is a vector."""
        units = self.project.unit_names
        return {
            plant_signal(port, units): len(value) if isinstance(value, np.ndarray) else None
            for port, value in zip(self._ports, self.truth, strict=True)
        }

    def feed(self, device: str) -> None:
        """Restart a device's watchdog. It is armed by the first call."""
        self._fed[device] = self.time

    def advance(self, now: float) -> None:
        """Move on to this time, with the outputs held."""
        dt = now - self.time
        if dt <= 0:
            return
        if self.watchdogs:
            self._bite()
        if self.disturbances.ramps:
            self.disturbances.move_ramps(self.time)
        plant, acting = self.plant, self._act(dt) if self.faults else self.commanded
        for port, tag in self._actuators:
            setattr(plant, port, acting[tag])
        try:
            plant.step(dt)
            self.truth = self._true_values()
        except Exception as error:
            at = format_duration(now)
            raise RunError(f"the plant failed at {at}: {describe(error)}") from error
        self.time = now
        for name, fault in list(self.faults.items()) if self.faults else ():
            if fault.ends is not None and now >= fault.ends - TOLERANCE:
                self.end_fault(name)

    def sense(self) -> dict[str, tuple[Value, Quality]]:
        """Sample every input. Each call draws new noise."""
        sensed, normal = dict(self._unwired), self._random.standard_normal
        for port, tag, sigma, length, is_bool in self._sensors:
            value = getattr(self.plant, port)
            value = np.array(value, float) if length else bool(value) if is_bool else float(value)
            sensed[tag] = (value + sigma * normal(length) if sigma else value, GOOD)
        for fault in self.faults.values():
            if fault.kind in KINDS and KINDS[fault.kind].acts_on == "input":
                value, quality = sensed[fault.target]
                if fault.kind == "wire_break":
                    sensed[fault.target] = value, self.broken
                else:
                    sensed[fault.target] = fault.sense(value, self.time, normal), quality
        for name in self._integers:
            # A counter gives a whole number, whatever the model and the noise make of it.
            value, quality = sensed[name]
            sensed[name] = float(np.floor(value + 0.5)), quality
        self.sensed = sensed
        return sensed

    def perform(self, event: EventSpec) -> None:
        """Do an event's part in the plant, or raise `InputError`."""
        for key, value in event.disturb.items():
            self.disturbances.start(key, value, self.time, event.ramp)
        # A fault that has ended by itself is no error.
        if event.end_fault in self.faults:
            self.end_fault(event.end_fault)
        if event.fault:
            self.start_fault(event.fault)

    def start_fault(self, spec: FaultSpec) -> None:
        """Start a fault. It replaces one of the same name."""
        ends = self.time + spec.duration if spec.duration else None
        own = self.plant.declared("malfunction")
        if isinstance(spec.value, str) and spec.kind != "stuck":
            raise InputError(f'the value of "{spec.kind}" is a number, not {spec.value!r:.40}')
        if spec.kind in KINDS and spec.kind != "link_loss":
            fault = self._signal_fault(spec, ends)
        elif spec.kind not in own and spec.kind not in KINDS:
            raise InputError(unknown("kind of fault", spec.kind, [*KINDS, *own]))
        elif spec.tag or (spec.device and spec.kind in own):
            raise InputError(f'"{spec.kind}" is no fault of one {"tag" if spec.tag else "device"}')
        elif spec.kind in own:
            value = own[spec.kind].typical if spec.value is None else spec.value
            fault = Fault(spec.kind, "", value, self.time, ends)
        else:
            devices = self.project.devices
            device = spec.device or (next(iter(devices)) if len(devices) == 1 else "")
            if device not in devices:
                raise InputError(unknown("device", device, devices))
            fault = Fault(spec.kind, device, None, self.time, ends)
        self.faults[spec.label] = fault
        self._faults_changed()

    def end_fault(self, name: str) -> None:
        """End a fault that is under way."""
        if name not in self.faults:
            raise InputError(unknown("active fault", name, self.faults))
        del self.faults[name]
        self._faults_changed()

    def snapshot(self) -> dict[str, Any]:
        """All of its state, the noise included, as JSON holds it."""
        return {
            "time": self.time,
            "plant": self.plant.snapshot(),
            "inputs": {port: encode(getattr(self.plant, port)) for port, _ in self._actuators},
            "disturbances": self.disturbances.snapshot(),
            "commanded": {name: encode(value) for name, value in self.commanded.items()},
            "sensed": {name: encode(value) for name, (value, _) in self.sensed.items()},
            "faults": {name: encode(astuple(fault)) for name, fault in self.faults.items()},
            "fed": dict(self._fed),
            "random": self._random.bit_generator.state,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, and go on from it bit for bit."""
        self.time = snapshot["time"]
        self.disturbances.restore(snapshot["disturbances"])
        self.plant.restore(snapshot["plant"])
        for port, value in snapshot["inputs"].items():
            setattr(self.plant, port, decode(value))
        self.commanded = {name: decode(value) for name, value in snapshot["commanded"].items()}
        self.sensed = {name: (decode(value), GOOD) for name, value in snapshot["sensed"].items()}
        self.faults = {name: Fault(*decode(saved)) for name, saved in snapshot["faults"].items()}
        self._fed = dict(snapshot["fed"])
        self._random.bit_generator.state = snapshot["random"]
        self._faults_changed()
        self.truth = self._true_values()

    def _signal_fault(self, spec: FaultSpec, ends: float | None) -> Fault:
        side, name = KINDS[spec.kind].acts_on, spec.tag or ""
        wired = self.sensed if side == "input" else {tag: p for p, tag in self._actuators}
        if not name:
            raise InputError(f'"{spec.kind}" needs a "tag"; choose from {", ".join(wired)}')
        if name not in wired:
            raise InputError(unknown("sensor" if side == "input" else "actuator", name, wired))
        tag, value = self.project.tags[name], spec.value
        if not can_strike(spec.kind, tag):
            what = "has states" if tag.states else "is a bool"
            raise InputError(f'"{spec.kind}" needs a number, and {name} {what}')
        if value is None:
            value = default_value(spec.kind, tag, self.project.period)
        elif spec.kind in ("slow", "noise") and float(value) <= 0:
            raise InputError(f'the value of "{spec.kind}" must be above zero')
        memory: Any = self.sensed[name][0] if side == "input" else self._act(0.0)[name]
        if spec.kind == "stuck" and value is not None:
            try:
                memory = tag.accept(value)
            except ValueError as error:
                raise InputError(f"{name}: {error}") from None
        elif spec.kind == "slow" and (tag.kind == "bool" or tag.whole):
            memory = [memory, self.time]
        return Fault(spec.kind, name, value, self.time, ends, memory)

    def _faults_changed(self) -> None:
        faults = self.faults.values()
        self.offline = {fault.target for fault in faults if fault.kind == "link_loss"}
        sizes = {fault.kind: fault.value for fault in faults if not fault.target}
        for kind in self.plant.declared("malfunction"):
            setattr(self.plant, kind, sizes.get(kind, 0.0))

    def _act(self, dt: float) -> dict[str, Value]:
        acting = dict(self.commanded)
        for fault in self.faults.values():
            if fault.kind in KINDS and KINDS[fault.kind].acts_on == "output":
                acting[fault.target] = fault.act(acting[fault.target], self.time, dt)
        return acting

    def _bite(self) -> None:
        for device, patience in self.watchdogs.items():
            if self.time - self._fed.get(device, self.time) >= patience - TOLERANCE:
                heartbeat = self.project.devices[device].heartbeat
                for name, tag in self.project.tags_on(device).items():
                    if tag.output and name != heartbeat:
                        self.commanded[name] = tag.safe_value()

    def _true_values(self) -> list[Any]:
        truth = []
        for port in self._ports:
            value = getattr(self.plant, port)
            if type(value) is not float and type(value) is not bool:
                value = np.array(value, float) if np.ndim(value) else float(value)
            if not is_finite(value):
                raise ValueError(f"{port} is not finite")
            truth.append(value)
        return truth


def _build_plant(project: ProjectSpec, spec: PlantSpec, catalog: Catalog) -> Plant:
    try:
        cls = catalog.plant(spec.type)
    except InputError as error:
        raise ProblemsError(Problem("plant.type", str(error))) from None
    params = validate(cls, spec.params, "plant.params", catalog)
    try:
        cls = cls.with_ports(params, spec.inputs, spec.outputs)
    except Exception as error:
        raise ProblemsError(Problem("plant", describe(error))) from error
    plant = build(cls, spec, "plant", project.period, project.tags, (), catalog)
    tags, problems = project.tags, []
    for port, name in spec.inputs.items():
        if not tags[name].output:
            message = f'"{name}" is no output; a plant is driven by tags with output = "DEVICE"'
            problems.append(Problem(f"plant.inputs.{port}", message))
        setattr(plant, port, tags[name].first_value())
    for port, name in spec.outputs.items():
        if not tags[name].input:
            message = f'"{name}" is no input; a plant is measured by tags with input = "DEVICE"'
            problems.append(Problem(f"plant.outputs.{port}", message))
    numeric = [name for name in spec.outputs.values() if can_strike("noise", tags[name])]
    for name in spec.noise:
        if name not in numeric:
            problems.append(Problem(f"plant.noise.{name}", unknown("sensor", name, numeric)))
    if not plant.is_finite():
        problems.append(Problem("plant.params", "the plant's first state is not finite"))
    if problems:
        raise ProblemsError(*problems)
    return plant
