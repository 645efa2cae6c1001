"""The plants with their sensors, actuators and links, and the faults of all of them."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from scanrig.core.calibration.fitting import NEUTRAL, nernst_factor, pivot_of
from scanrig.core.declarations import Member
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, PlantEnded, Problem, ProblemsError, RunError, unknown
from scanrig.core.names import is_in, join, member_of, plant_signal, split
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import EventSpec, FaultSpec
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Value, bad
from scanrig.core.wiring import Catalog, describe
from scanrig.simulation.cards import SlowReply, hold_back, open_circuit
from scanrig.simulation.faults import (
    GUIDED,
    KINDS,
    Fault,
    can_strike,
    default_value,
    strikes_a_task,
    usual_delay,
    usual_lateness,
)
from scanrig.simulation.overrides import Overrides
from scanrig.simulation.parts import build_plants


class Rig:
    """All that lies beyond the controller's tags. Raises `ProblemsError` if it cannot be built."""

    def __init__(self, project: ProjectSpec, catalog: Catalog, seed: int | None) -> None:
        if not (specs := project.plants):
            where = ", here or in a unit's template" * bool(project.units)
            message = f"is missing; a simulation needs a [plant] table{where}"
            raise ProblemsError(Problem("plant", message))
        tags, seed = project.tags, project.scenario.seed if seed is None else seed
        self.project = project
        self.plants = build_plants(project, catalog, seed)
        """Each of `project.plants`, in the order in which they step."""
        self._in_loops = [plant for plant in self.plants.values() if plant.delayed]
        self.malfunctions = {
            join(name, kind): member
            for name, plant in self.plants.items()
            for kind, member in plant.model.declared("malfunction").items()
        }
        """The kinds of fault that the plants declare, each by its full name."""
        self.time = 0.0
        self.commanded = {name: tag.first_value() for name, tag in tags.items() if tag.output}
        """What each output was last told."""
        self.frozen, self.speed = False, 1.0
        """The pace that the `clock` inputs tell. Whoever steps it for a PLC keeps these true."""
        self._clocks = {name: tag for name, tag in tags.items() if tag.clock}
        self.faults: dict[str, Fault] = {}
        self.broken = bad("wire break")
        """The quality of a sensor whose wire is broken."""
        self.verdicts: dict[str, Quality] = {}
        """A fail-safe card shows a broken wire as a plain value. This is what scanrig's own links
        make of each such value in `sensed`."""
        self.offline: set[str] = set()
        self.on_the_clock = False
        """Its controller runs in real time, so a slow reply is left to the servers."""
        self.delays: dict[str, float] = {}
        """On the clock, the real seconds that each slow device takes to answer."""
        self._held_back: list[Fault] = []
        self._open_circuits: dict[str, tuple[Value, Quality] | None] = {}
        self.watchdogs = {name: d.watchdog for name, d in project.devices.items() if d.watchdog}
        self._fed: dict[str, float] = {}
        self._actuators = dict.fromkeys(project.actuators)
        self.sensed = {name: (t.first_value(), GOOD) for name, t in tags.items() if t.input}
        """What each input read when it was last sampled."""
        measured = {tag: name for name, it in specs.items() for tag in it.outputs.values()}
        for name in self._clocks.keys() & measured.keys():
            raise ProblemsError(
                Problem(f"tags.{name}.clock", "the plant drives it too; remove one")
            )
        self.overrides = Overrides(tags, measured.keys() | self._clocks.keys())
        self._integers = [name for name in measured if tags[name].integer]
        self._electrodes = {
            name: tag.calibration.temperature
            for name, tag in tags.items()
            if tag.calibration and tag.calibration.temperature
        }
        """The pH probes that no transmitter compensates, each with its thermometer."""
        self._unwired = {name: v for name, v in self.sensed.items() if name not in measured}
        first = next(iter(specs))
        self._noise_of = {it: self.plants[measured.get(it, first)].noise for it in self.sensed}
        self.truth = self._true_values()
        """The value of each of the plants' outputs, in the order of `true_lengths`."""

    def outputs(self) -> dict[str, Member]:
        """The declaration of each of the plants' outputs, by the name of its true value."""
        units = self.project.unit_names
        return {
            plant_signal(join(name, port), units): plant.model.members[port]
            for name, plant in self.plants.items()
            for port in plant.ports
        }

    def true_lengths(self) -> dict[str, int | None]:
        """The name of each true value, with its length if it is a vector."""
        return {
            name: len(value) if isinstance(value, np.ndarray) else None
            for name, value in zip(self.outputs(), self.truth, strict=True)
        }

    def keep_pace(self, speed: float, frozen: bool) -> None:
        """Run for a controller in real time, at `speed` simulated seconds per real second."""
        self.on_the_clock, self.speed, self.frozen = True, speed, frozen
        # A device's watchdog counts real seconds, as the controller that feeds it does.
        devices = self.project.devices.items()
        self.watchdogs = {name: it.watchdog * speed for name, it in devices if it.watchdog}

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
        acting, truth = self._act(dt) if self.faults else self.commanded, []
        for plant in self._in_loops:
            plant.latch()
        for name, plant in self.plants.items():
            if plant.disturbances.ramps:
                plant.disturbances.move_ramps(self.time)
            try:
                truth += plant.step(dt, acting)
            except PlantEnded:
                raise
            except Exception as error:
                which, at = f"the plant of {name}" if name else "the plant", format_duration(now)
                which = f"the part {name}" if name in self.project.parts else which
                raise RunError(f"{which} failed at {at}: {describe(error)}") from error
        self.truth = truth
        self.time = now
        for name, fault in list(self.faults.items()) if self.faults else ():
            if fault.ends is not None and now >= fault.ends - TOLERANCE:
                self.end_fault(name)

    def sense(self) -> dict[str, tuple[Value, Quality]]:
        """Sample every input. Each call draws new noise."""
        sensed = self._unwired | self.clock() if self._clocks else self._unwired.copy()
        for plant in self.plants.values():
            plant.sense(sensed)
        for name, thermometer in self._electrodes.items():
            # A thermometer that is no sensor, such as a setpoint, stands for its first value.
            celsius = sensed.get(thermometer, [self.project.tags[thermometer].first_value()])[0]
            sensed[name] = (
                NEUTRAL + (sensed[name][0] - NEUTRAL) * nernst_factor(float(celsius)),
                GOOD,
            )
        if self.overrides.given:
            sensed |= self.overrides.given
        if self.faults or self._integers or self.verdicts:
            self._distort(sensed)
        if self.overrides.forces:
            forced = self.overrides.forced(self.time)
            sensed |= forced
            self.verdicts = {n: it for n, it in self.verdicts.items() if n not in forced}
        self.sensed = sensed
        return sensed

    def clock(self) -> dict[str, tuple[Value, Quality]]:
        """The inputs that tell the plant's clock, as it is now."""
        told = {"frozen": self.frozen, "speed": self.speed, "time": self.time}
        found: dict[str, tuple[Value, Quality]] = {}
        for name, tag in self._clocks.items():
            value = float(told[str(tag.clock)])
            value = value // 1 if tag.integer else value
            found[name] = bool(value) if tag.kind == "bool" else value, GOOD
        return found

    def perform(self, event: EventSpec) -> None:
        """Do an event's part in the plant, or raise `InputError`."""
        self.overrides.perform(event)
        for key, value in event.disturb.items():
            name, own = member_of(key, self.plants) or ("", key)
            if name not in self.plants:
                known = [
                    join(n, it) for n, p in self.plants.items() for it in p.disturbances.present()
                ]
                raise InputError(unknown("unwired input, setting or parameter", key, known))
            self.plants[name].disturbances.start(own, value, self.time, event.ramp)
        # A fault that has ended by itself is no error.
        if event.end_fault in self.faults:
            self.end_fault(event.end_fault)
        if event.fault:
            self.start_fault(event.fault)

    def start_fault(self, spec: FaultSpec) -> None:
        """Start a fault. It replaces one of the same name."""
        ends = self.time + spec.duration if spec.duration else None
        own, (unit, word) = self.malfunctions, split(spec.kind)
        # A plant's own malfunction may have the name of a general one.
        is_own = spec.kind in own and not (word in KINDS and (spec.tag or spec.device))
        of_device = word in KINDS and "device" in KINDS[word].acts_on
        if of_device and not is_own and unit in self.project.units and not spec.device:
            devices = [it for it in self.project.devices if is_in(it, unit)]
            if len(devices) != 1:
                raise InputError(unknown("device", "", devices))
            spec = spec.model_copy(update={"kind": word, "device": devices[0], "name": spec.label})
        elif word in KINDS and not is_own and unit in self.project.units:
            spec = spec.model_copy(update={"kind": word, "name": spec.label})
        if isinstance(spec.value, str) and spec.kind != "stuck":
            raise InputError(f'the value of "{spec.kind}" is a number, not {spec.value!r:.40}')
        if spec.task or (spec.kind in KINDS and strikes_a_task(spec.kind) and not is_own):
            fault = self._task_fault(spec, unit, ends)
        elif spec.kind in KINDS and not (is_own or of_device):
            fault = self._signal_fault(spec, ends)
        elif spec.kind not in own and spec.kind not in KINDS:
            raise InputError(unknown("kind of fault", spec.kind, [*KINDS, *own]))
        elif spec.tag or (spec.device and spec.kind not in KINDS):
            raise InputError(f'"{spec.kind}" is no fault of one {"tag" if spec.tag else "device"}')
        elif is_own:
            value = own[spec.kind].typical if spec.value is None else spec.value
            fault = Fault(spec.kind, "", value, self.time, ends)
        else:
            fault = self._device_fault(spec, ends)
        self.faults[spec.label] = fault
        if fault.kind == "buffer":
            # A probe's faults act on what it is in. An instructor's buffer beats the guided one.
            def rank(name: str) -> tuple[bool, bool]:
                return self.faults[name].kind != "buffer", split(name)[1] != GUIDED

            self.faults = {name: self.faults[name] for name in sorted(self.faults, key=rank)}
        self._faults_changed()

    def end_fault(self, name: str) -> None:
        """End a fault that is under way."""
        if name not in self.faults:
            raise InputError(unknown("active fault", name, self.faults))
        del self.faults[name]
        self._faults_changed()

    def snapshot(self) -> dict[str, Any]:
        """All of its state, the noise included, as JSON holds it."""
        plants = {name: plant.snapshot() for name, plant in self.plants.items()}
        return {
            "time": self.time,
            **plants.pop("", {}),
            **({"plants": plants} if plants else {}),
            "commanded": {name: encode(value) for name, value in self.commanded.items()},
            "sensed": {name: encode(value) for name, (value, _) in self.sensed.items()},
            "faults": {name: encode(astuple(fault)) for name, fault in self.faults.items()},
            "fed": dict(self._fed),
            **self.overrides.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, and go on from it bit for bit."""
        self.time = snapshot["time"]
        for name, plant in self.plants.items():
            plant.restore(snapshot["plants"][name] if name else snapshot)
        self.commanded = {name: decode(value) for name, value in snapshot["commanded"].items()}
        self.sensed = {name: (decode(value), GOOD) for name, value in snapshot["sensed"].items()}
        self.faults = {name: Fault(*decode(saved)) for name, saved in snapshot["faults"].items()}
        self._fed = dict(snapshot["fed"])
        self.overrides.restore(snapshot)
        self._faults_changed()
        self.truth = self._true_values()

    def _distort(self, sensed: dict[str, tuple[Value, Quality]]) -> None:
        """Turn a sample into what failing sensors, counters and slow devices make of it."""
        broken = set()
        for fault in self.faults.values():
            if fault.on_a_tag and fault.target in sensed:
                value, quality = sensed[fault.target]
                if fault.kind == "wire_break":
                    broken.add(fault.target)
                else:
                    normal = self._noise_of[fault.target].draw
                    sensed[fault.target] = fault.sense(value, self.time, normal), quality
        for name in self._integers:
            # A counter gives a whole number, whatever the model and the noise make of it.
            value, quality = sensed[name]
            sensed[name] = float(np.floor(value + 0.5)), quality
        for fault in self._held_back:
            hold_back(fault, self.time, sensed, broken, self.commanded)
        if broken or self.verdicts:
            self._break_wires(broken, sensed)

    def _break_wires(self, names: set[str], sensed: dict[str, tuple[Value, Quality]]) -> None:
        verdicts = {}
        for name in names:
            if name not in self._open_circuits:
                tag = self.project.tags[name]
                fail_safe = self.project.devices[str(tag.input)].fail_safe
                self._open_circuits[name] = open_circuit(tag) if fail_safe else None
            if shown := self._open_circuits[name]:
                sensed[name], verdicts[name] = (shown[0], GOOD), shown[1]
            else:
                sensed[name] = sensed[name][0], self.broken
        self.verdicts = verdicts

    def _device_fault(self, spec: FaultSpec, ends: float | None) -> Fault:
        devices = self.project.devices
        device = spec.device or (next(iter(devices)) if len(devices) == 1 else "")
        if device not in devices:
            raise InputError(unknown("device", device, devices))
        if spec.kind == "link_loss":
            return Fault(spec.kind, device, None, self.time, ends)
        delay = (
            usual_delay(devices[device], self.project.period)
            if spec.value is None
            else float(spec.value)
        )
        if delay <= 0:
            raise InputError(f'the value of "{spec.kind}" must be above zero')
        tags = self.project.tags_on(device)
        last = SlowReply(
            time=self.time - delay,
            inputs={name: it[0] for name, it in self.sensed.items() if name in tags},
            broken=[],
            outputs={name: it for name, it in self.commanded.items() if name in tags},
        )
        return Fault(spec.kind, device, delay, self.time, ends, last)

    def _signal_fault(self, spec: FaultSpec, ends: float | None) -> Fault:
        sides, name = KINDS[spec.kind].acts_on, spec.tag or ""
        wired = [
            it for side in sides for it in (self.sensed if side == "input" else self._actuators)
        ]
        if not name:
            raise InputError(f'"{spec.kind}" needs a "tag"; choose from {", ".join(wired)}')
        if name not in wired:
            what = " or ".join("sensor" if side == "input" else "actuator" for side in sides)
            raise InputError(unknown(what, name, wired))
        tag, value = self.project.tags[name], spec.value
        if not can_strike(spec.kind, tag):
            what = "has states" if tag.states else "is a bool"
            if spec.kind in ("buffer", "worn"):
                raise InputError(f'"{spec.kind}" is for a probe; give {name} a "calibration"')
            if spec.kind in ("invert", "chatter"):
                ranged = ', or a number with a "range"' * (spec.kind == "invert")
                raise InputError(f'"{spec.kind}" is for a bool{ranged}, which {name} is not')
            raise InputError(f'"{spec.kind}" needs a number, and {name} {what}')
        if value is None:
            value = default_value(spec.kind, tag, self.project.period)
        elif spec.kind in ("slow", "noise", "chatter") and float(value) <= 0:
            raise InputError(f'the value of "{spec.kind}" must be above zero')
        memory: Any = self.sensed[name][0] if tag.input else self._act(0.0)[name]
        if spec.kind == "stuck" and value is not None:
            try:
                # A failed transmitter may well read outside its range.
                loose = tag.model_copy(update={"range": None}) if tag.input else tag
                memory = loose.accept(value)
            except ValueError as error:
                raise InputError(f"{name}: {error}") from None
        elif spec.kind in ("invert", "chatter"):
            memory = sum(tag.range) if tag.range else None
        elif spec.kind == "worn":
            memory = pivot_of(tag)
        elif spec.kind == "buffer":
            memory = [memory, sum(it.noise.get(name, 0.0) for it in self.project.plants.values())]
        elif spec.kind == "slow" and (tag.kind == "bool" or tag.whole):
            memory = [memory, self.time]
        return Fault(spec.kind, name, value, self.time, ends, memory)

    def _task_fault(self, spec: FaultSpec, unit: str, ends: float | None) -> Fault:
        if spec.kind not in KINDS or not strikes_a_task(spec.kind):
            raise InputError(f'"{spec.kind}" is no fault of a task; try "task_late" or "task_dead"')
        if spec.tag or spec.device:
            raise InputError(f'"{spec.kind}" is a fault of a separate task; name that in "task"')
        tasks = {n: it for n, it in self.project.tasks.items() if it.separate and is_in(n, unit)}
        name = spec.task or (next(iter(tasks)) if len(tasks) == 1 else "")
        if name not in tasks:
            none = f'"{spec.kind}" needs a task with separate = true'
            raise InputError(unknown("separate task", name, tasks) if tasks else none)
        if spec.kind == "task_dead":
            return Fault(spec.kind, name, None, self.time, ends)
        seconds = usual_lateness(tasks[name]) if spec.value is None else float(spec.value)
        if seconds <= 0:
            raise InputError(f'the value of "{spec.kind}" must be above zero')
        return Fault(spec.kind, name, seconds, self.time, ends)

    def step_times(self) -> dict[str, float]:
        """The seconds that a step takes, for each separate task with a fault: inf if it is dead."""
        times: dict[str, float] = {}
        for fault in self.faults.values():
            if fault.target and strikes_a_task(fault.kind):
                times[fault.target] = max(times.get(fault.target, 0.0), fault.value or np.inf)
        return times

    def _faults_changed(self) -> None:
        faults = self.faults.values()
        offline = {fault.target for fault in faults if fault.kind == "link_loss" and fault.target}
        slow = [fault for fault in faults if fault.kind == "slow_reply" and fault.target]
        # Of two on one device, the slower counts.
        slowest = {it.target: it for it in sorted(slow, key=lambda it: it.value)}
        self.delays, self._held_back = {}, []
        for device, fault in slowest.items():
            if self.on_the_clock:
                self.delays[device] = fault.value
            elif fault.value >= self.project.devices[device].timeout:
                offline.add(device)
            elif fault.value > self.project.period + TOLERANCE:
                self._held_back.append(fault)
        self.offline = offline
        sizes = {fault.kind: fault.value for fault in faults if not fault.target}
        for plant in self.plants.values():
            plant.malfunction(sizes)

    def _act(self, dt: float) -> dict[str, Value]:
        acting = dict(self.commanded)
        for fault in self._held_back:
            acting |= fault.memory["outputs"]
        for fault in self.faults.values():
            if fault.on_a_tag and fault.target in acting:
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
        return [value for plant in self.plants.values() for value in plant.true_values()]
