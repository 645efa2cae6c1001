"""Expand a project's `[units]`: each template's tables join the project's, under the unit's name.

The result is one plain document, which is all that the scan, a recording and a reload know of.
No code of a user's runs here.
"""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanrig.core.durations import parse_duration
from scanrig.core.errors import InputError, Problem, unknown
from scanrig.core.names import RESERVED, join
from scanrig.core.schema.logic import TaskSpec
from scanrig.core.schema.project import FORMAT, ProjectSpec
from scanrig.core.schema.scope import ParentsOnly, Scope, named_tables, rewrite_project
from scanrig.core.schema.table import check_word, explain
from scanrig.core.schema.tags import TagSpec
from scanrig.core.schema.units import UnitSpec
from scanrig.project.documents import Layers, has_key, read_toml
from scanrig.project.examples import examples

MAX_UNITS = 500
MAX_DEPTH = 4
"""Units within units."""
MAX_VALUES = 1_000_000
"""In all units together: as many as one file may hold."""

Document = dict[str, Any]

_NOT_TAKEN = {key for key, it in ProjectSpec.model_fields.items() if ParentsOnly in it.metadata} | {
    "tasks",
    "plant",
}
_BY_NAME = named_tables(ProjectSpec)
_JOINED = ("scenario.events", "history.exclude")
"""The lists to which every unit adds its own."""
_DURATION = "scenario.duration"
"""The longest template's counts."""


def with_units(layers: Layers, path: Path) -> Layers:
    """The layers of the project file at `path`, with its units expanded. Raises `InputError`."""
    return _Expansion().of(layers, path.parent, (path.resolve(),))


@dataclass
class _Expansion:
    """The work on one project, with all the units within its units."""

    units: int = 0
    values: int = 0
    files: dict[Path, Document] = field(default_factory=dict)

    def of(self, layers: Layers, folder: Path, within: tuple[Path, ...]) -> Layers:
        """`within` are the files on the way to this one, and itself."""
        written = layers.document.get("units")
        if not written or not isinstance(written, dict):
            return layers
        if layers.document.get("format") != FORMAT or _is_expanded(layers, written):
            return layers
        if self.units + len(written) > MAX_UNITS:
            raise layers.error([Problem("units", f"more than the limit of {MAX_UNITS} units")])
        self.units += len(written)
        specs = _checked(layers, written)
        parent = _Parent(layers)
        for name, spec in specs.items():
            path = _locate(layers, name, spec.template, folder, within)
            template = self._template(layers, name, spec, path)
            template = self.of(template, path.parent, (*within, path.resolve()))
            self.values += _count(template.document)
            if self.values > MAX_VALUES:
                message = f"together they hold more than the limit of {MAX_VALUES:,} values"
                raise layers.error([Problem("units", message)])
            parent.add(name, spec, template, _folder_from(folder, path))
        return parent.finish()

    def _template(self, parent: Layers, name: str, spec: UnitSpec, path: Path) -> Layers:
        """A unit's template, with the unit's `set` on top."""
        try:
            if path not in self.files:
                self.files[path] = read_toml(path)
            layers = Layers(spec.template, self.files[path], join(parent.unit, name))
            origin = f"units.{name}.set"
            layers.merge(origin, {key: it for key, it in spec.set.items() if "." not in key})
            for key in [key for key in spec.set if "." in key]:
                layers.set(key, spec.set[key], origin)
        except InputError as error:
            raise parent.error(
                [Problem(f"units.{name}", str(error).replace("--set", "set", 1))]
            ) from None
        if problems := list(_check_outline(layers.document)):
            raise layers.error(problems)
        return layers


