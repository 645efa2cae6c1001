"""One of a simulation's plants or parts, wired to its tags and to the parts that it reads."""

import math
from collections.abc import Collection, Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.names import join, split
from scanrig.core.plant import Plant
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import PartSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Value
from scanrig.core.wiring import Catalog, build, describe, validate
from scanrig.drivers.wire_types import is_finite
from scanrig.simulation.disturbances import Disturbances
from scanrig.simulation.faults import can_strike
from scanrig.simulation.noise import Noise


class Link(NamedTuple):
    """A wire from a part's output to an input of another plant."""

    port: str
    part: str
    model: Plant
    """That of the part."""
    output: str
    as_number: bool
    """The input is a number, so a bool comes to it as 0 or 1."""

    def carry(self, taker: Plant) -> None:
        """Hand over the output's present value."""
        value = getattr(self.model, self.output)
        setattr(taker, self.port, float(value) if self.as_number else copy(value))


class WiredPlant:
    """A model with its wiring, its disturbances and its sensors' noise."""

    def __init__(
        self,
        project: ProjectSpec,
        name: str,
        spec: PartSpec,
        cls: type[Plant],
        signals: Mapping[str, TagSpec],
        catalog: Catalog,
        seed: int,
    ) -> None:
        """`name` and `spec` are an entry of `project.plants`, and `signals` are all that its ports
        can be wired to. Raises `ProblemsError` if it cannot be built.
        """
        tags = project.tags
        self.name = name
        """Goes before its ports, disturbances and malfunctions. Empty for the project's own."""
        self.key = project.plant_key(name)
        self.model = build(cls, spec, self.key, project.period, signals, (), catalog)
        self.actuators = [(port, it) for port, it in spec.input_tags.items() if it in tags]
        """Each input port that a tag drives, with that tag."""
        for port, tag in self.actuators:
            setattr(self.model, port, tags[tag].first_value())
        for port in spec.constants:
            # A model's `reset` may have put its own start value there, as an FMU's does.
            setattr(self.model, port, self.model.wired[port].constant)
        if problems := list(_check(self.model, self.key, spec, tags)):
            raise ProblemsError(*problems)
        self.disturbances = Disturbances(
            self.model, spec.input_tags, spec.params, catalog.within(spec.folder)
        )
        self.links: list[Link] = []
        """From the parts that step before it."""
        self.delayed: list[Link] = []
        """The links that break a loop. `latch` reads them, before any plant steps."""
        self.ports = list(self.model.declared("output"))
        self._sensors = [
            (port, tag, spec.noise.get(tag, 0.0), tags[tag].length, tags[tag].kind == "bool")
            for port, tag in spec.outputs.items()
        ]
        # With a stream of its own, nothing that befalls one unit moves the noise of another.
        unit = name if name in project.units else split(name)[0]
        loaded = project.units[unit].loaded if unit else None
        entropy = [seed, loaded.seed if loaded else 0, crc32(name.encode())] if name else seed
        self.noise = Noise(entropy)

    def start(self) -> None:
        """Give the model the first values of the parts that it reads."""
        for link in self.delayed + self.links:
            link.carry(self.model)
        self.model.take_first_inputs()

    def latch(self) -> None:
        """Read the `delayed` links, as a step begins."""
        for link in self.delayed:
            link.carry(self.model)

    def step(self, dt: float, acting: Mapping[str, Value]) -> list[Any]:
        """Move on by `dt` seconds, with the outputs `acting`, and give `true_values`."""
        model = self.model
        for port, tag in self.actuators:
            setattr(model, port, acting[tag])
        for link in self.links:
            link.carry(model)
        model.step(dt)
        return self.true_values()

    def sense(self, sensed: dict[str, tuple[Value, Quality]]) -> None:
        """Put a new sample of each of its sensors into `sensed`."""
        model, noise = self.model, self.noise
        for port, tag, sigma, length, is_bool in self._sensors:
            value = getattr(model, port)
            value = np.array(value, float) if length else bool(value) if is_bool else float(value)
            sensed[tag] = (value + sigma * noise.draw(length) if sigma else value, GOOD)

    def true_values(self) -> list[Any]:
        """The value of each of `ports`. Raises ValueError for one that is not finite."""
        model, truth = self.model, []
        for port in self.ports:
            value = getattr(model, port)
            if not ((type(value) is float and math.isfinite(value)) or type(value) is bool):
                value = np.array(value, float) if np.ndim(value) else float(value)
                if not is_finite(value):
                    raise ValueError(f"{port} is not finite")
            truth.append(value)
        return truth

    def malfunction(self, sizes: Mapping[str, Any]) -> None:
        """Give each malfunction the size that `sizes` has under its full name, or else 0."""
        for kind in self.model.declared("malfunction"):
            setattr(self.model, kind, sizes.get(join(self.name, kind), 0.0))

    def snapshot(self) -> dict[str, Any]:
        """All of its state, the noise included, as JSON holds it."""
        return {
            "plant": self.model.snapshot(),
            "inputs": {port: encode(getattr(self.model, port)) for port, _ in self.actuators},
            "disturbances": self.disturbances.snapshot(),
            "random": self.noise.snapshot(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        self.disturbances.restore(snapshot["disturbances"])
        self.model.restore(snapshot["plant"])
        for port, value in snapshot["inputs"].items():
            setattr(self.model, port, decode(value))
        self.noise.restore(snapshot["random"])


def plant_class(key: str, spec: PartSpec, read: Collection[str], catalog: Catalog) -> type[Plant]:
    """The class with the ports that are wired, or `ProblemsError`. Other parts `read` outputs."""
    try:
        cls = catalog.plant(spec.type)
    except InputError as error:
        raise ProblemsError(Problem(f"{key}.type", str(error))) from None
    params = validate(cls, spec.params, f"{key}.params", catalog.within(spec.folder))
    try:
        return cls.with_ports(params, spec.inputs, dict.fromkeys([*spec.outputs, *read]))
    except Exception as error:
        raise ProblemsError(Problem(key, describe(error))) from error


def _check(
    plant: Plant, key: str, spec: PartSpec, tags: Mapping[str, TagSpec]
) -> Iterator[Problem]:
    for port, name in spec.input_tags.items():
        if name in tags and not tags[name].output:
            message = f'"{name}" is no output; a plant is driven by tags with output = "DEVICE"'
            yield Problem(f"{key}.inputs.{port}", message)
    for port, name in spec.outputs.items():
        if name not in tags or not tags[name].input:
            message = f'"{name}" is no input; a plant is measured by tags with input = "DEVICE"'
            yield Problem(f"{key}.outputs.{port}", message)
    numeric = [it for it in spec.outputs.values() if it in tags and can_strike("noise", tags[it])]
    for name in spec.noise:
        if name not in numeric:
            yield Problem(f"{key}.noise.{name}", unknown("sensor", name, numeric))
    if not plant.is_finite():
        yield Problem(f"{key}.params", "the plant's first state is not finite")
