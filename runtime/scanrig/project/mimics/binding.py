"""Bind a project's drawings to its tags, and say what does not fit."""

import ast
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.layout import Layout
from scanrig.core.names import join, member_of, split
from scanrig.core.schema.mimics import BindingSpec, MimicSpec
from scanrig.core.schema.table import explain
from scanrig.project import examples
from scanrig.project.loading import Project
from scanrig.project.mimics.drawing import Drawing, Node, read_drawing
from scanrig.project.mimics.files import MimicFile, read_mimic_file

MAX_BINDINGS = 1000

_BY_TYPE = Path(__file__).with_name("by-type.toml")
_ELEMENT = re.compile(r"(.*)\[(\d{1,9})\]", re.DOTALL)
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_CONDITIONS = 'compare a tag with a value, like "port == 3", and join with and, or, not'

# Units share a file, and every page that opens asks again.
_read_drawing = lru_cache(maxsize=32)(read_drawing)


@dataclass
class Mimic:
    """A drawing with its names resolved. An element is its number in `drawing.root.walk()`."""

    title: str
    file: str
    drawing: Drawing | None = None
    bindings: list[dict[str, Any]] = field(default_factory=list)
    hidden: list[int] = field(default_factory=list)
    """The elements whose `data-needs` names something that the project lacks."""
    problems: list[Problem] = field(default_factory=list)
    implied: bool = False
    """The project did not ask for it: it comes with the type of a block, or of the plant."""


def mimics_of(project: Project) -> dict[str, Mimic]:
    """A project's mimics by name. One that has problems shows as much as it can."""
    spec = project.spec
    mimics = {
        name: _Binder(name, it, project.layout).bind(project.mimic_files[it.file])
        for name, it in spec.mimics.items()
    }
    # An empty [mimics] table asks for none.
    if spec.mimics or "mimics" not in spec.model_fields_set:
        drawn = {split(name)[0] for name in mimics}
        for unit in [it for it in ("", *spec.units) if it not in drawn]:
            mimics |= _implied(project.layout, unit)
    return mimics


def check_mimics(project: Project, running: Project | None = None) -> None:
    """Raise `InputError` for a drawing that cannot be read, or a binding that cannot work.

    A problem that the `running` project has too is let through: it must not bar another change.
    """
    problems = _problems(project)
    if problems and running:
        old = set(_problems(running))
        problems = [it for it in problems if it not in old]
    if problems:
        with project.naming_the_file():
            raise ProblemsError(*problems)


def _problems(project: Project) -> list[Problem]:
    return [problem for mimic in mimics_of(project).values() for problem in mimic.problems]


def left_out(project: Project) -> Iterator[Problem]:
    """What the drawings have that the station will not show."""
    for name, mimic in mimics_of(project).items():
        if mimic.drawing and (lost := mimic.drawing.left_out):
            message = f"{mimic.file}: the station leaves out its {', '.join(lost[:10])}"
            yield Problem(f"mimics.{name}.file", message)


def _implied(layout: Layout, unit: str) -> dict[str, Mimic]:
    files = tomllib.loads(_BY_TYPE.read_text("utf-8"))
    wired = []
    for name, block in layout.blocks.items():
        if block.spec.type in files and split(name)[0] == unit:
            settings = {key: join(name, key) for key in block.settings}
            wired.append((block.spec.type, settings | block.spec.input_tags | block.spec.outputs))
    if (plant := layout.spec.plants.get(unit)) and plant.type in files:
        wired.append((plant.type, plant.input_tags | plant.outputs))
    if not wired:
        return {}
    kind, names = wired[0]
    binder = _Binder("process", MimicSpec(file=files[kind], tags=names), layout, implied=True)
    mimic = binder.bind(read_mimic_file(files[kind], examples.FOLDER))
    mimic.problems.clear()
    return {join(unit, "process"): mimic}