class _Parent:
    """A project that takes in its units, one by one."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        self._own = layers.first
        self._tasks = dict(_table(self._own, "tasks"))
        self._taken: Document = {"units": {}}
        self._sources: dict[str, tuple[str, str]] = {}
        """For keys that do not show their unit: that unit, and the key in its template."""
        self._templates: dict[str, Layers] = {}
        self._panels: dict[str, tuple[tuple[str, str], list[Any]]] = {}
        self._bound: list[tuple[str, str, str, Any]] = []

    def add(self, name: str, spec: UnitSpec, template: Layers, folder: str) -> None:
        """Take in one unit."""
        document = self._without_the_bound(name, spec, template.document)
        scope = Scope(
            unit=name,
            folder=folder,
            bound=spec.bind,
            tasks={key: self._task(name, key, it) for key, it in document["tasks"].items()},
            tags=_table(template.document, "tags"),
            units=_table(document, "units"),
        )
        tables = rewrite_project(ProjectSpec, document, scope)
        self._templates[name] = template
        scenario = _table(tables, "scenario")
        loaded = {"name": document["name"], "seed": scenario.pop("seed", 0)}
        self._taken["units"][name] = {
            "template": spec.template,
            "description": spec.description or document.get("description", ""),
            "bind": spec.bind,
            "loaded": loaded | ({"plant": tables["plant"]} if tables.get("plant") else {}),
        }
        self._sources[f"units.{name}.loaded.plant"] = name, "plant"
        self._sources[f"units.{name}.loaded.seed"] = name, "scenario.seed"
        self._add_panels(name, document, tables.pop("plot", None) or {})
        for key, table in tables.items():
            if key in _NOT_TAKEN or table is None:
                continue
            if key in _BY_NAME:
                self._taken.setdefault(key, {}).update(table)
            else:
                self._take(self._taken, key, table, key, name)

    def finish(self) -> Layers:
        """The whole project: the units' tables, the file's own, then its overlays and settings."""
        units = self._taken["units"]
        own = {key: it for key, it in self._own.items() if key not in ("units", "tasks")}
        own = rewrite_project(ProjectSpec, own, Scope(units=units))
        if len(tasks := _table(self._own, "tasks")) == 1:
            for name, block in _table(own, "blocks").items():
                if isinstance(block, dict) and "." not in name:
                    block.setdefault("task", *tasks)
        if self._panels and "panels" not in _table(own, "plot"):
            self._taken["plot"] = {"panels": [panel for _, panel in self._panels.values()]}
            for at, (source, _) in enumerate(self._panels.values()):
                self._sources[f"plot.panels[{at}]"] = source
        document = _beneath(own, self._taken) | {"tasks": self._tasks}
        sources = {key: it for key, it in self._sources.items() if not has_key(own, key)}
        whole = self._layers.on(document, self._templates, sources)
        if problems := list(self._check_bindings(whole.document)):
            raise self._layers.error(problems)
        return whole

    def _task(self, unit: str, name: str, table: Any) -> str:
        """Tasks of one name and period are one. Any other goes by the first unit that has it."""
        word = name.rpartition(".")[2]
        is_separate = isinstance(table, dict) and table.get("separate")
        if is_separate and not _same_task(table, _table(self._own, "tasks").get(word)):
            # Each unit has its own process, so that one's hang leaves the others alone.
            self._tasks[join(unit, name)] = table
            return join(unit, name)
        for known, other in self._tasks.items():
            if known.rpartition(".")[2] == word and _same_task(table, other):
                return known
        chosen = join(unit, name) if word in self._tasks else word
        self._tasks[chosen] = table
        return chosen

    def _take(self, holder: Document, key: str, value: Any, dotted: str, unit: str) -> None:
        """Take a setting of the whole project. There is only one, so the templates must agree."""
        if isinstance(value, Mapping) and isinstance(holder.setdefault(key, {}), dict):
            for name, item in value.items():
                self._take(holder[key], name, item, f"{dotted}.{name}", unit)
        elif (
            dotted in _JOINED and isinstance(value, list) and isinstance(holder.get(key, []), list)
        ):
            taken = holder.setdefault(key, [])
            for at in range(len(value)):
                self._sources[f"{dotted}[{len(taken) + at}]"] = unit, f"{dotted}[{at}]"
            holder[key] = taken + value
        elif key not in holder or (dotted == _DURATION and _seconds(value) > _seconds(holder[key])):
            holder[key], self._sources[dotted] = value, (unit, dotted)
        elif holder[key] == value or dotted == _DURATION:
            pass
        elif not has_key(self._layers.document, dotted):
            other, _ = self._sources.get(dotted, ("another unit", ""))
            message = (
                f"is {holder[key]!r:.40} for {other} and {value!r:.40} for "
                f"{unit}, but a project has only one; set it in this file"
            )
            raise self._layers.error([Problem(dotted, message)])

    def _add_panels(self, unit: str, document: Document, plot: Document) -> None:
        """Units of one kind share their panels, so that they can be compared."""
        written, panels = _table(document, "plot").get("panels", ()), plot.get("panels")
        for at, panel in enumerate(panels if isinstance(panels, list) else ()):
            source = unit, f"plot.panels[{at}]"
            _, shared = self._panels.setdefault(repr(written[at]), (source, []))
            shared += panel if isinstance(panel, list) else [[panel]]

    def _without_the_bound(self, unit: str, spec: UnitSpec, document: Document) -> Document:
        """A bound tag or device is the parent's, and so is the plant that drives such a tag."""
        if not spec.bind:
            return document
        result = dict(document)
        for name, target in spec.bind.items():
            tables = [key for key in ("tags", "devices") if name in _table(document, key)]
            if len(tables) != 1 or "." in name:
                known = [
                    it
                    for key in ("tags", "devices")
                    for it in _table(document, key)
                    if "." not in it
                ]
                message = f"{spec.template} has {unknown('tag or device', name, known)}"
                if len(tables) > 1:
                    message = f"{spec.template} has a tag and a device of this name; rename one"
                raise self._layers.error([Problem(f"units.{unit}.bind.{name}", message)])
            result[tables[0]] = {key: it for key, it in result[tables[0]].items() if key != name}
            self._bound.append(
                (f"{unit}.bind.{name}", tables[0], target, document[tables[0]][name])
            )
        if plant := _table(document, "plant"):
            result["plant"] = _without_sensors(plant, spec.bind)
        return result

    def _check_bindings(self, document: Document) -> Iterator[Problem]:
        for key, table, target, own in self._bound:
            known = _table(document, table)
            if target not in known:
                yield Problem(f"units.{key}", unknown(table.removesuffix("s"), target, known))
            elif table == "tags":
                wanted, found = _shape(own), _shape(known[target])
                if wanted and found and wanted != found:
                    message = f'the template\'s tag is {wanted}, but "{target}" is {found}'
                    yield Problem(f"units.{key}", f"{message}; bind a tag of the same kind")


