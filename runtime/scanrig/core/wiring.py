"""Build a block or a plant from its table in the project file, checking every port."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
from pydantic import ValidationError

from scanrig.core.block import Block
from scanrig.core.component import Component, Parameters, Wire
from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.names import split
from scanrig.core.plant import Plant
from scanrig.core.schema.logic import BlockSpec, Wiring
from scanrig.core.schema.table import explain
from scanrig.core.schema.tags import TagSpec, Written

if TYPE_CHECKING:
    from scanrig.core.schema.project import ProjectSpec

Built = TypeVar("Built", bound=Component)


class Catalog(Protocol):
    """Finds classes by type name, or raises `InputError`."""

    folder: Path
    """The project's folder. Validators of parameters find it as `info.context.folder`."""

    def within(self, folder: str) -> "Catalog": ...

    def block(self, name: str) -> type[Block]: ...

    def plant(self, name: str) -> type[Plant]: ...


def build(
    cls: type[Built],
    wiring: Wiring,
    key: str,
    period: float,
    tags: Mapping[str, TagSpec],
    computed: Collection[str],
    catalog: Catalog,
) -> Built:
    """An instance in its initial state, or `ProblemsError`."""
    if problems := list(_check_ports(cls, wiring, key, tags)):
        raise ProblemsError(*problems)
    wired = {
        port: Wire(it, tags[it].length, tags[it].range, it in computed, tags[it].states)
        if isinstance(it, str)
        else _constant(it)
        for port, it in {**wiring.inputs, **wiring.outputs}.items()
    }
    params = validate(cls, wiring.params, f"{key}.params", catalog.within(wiring.folder))
    try:
        component = cls(params, period, wired)
    except Exception as error:
        raise ProblemsError(Problem(f"{key}.params", describe(error))) from error
    for port, tag in wiring.outputs.items():
        length = np.size(getattr(component, port))
        if tags[tag].length not in (None, length):
            message = f'gives {length} numbers; set length = {length} on tag "{tag}"'
            raise ProblemsError(Problem(f"{key}.outputs.{port}", message))
    return component


def with_named_inputs(project: "ProjectSpec", catalog: Catalog) -> dict[str, BlockSpec]:
    """The blocks, with an input for each tag that their parameters name, or `ProblemsError`.

    In a unit the port has the template's name for the tag, so parameters are never rewritten.
    """
    changed, tags, problems = dict(project.blocks), project.tags, []
    for name, spec in project.blocks.items():
        ports = [it for it in _named_by(name, spec, catalog) if it not in spec.inputs]
        named = {port: project.name_in(split(name)[0], port) for port in ports}
        for port, tag in named.items():
            # Built-in signals have a dot, and do not all exist yet. `build` checks those.
            if tag not in tags and not split(port)[0]:
                message = unknown("tag or input", tag, [*tags, *spec.inputs])
                if any(port in other.states for other in tags.values()):
                    message = f'no tag or input "{port}"; the name of a state goes in quotes'
                problems.append(Problem(f"blocks.{name}.params", message))
        if named:
            inputs = {**spec.inputs, **named}
            changed[name] = spec.model_copy(update={"inputs": inputs})
    if problems:
        raise ProblemsError(*problems)
    return changed


def validate(
    cls: type[Component], params: Mapping[str, Any], key: str, catalog: Catalog
) -> Parameters:
    """Checked parameters, or `ProblemsError`."""
    try:
        return cls.params_model.model_validate(params, context=catalog)
    except ValidationError as error:
        raise ProblemsError(*explain(error, cls.params_model, key)) from None


def retune(component: Component, params: Parameters) -> None:
    """Change the parameters of a running component, or raise ValueError and change nothing."""
    try:
        # A trial instance keeps a refusal halfway through `configure` away from the real one.
        trial = type(component)(params, component.period, component.wired)
        before = type(component)(component.params, component.period, component.wired)
    except Exception as error:
        raise ValueError(describe(error)) from error
    if trial.array_shapes() != before.array_shapes():
        raise ValueError("this changes the size of the state; change it in the project file")
    component.params = params
    component.configure()


def describe(error: Exception) -> str:
    """A ValueError is a refusal and speaks for itself; any other error needs its type."""
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def _named_by(name: str, spec: BlockSpec, catalog: Catalog) -> list[str]:
    """A wrong type or parameter names nothing. Building the block meets it again, and says so."""
    try:
        cls = catalog.block(spec.type)
        if not cls.open_inputs:
            return []
        params = validate(cls, spec.params, "", catalog.within(spec.folder))
    except InputError:
        return []
    try:
        return list(cls.named_inputs(params))
    except Exception as error:
        raise ProblemsError(Problem(f"blocks.{name}.params", describe(error))) from error


def _constant(written: float | bool | list[float]) -> Wire:
    if not isinstance(written, list):
        return Wire("", constant=written)
    vector = np.array(written, dtype=float)
    vector.flags.writeable = False
    return Wire("", len(vector), constant=vector)


def _check_ports(
    cls: type[Component], wiring: Wiring, key: str, tags: Mapping[str, TagSpec]
) -> Iterator[Problem]:
    sides: dict[str, Mapping[str, Written]] = {"input": wiring.inputs, "output": wiring.outputs}
    for role, wired in sides.items():
        declared = cls.declared(role)
        is_open = issubclass(cls, Block) and getattr(cls, f"open_{role}s")
        for port, tag in wired.items():
            where, member = f"{key}.{role}s.{port}", declared.get(port)
            if member is None and not is_open:
                yield Problem(where, unknown(f"{role} port", port, declared))
            elif member is None and port in cls.members:
                fix_name = f'rename the {role}, as in {role}s = {{ x = "{tag}" }}'
                yield Problem(where, f'"{port}" is taken by the block itself; {fix_name}')
            elif not isinstance(tag, str):
                kind = {bool: "bool", list: "vector"}.get(type(tag), "number")
                if member and member.kind not in (None, kind):
                    like = {"bool": "true", "vector": "[1, 2, 3]"}.get(member.kind or "", "7.0")
                    yield Problem(
                        where, f"the port is a {member.kind}; give a constant like {like}"
                    )
            elif tag not in tags:
                yield Problem(where, unknown("tag", tag, tags))
            elif member is None and role == "output" and tags[tag].kind != "number":
                yield Problem(where, f'the port is a number, but "{tag}" is a {tags[tag].kind}')
            elif member and member.kind not in (None, tags[tag].kind):
                fix = {"bool": 'type = "bool"', "vector": "a length", "number": "a number type"}
                yield Problem(
                    where,
                    f'the port is a {member.kind}, but "{tag}" is a {tags[tag].kind}; '
                    f"wire another tag, or give this one {fix[member.kind or 'number']}",
                )
        if wired.keys() <= declared.keys() or is_open:
            for port, member in declared.items():
                if member.required and port not in wired:
                    message = f'the port "{port}" is not wired; add {port} = "TAG"'
                    yield Problem(f"{key}.{role}s", message)