class _Binder:
    """Resolves the names of one mimic."""

    def __init__(self, name: str, spec: MimicSpec, layout: Layout, implied: bool = False) -> None:
        self._key, self._spec, self._layout = f"mimics.{name}", spec, layout
        word = split(name)[1]
        title = spec.title or word[0].upper() + word[1:].replace("_", " ")
        self._mimic = Mimic(title, spec.file, implied=implied)
        self._absent: set[str] = set()

    def bind(self, file: MimicFile) -> Mimic:
        mimic = self._mimic
        if file.error:
            self._problem("file", file.error)
            return mimic
        try:
            mimic.drawing = _read_drawing(file.text)
        except InputError as error:
            self._problem("file", f"{mimic.file}: {error}")
            return mimic
        nodes = list(mimic.drawing.root.walk())
        unseen = self._hide_what_is_absent(nodes)
        from_table = self._by_id(nodes)
        bound = [
            (number, node)
            for number, node in enumerate(nodes)
            if (number in from_table or {"tag", "when", "show"} & node.data.keys())
            and id(node) not in unseen
        ]
        if len(bound) > MAX_BINDINGS:
            self._problem("file", f"{mimic.file}: more than the limit of {MAX_BINDINGS} bindings")
            return mimic
        for number, node in bound:
            name = from_table.get(number)
            try:
                spec = self._spec.bind[name] if name else _own_binding(node)
                mimic.bindings.append({"element": number, **self._resolve(spec, node)})
            except InputError as error:
                if name:
                    self._problem(f"bind.{name}", str(error))
                else:
                    self._problem("file", f"{mimic.file}: {_mention(node)}: {error}")
                if not mimic.implied:
                    # What the drawing says there must not pass for a live value.
                    mimic.bindings.append({"element": number, "show": "broken"})
        return mimic

    def _problem(self, key: str, message: str) -> None:
        self._mimic.problems.append(Problem(f"{self._key}.{key}", message))

    def _hide_what_is_absent(self, nodes: list[Node]) -> set[int]:
        unseen: set[int] = set()
        for number, node in enumerate(nodes):
            name = node.data.get("needs")
            # A name that the project maps is meant to be there, so a slip in it is reported.
            if name and name not in self._spec.tags and not self._exists(name):
                self._absent.add(name)
                self._mimic.hidden.append(number)
                unseen.update(map(id, node.walk()))
        return unseen

    def _exists(self, name: str) -> bool:
        full, layout = self._layout.spec.name_in(self._spec.prefix, name), self._layout
        return not self._mimic.implied and (full in layout.tags or full in layout.blocks)

    def _by_id(self, nodes: list[Node]) -> dict[int, str]:
        """The key in `bind` of each element that has one. draw.io calls its ids `data-cell-id`."""
        numbers: dict[str, int] = {}
        for number, node in enumerate(nodes):
            for name in filter(None, (node.attributes.get("id"), node.data.get("cell-id"))):
                numbers.setdefault(name, number)
        for name in self._spec.bind:
            if name not in numbers:
                message = unknown("element with the id", name, numbers)
                self._problem(f"bind.{name}", f"{self._spec.file} has {message}")
        return {numbers[name]: name for name in self._spec.bind if name in numbers}

    def _resolve(self, spec: BindingSpec, node: Node) -> dict[str, Any]:
        source = self._source(spec.tag) if spec.tag else {}
        tag = self._layout.tags.get(source.get("tag", ""))
        is_vector = bool(tag and tag.length and "index" not in source)
        is_bool = bool(tag and tag.kind == "bool")
        if spec.show or spec.when:
            show = spec.show or "state"
        elif node.name in ("text", "tspan"):
            show = "value"
        else:
            show = "profile" if is_vector else "state" if is_bool else "value"
        if source and not tag and show not in ("value", "marks"):
            raise InputError(f'only a tag can be shown as a {show}, and "{spec.tag}" is none')
        if is_vector and show in ("state", "flow", "visible", "level") and not spec.when:
            raise InputError(f'"{spec.tag}" is a vector; name one element, like "{spec.tag}[0]"')
        if tag and show in ("level", "profile") and not (spec.range or tag.range):
            raise InputError(f'a {show} needs a scale; give "{spec.tag}" or the binding a range')
        return {
            **source,
            "label": spec.label,
            "show": show,
            # One valve goes by the same words on every screen.
            **({"words": spec.words} if spec.words and not (tag and tag.labels) else {}),
            "range": spec.range or (tag and tag.range),
            "when": self._condition(spec.when) if spec.when else None,
        }

    def _source(self, written: str) -> dict[str, Any]:
        """What a name in the drawing stands for. Every name is resolved here."""
        layout, spec = self._layout, self._spec
        name, index = _without_index(written.strip())
        if self._mimic.implied and name not in spec.tags:
            raise InputError(f'the port "{name}" is not wired')
        name, mapped_index = _without_index(spec.tags.get(name, name))
        name = layout.spec.name_in(spec.prefix, name)
        index = index if mapped_index is None else mapped_index
        if tag := layout.tags.get(name):
            if index is None:
                return {"tag": name}
            if not tag.length:
                raise InputError(f'"{name}" is no vector; remove [{index}]')
            if index >= tag.length:
                raise InputError(f'"{name}" has the elements 0 to {tag.length - 1}, not {index}')
            return {"tag": name, "index": index}
        if name in layout.blocks:
            return {"block": name}
        if member := member_of(name, layout.blocks):
            block, setting = member
            if setting not in (known := layout.blocks[block].first_settings):
                raise InputError(f"{block} has {unknown('setting', setting, known)}")
            return {"block": block, "setting": setting}
        raise InputError(unknown("tag", name, layout.tags))

    def _condition(self, text: str) -> Any:
        """A condition as nested lists, [OPERATOR, OPERAND, …], for a page to evaluate."""
        try:
            return self._term(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, TypeError, ValueError, RecursionError, OverflowError):
            raise InputError(f'cannot read "{text:.80}"; {_CONDITIONS}') from None

    def _term(self, term: ast.expr) -> Any:
        match term:
            case ast.BoolOp(op, values):
                return ["and" if isinstance(op, ast.And) else "or", *map(self._term, values)]
            case ast.UnaryOp(ast.Not(), operand):
                return ["not", self._term(operand)]
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                source = self._term(left)
                if isinstance(right, ast.Constant) and isinstance(right.value, str):
                    return [_COMPARISONS[type(op)], source, self._state(source, right.value)]
                return [_COMPARISONS[type(op)], source, self._term(right)]
            case ast.Name("true" | "false" as word):
                return word == "true"
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self._operand(ast.unparse(term))
        number = ast.literal_eval(term)
        if not isinstance(number, int | float) or abs(number) == float("inf"):
            raise ValueError
        return float(number)

    def _operand(self, name: str) -> Any:
        if name in self._absent:
            return False
        source = self._source(name)
        if "tag" not in source:
            raise InputError(f'a condition reads tags, and "{name}" is none')
        if self._layout.tags[source["tag"]].length and "index" not in source:
            raise InputError(f'"{name}" is a vector; name one element, like "{name}[0]"')
        return source

    def _state(self, source: Any, state: str) -> int:
        states = self._layout.tags[source["tag"]].states if isinstance(source, Mapping) else ()
        if state not in states:
            raise InputError(unknown("state", state, states))
        return states.index(state)


def _without_index(name: str) -> tuple[str, int | None]:
    found = _ELEMENT.fullmatch(name)
    return (found[1], int(found[2])) if found else (name, None)


def _own_binding(node: Node) -> BindingSpec:
    keys: dict[str, Any] = {k: it for k, it in node.data.items() if k in BindingSpec.model_fields}
    if "range" in keys:
        keys["range"] = keys["range"].replace(", ", " ").split()
    if "words" in keys:
        keys["words"] = [word.strip() for word in keys["words"].split(",")]
    try:
        return BindingSpec.model_validate(keys)
    except ValidationError as error:
        key, message = explain(error, BindingSpec)[0]
        if key.startswith(("range", "words")):
            message = 'write it like data-range="0 100" or data-words="Shut, Open"'
        raise InputError(f"data-{key.partition('[')[0]}: {message}" if key else message) from None


def _mention(node: Node) -> str:
    name = node.attributes.get("id") or node.data.get("cell-id")
    return f'<{node.name} id="{name:.80}">' if name else f"<{node.name}>"