def _is_expanded(layers: Layers, units: Document) -> bool:
    """Whether this is a document that was expanded before, as a recording holds it."""
    if not all(isinstance(it, dict) and "loaded" in it for it in units.values()):
        return False
    if changed := next((name for name, it in units.items() if "set" in it), None):
        fix = f"write the key that is to change like blocks.{changed}.BLOCK.params.NAME"
        raise layers.error([Problem(f"units.{changed}.set", f"no template is read here; {fix}")])
    return True


def _without_sensors(plant: Any, tags: Mapping[str, str]) -> Any:
    """The table of a plant or a part, which no longer drives these tags."""
    if not isinstance(plant, dict):
        return plant
    if parts := _table(plant, "parts"):
        return plant | {"parts": {name: _without_sensors(it, tags) for name, it in parts.items()}}
    return plant | {
        "outputs": {
            port: it for port, it in _table(plant, "outputs").items() if str(it) not in tags
        },
        "noise": {tag: it for tag, it in _table(plant, "noise").items() if tag not in tags},
    }


def _checked(layers: Layers, written: Document) -> dict[str, UnitSpec]:
    specs, problems = {}, list[Problem]()
    for name, table in written.items():
        try:
            _check_name(name, layers.document)
            specs[name] = UnitSpec.model_validate(table)
            if specs[name].loaded:
                raise ValueError('scanrig fills in "loaded"; remove it')
        except ValidationError as error:
            problems += explain(error, UnitSpec, f"units.{name}")
        except ValueError as error:
            problems.append(Problem(f"units.{name}", str(error)))
    if problems:
        raise layers.error(problems)
    return specs


