"""One of a simulation's plants, wired to its tags. A rig has a list of them."""

from collections.abc import Mapping
from typing import Any
from zlib import crc32

import numpy as np

from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.names import join
from scanrig.core.plant import Plant
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import PlantSpec
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Value
from scanrig.core.wiring import Catalog, build, describe, validate
from scanrig.drivers.wire_types import is_finite
from scanrig.simulation.disturbances import Disturbances
from scanrig.simulation.faults import can_strike


class WiredPlant:
    """A model with its wiring, its disturbances and its sensors' noise."""

    def __init__(self, project: ProjectSpec, name: str, catalog: Catalog, seed: int) -> None:
        """`name` is a key of `project.plants`. Raises `ProblemsError` if it cannot be built."""
        spec, tags = project.plants[name], project.tags
        self.name = name
        """Goes before its ports, disturbances and malfunctions. Empty for the project's own."""
        key = f"units.{name}.loaded.plant" if name else "plant"
        self.model = _build_plant(project, key, spec, catalog)
        self.disturbances = Disturbances(self.model, spec.params, catalog.within(spec.folder))
        self.actuators = list(spec.inputs.items())
        """Each wired input port, with its tag."""
        self.ports = list(self.model.declared("output"))
        self._sensors = [
            (port, tag, spec.noise.get(tag, 0.0), tags[tag].length, tags[tag].kind == "bool")
            for port, tag in spec.outputs.items()
        ]
        # With a stream of its own, nothing that befalls one unit moves the noise of another.
        loaded = project.units[name].loaded if name else None
        entropy = [seed, loaded.seed, crc32(name.encode())] if loaded else seed
        self.random = np.random.default_rng(entropy)

    def step(self, dt: float, acting: Mapping[str, Value]) -> list[Any]:
        """Move on by `dt` seconds, with the outputs `acting`, and give `true_values`."""
        model = self.model
        for port, tag in self.actuators:
            setattr(model, port, acting[tag])
        model.step(dt)
        return self.true_values()

    def sense(self, sensed: dict[str, tuple[Value, Quality]]) -> None:
        """Put a new sample of each of its sensors into `sensed`."""
        model, normal = self.model, self.random.standard_normal
        for port, tag, sigma, length, is_bool in self._sensors:
            value = getattr(model, port)
            value = np.array(value, float) if length else bool(value) if is_bool else float(value)
            sensed[tag] = (value + sigma * normal(length) if sigma else value, GOOD)

    def true_values(self) -> list[Any]:
        """The value of each of `ports`. Raises ValueError for one that is not finite."""
        truth = []
        for port in self.ports:
            value = getattr(self.model, port)
            if type(value) is not float and type(value) is not bool:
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
            "random": self.random.bit_generator.state,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        self.disturbances.restore(snapshot["disturbances"])
        self.model.restore(snapshot["plant"])
        for port, value in snapshot["inputs"].items():
            setattr(self.model, port, decode(value))
        self.random.bit_generator.state = snapshot["random"]


def _build_plant(project: ProjectSpec, key: str, spec: PlantSpec, catalog: Catalog) -> Plant:
    try:
        cls = catalog.plant(spec.type)
    except InputError as error:
        raise ProblemsError(Problem(f"{key}.type", str(error))) from None
    params = validate(cls, spec.params, f"{key}.params", catalog.within(spec.folder))
    try:
        cls = cls.with_ports(params, spec.inputs, spec.outputs)
    except Exception as error:
        raise ProblemsError(Problem(key, describe(error))) from error
    plant = build(cls, spec, key, project.period, project.tags, (), catalog)
    tags, problems = project.tags, []
    for port, name in spec.inputs.items():
        if not tags[name].output:
            message = f'"{name}" is no output; a plant is driven by tags with output = "DEVICE"'
            problems.append(Problem(f"{key}.inputs.{port}", message))
        setattr(plant, port, tags[name].first_value())
    for port, name in spec.outputs.items():
        if not tags[name].input:
            message = f'"{name}" is no input; a plant is measured by tags with input = "DEVICE"'
            problems.append(Problem(f"{key}.outputs.{port}", message))
    numeric = [name for name in spec.outputs.values() if can_strike("noise", tags[name])]
    for name in spec.noise:
        if name not in numeric:
            problems.append(Problem(f"{key}.noise.{name}", unknown("sensor", name, numeric)))
    if not plant.is_finite():
        problems.append(Problem(f"{key}.params", "the plant's first state is not finite"))
    if problems:
        raise ProblemsError(*problems)
    return plant
