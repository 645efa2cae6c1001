"""Build a simulation's plants, join those that are parts, and find the order in which they step."""

from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from scanrig.core.dataflow import reach
from scanrig.core.errors import Problem, ProblemsError, unknown
from scanrig.core.names import join, member_of
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.wiring import Catalog, describe
from scanrig.simulation.plants import Link, WiredPlant, plant_class


def build_plants(project: ProjectSpec, catalog: Catalog, seed: int) -> dict[str, WiredPlant]:
    """Each of `project.plants`, in the order in which they step. Raises `ProblemsError`."""
    _check_sensors(project)
    plants = _Builder(project, catalog, seed).all()
    _break_loops(plants)
    ordered = {name: plants[name] for name in _step_order(plants)}
    if any(plant.delayed for plant in plants.values()):
        # What comes round a loop is known only after a first pass, in which a part may stumble.
        for plant in ordered.values():
            with suppress(Exception):
                plant.start()
    for plant in ordered.values():
        try:
            plant.start()
        except Exception as error:
            message = f"fails on its first inputs: {describe(error)}"
            raise ProblemsError(Problem(plant.key, message)) from error
    return ordered


def _check_sensors(project: ProjectSpec) -> None:
    driven: dict[str, str] = {}
    parts = set(project.parts)
    for name, spec in project.plants.items():
        for port, tag in spec.outputs.items():
            if tag in driven and name in parts:
                message = f'"{tag}" is already driven by {driven[tag]}; wire another tag'
                raise ProblemsError(Problem(f"{project.plant_key(name)}.outputs.{port}", message))
            driven[tag] = join(name, port)


class _Builder:
    """Builds each plant once. To the plant, another part's output looks like a tag."""

    def __init__(self, project: ProjectSpec, catalog: Catalog, seed: int) -> None:
        self._project, self._catalog, self._seed = project, catalog, seed
        self._specs, self._parts = project.plants, dict.fromkeys(project.parts)
        self._sources = {name: self._sources_of(name) for name in self._specs}
        read: dict[str, list[str]] = {name: [] for name in self._specs}
        for sources in self._sources.values():
            for part, output in sources.values():
                read[part].append(output)
        self._classes = {
            name: plant_class(project.plant_key(name), spec, read[name], catalog)
            for name, spec in self._specs.items()
        }
        self._built: dict[str, WiredPlant] = {}
        self._begun: set[str] = set()

    def all(self) -> dict[str, WiredPlant]:
        """Every plant, with its links, in the order of the file."""
        plants = {name: self._build(name) for name in self._specs}
        for name, plant in plants.items():
            inputs = plant.model.declared("input")
            for port, (part, output) in self._sources[name].items():
                link = Link(port, part, plants[part].model, output, inputs[port].kind == "number")
                (plant.delayed if port in self._specs[name].delayed else plant.links).append(link)
        return plants

    def _sources_of(self, name: str) -> dict[str, tuple[str, str]]:
        """The inputs that read a part, each with that part and its output."""
        spec, key, sources = self._specs[name], self._project.plant_key(name), {}
        for port, text in spec.input_tags.items():
            if text in self._project.tags:
                continue
            if found := member_of(text, self._parts):
                sources[port] = found
            elif text in self._parts:
                message = f'"{text}" is a part; name one of its outputs, as in "{text}.NAME"'
                raise ProblemsError(Problem(f"{key}.inputs.{port}", message))
            elif self._parts and "." in text:
                message = unknown("part", text.rpartition(".")[0], self._parts)
                raise ProblemsError(Problem(f"{key}.inputs.{port}", message))
        for port in spec.delayed:
            if port not in sources:
                message = unknown("input from a part", port, sources)
                raise ProblemsError(Problem(f"{key}.delayed", message))
        return sources

    def _build(self, name: str) -> WiredPlant:
        if name not in self._built:
            self._begun.add(name)
            linked = {
                join(*source): self._as_tag(name, port, *source)
                for port, source in self._sources[name].items()
            }
            signals = ChainMap(linked, self._project.tags)
            spec, cls = self._specs[name], self._classes[name]
            self._built[name] = WiredPlant(
                self._project, name, spec, cls, signals, self._catalog, self._seed
            )
        return self._built[name]

    def _as_tag(self, name: str, port: str, part: str, output: str) -> TagSpec:
        """A tag that could hold what a part's output gives to this input."""
        key = f"{self._project.plant_key(name)}.inputs.{port}"
        outputs = self._classes[part].declared("output")
        if output not in outputs:
            raise ProblemsError(Problem(key, f"{part} has {unknown('output', output, outputs)}"))
        given, taker = outputs[output].kind, self._classes[name].declared("input").get(port)
        wanted = (taker and taker.kind) or given
        if given not in (None, wanted) and (given, wanted) != ("bool", "number"):
            message = f'the port is a {wanted}, but "{part}.{output}" is a {given}'
            raise ProblemsError(Problem(key, f"{message}; put a formula part between them"))
        if wanted != "vector":
            return TagSpec(type="bool" if wanted == "bool" else None)
        # Only the part itself knows how long its vector is.
        if part in self._begun and part not in self._built:
            message = f"a loop of vectors through {part} has no length; send a number round it"
            raise ProblemsError(Problem(key, message))
        return TagSpec(length=int(np.size(getattr(self._build(part).model, output))))


def _break_loops(plants: Mapping[str, WiredPlant]) -> None:
    """Within a loop, an output that follows from state alone is read as the step begins."""
    upstream = {name: {link.part for link in plant.links} for name, plant in plants.items()}
    for name, plant in plants.items():
        for link in list(plant.links):
            if link.output in link.model.state_outputs() and name in reach(link.part, upstream):
                plant.links.remove(link)
                plant.delayed.append(link)


def _step_order(plants: Mapping[str, WiredPlant]) -> list[str]:
    """The plants, each after those that it reads. The same file gives the same order."""
    order = TopologicalSorter[str](dict.fromkeys(plants, ()))
    for name, plant in plants.items():
        order.add(name, *(link.part for link in plant.links))
    try:
        return list(order.static_order())
    except CycleError as error:
        circle = error.args[1]
        links = [
            next(link for link in plants[taker].links if link.part == giver)
            for giver, taker in pairwise(circle)
        ]
        way = " → ".join([*(join(link.part, link.output) for link in links), circle[0]])
        raise ProblemsError(
            Problem(
                f"{plants[circle[1]].key}.inputs.{links[0].port}",
                f"the loop {way} cannot be solved, since each of these outputs needs the one "
                f'before it; put a lag into it, or add delayed = ["{links[0].port}"] to this part',
            )
        ) from None