def _check_name(name: str, parent: Document) -> None:
    check_word(name)
    if name in (*RESERVED, "previous"):
        raise ValueError(f'"{name}" begins the names of built-in tags; rename the unit')
    for key in _BY_NAME:
        entry = _table(parent, key).get(name)
        # A table of nothing but tables is a change to the unit's own, like [blocks.R1.loop].
        is_change = entry and isinstance(entry, dict) and all(map(_is_table, entry.values()))
        if key not in ("units", "tasks") and entry is not None and not is_change:
            raise ValueError(f"{key}.{name} has the same name; rename one of them")


def _check_outline(template: Document) -> Iterator[Problem]:
    """What must be right in a template before its tables can be taken. The rest is found later."""
    outline = {key: template[key] for key in ("format", "name", "tasks") if key in template}
    if template.get("units"):
        outline["tasks"] = {"any": {"period": 1}} | _table(template, "tasks")
    try:
        ProjectSpec.model_validate(outline)
    except ValidationError as error:
        yield from explain(error, ProjectSpec)
        return
    for key, table in template.items():
        if key not in ProjectSpec.model_fields:
            yield Problem(key, unknown("key", key, ProjectSpec.model_fields))
        elif key not in ("format", "name", "description") and not isinstance(table, Mapping | None):
            yield Problem(key, "expected a table, like { key = value }")


def _locate(layers: Layers, unit: str, name: str, folder: Path, within: tuple[Path, ...]) -> Path:
    path, problem = folder / name, ""
    try:
        if not path.is_file():
            known = {it.name: it for it in sorted(folder.glob("*.toml"))} | examples()
            path = known.get(name, path)
            problem = "" if name in known else unknown("file or example", name, known)
        if not problem and path.resolve() in within:
            circle = " → ".join(it.name for it in (*within[within.index(path.resolve()) :], path))
            problem = f"a project cannot be its own template: {circle}"
    except (OSError, ValueError) as error:
        problem = f"cannot read {name!r:.100}: {getattr(error, 'strerror', error)}"
    if not problem and layers.unit.count(".") + 1 >= MAX_DEPTH:
        problem = f"units are nested deeper than the limit of {MAX_DEPTH}"
    if problem:
        raise layers.error([Problem(f"units.{unit}.template", problem)])
    return path


def _folder_from(folder: Path, template: Path) -> str:
    """A template's folder. A file's is relative, so that the two can be moved together."""
    here, there = folder.resolve(), template.parent.resolve()
    if here == there:
        return ""
    return there.as_posix() if template in examples().values() else os.path.relpath(there, here)


def _beneath(own: Any, taken: Any, dotted: str = "") -> Any:
    """A project's own tables over those of its units. Its events and exclusions add to theirs."""
    if isinstance(own, Mapping) and isinstance(taken, Mapping):
        both = {
            key: _beneath(own[key], taken[key], join(dotted, key)) for key in own.keys() & taken
        }
        return {**own, **taken, **both}
    if dotted in _JOINED and type(own) is type(taken) is list:
        return taken + own
    return own


def _same_task(one: Any, other: Any) -> bool:
    try:
        return bool(one == other) or TaskSpec.model_validate(one) == TaskSpec.model_validate(other)
    except ValidationError:
        return False


def _shape(table: Any) -> str | None:
    """What kind of value a tag holds, in words. None if its table is wrong, which is told later."""
    try:
        tag = TagSpec.model_validate(table)
    except ValidationError:
        return None
    if tag.states:
        return f"one of {', '.join(tag.states)}"
    return f"a vector of {tag.length}" if tag.length else f"a {tag.kind}"


def _seconds(written: Any) -> float:
    try:
        return parse_duration(written)
    except ValueError:
        # It wins, and is refused with the rest of the document.
        return float("inf")


def _count(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_count, value.values() if isinstance(value, dict) else value)) + 1
    return 1


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping)


def _table(document: Mapping[str, Any], key: str) -> Document:
    found = document.get(key)
    return found if isinstance(found, dict) else {}
