"""The plain description of a project: all that may be known of it without running its code.

The supervisor and the station work from this alone, so a user's block cannot end or hang them. It
holds only built-in types and the schema's own, never a block, its class or its parameters' model.
To tell those processes something new, add a field here and fill it in `layout_of`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic_core import to_jsonable_python

from scanrig.core.actions import Role, actions_of
from scanrig.core.block import Block
from scanrig.core.carry_over import outline
from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Expression
from scanrig.core.names import split
from scanrig.core.operating import settings_of
from scanrig.core.program import Program
from scanrig.core.runner import Runner
from scanrig.core.schema.logic import BlockSpec, Priority
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec

_USUAL_PORTS = {"pv": ("pv", "y"), "sp": ("sp", "setpoint")}
"""The inputs that are the measurement and the setpoint of a block that does not say."""


class SettingLayout(NamedTuple):
    """A parameter or a settable piece of state: what `set BLOCK.NAME` can change."""

    description: str
    role: Literal["operator", "engineer"]
    """The least role that may set it."""
    choices: tuple[Any, ...] = ()


class ActionLayout(NamedTuple):
    """An action of a block: what `act BLOCK.NAME` gives."""

    description: str
    role: Role
    """The least role that may give it."""
    arguments: Mapping[str, Mapping[str, Any]]
    """Those before the first scan. The status has the present ones."""


class BlockLayout(NamedTuple):
    """One block of a project."""

    spec: BlockSpec
    """Its table in the project file, with the tag on each port."""
    code: str
    """Names the code of its class. It changes when a user's file is edited."""
    modes: tuple[str, ...]
    manipulated: tuple[str, ...]
    """The tags that an operator sets while it is in manual."""
    settings: Mapping[str, SettingLayout]
    first_settings: Mapping[str, Any]
    """The mode and the value of each setting before the first scan."""
    actions: Mapping[str, ActionLayout]
    loop_ports: Mapping[str, str]
    """The wired ports that the station shows as "pv" and "sp"."""
    smooths: Mapping[str, str]
    """For each tag that is a filtered copy, the tag that it copies."""
    totals: tuple[str, ...]
    """Its tags that a batch starts from zero."""


class AlarmLayout(NamedTuple):
    """One alarm: declared, a block's, or built in."""

    description: str
    priority: Priority
    signal: str
    """The bool that shows its condition."""
    tags: tuple[str, ...]
    """The project's tags that it is about."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A project's tags, blocks and alarms, with every name resolved. Interlocks are in `spec`."""

    spec: ProjectSpec
    tags: Mapping[str, TagSpec]
    """The project's tags, then the built-in signals, in the order of their slots."""
    slots: Mapping[str, int]
    first_values: Sequence[Any]
    """The value in each slot before the first scan."""
    first_manual: Sequence[str]
    """The tags whose blocks start in manual."""
    blocks: Mapping[str, BlockLayout]
    """In the order in which they run, and then the sequences, whose type is "sequence".

    A sequence's steps, and its parameters with their ranges and units, are in `spec.sequences`.
    """
    alarms: Mapping[str, AlarmLayout]
    outline: dict[str, Any]
    """What is stored beside a snapshot, so that a changed project can take it up."""

    def slot(self, name: str) -> int:
        """A tag's place in a sample, or `InputError`."""
        if name not in self.slots:
            raise InputError(unknown("tag", name, self.slots))
        return self.slots[name]


def layout_of(program: Program) -> Layout:
    """Describe a program that has not scanned yet."""
    image = program.image
    return Layout(
        spec=program.project,
        tags=dict(image.tags),
        slots={name: slot for slot, name in enumerate(image.names)},
        first_values=image.values.copy(),
        first_manual=[image.names[slot] for slot in sorted(image.manual)],
        blocks={name: _block(runner) for name, runner in program.runners.items()},
        alarms={
            name: AlarmLayout(it.description, it.priority, it.signal, _watched(program, name))
            for name, it in program.alarms.by_name.items()
        },
        outline=outline(program),
    )


def _block(runner: Runner) -> BlockLayout:
    block, outputs = runner.block, runner.spec.outputs
    return BlockLayout(
        spec=runner.spec,
        code=type(block).__module__,
        modes=tuple(map(str, block.modes)),
        manipulated=tuple(tag for port, tag in outputs.items() if block.members[port].manipulated),
        settings=_settings(type(block)),  # type: ignore[arg-type]  # a class is hashable
        first_settings=settings_of(runner),
        actions={
            key: ActionLayout(it.description, it.role, it.status(block)["arguments"])
            for key, it in actions_of(block).items()
        },
        loop_ports=_loop_ports(runner),
        totals=tuple(tag for port, tag in outputs.items() if block.members[port].zeroed_by),
        smooths={
            tag: runner.spec.input_tags[source]
            for port, tag in outputs.items()
            if (source := block.members[port].smooths) and source in runner.spec.input_tags
        },
    )


def _loop_ports(runner: Runner) -> dict[str, str]:
    spec, ports = runner.spec, {}
    for part, names in _USUAL_PORTS.items():
        if usual := next((name for name in names if name in spec.inputs), None):
            ports[part] = usual
    for port, member in runner.block.members.items():
        if member.shown_as and (port in spec.inputs or port in spec.outputs):
            ports[member.shown_as] = port
    return ports


@cache
def _settings(cls: type[Block]) -> dict[str, SettingLayout]:
    """All blocks of one class share the result."""
    settings = {
        key: SettingLayout(" ".join(member.description.split()), "operator")
        for key, member in cls.members.items()
        if member.settable
    }
    for key, field in cls.params_model.model_fields.items():
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        description = " ".join((field.description or "").split())
        plain_choices = tuple(to_jsonable_python(choices, fallback=str))
        settings[field.alias or key] = SettingLayout(description, "engineer", plain_choices)
    return settings


def _watched(program: Program, alarm: str) -> tuple[str, ...]:
    project = program.project
    owner, kind = split(alarm)
    if alarm in project.alarms:
        names = list(Expression(project.alarms[alarm].when, program.image.symbols).reads)
    elif kind == "tripped" and owner in program.interlocks:
        names = list(program.interlocks[owner].reads)
    else:
        names = [owner] if kind == "bad" else []
    return tuple(name for name in names if name in project.tags)
