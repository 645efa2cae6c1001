"""What blocks and plants share: declared members, parameters, and state that can be stored."""

import copy
import inspect
import typing
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scanrig.core.declarations import Member
from scanrig.core.schema.table import Table
from scanrig.core.schema.tags import Kind
from scanrig.core.state import decode, encode_attributes, flaw, is_whole
from scanrig.core.values import Value

_ALWAYS_CALLED = ("configure", "reset", "step")
"""Nothing can run with a member of one of these names. One that hides another method may."""


class Parameters(Table):
    """The parameters of a block or plant: a pydantic model. Name it in `params: MyParameters`."""


class Wire(NamedTuple):
    """The tag, or the constant, on a port."""

    tag: str
    """Empty for a constant."""
    length: int | None = None
    range: tuple[float, float] | None = None
    computed: bool = False
    """A block writes it."""
    states: tuple[str, ...] = ()
    """The names of its states. An input gets the index; an output may give either."""
    constant: Value | None = None
    """The value of an input that has a constant on it, not a tag."""


class Component:
    """Ports and state are plain attributes; `members` lists their declarations."""

    members: ClassVar[Mapping[str, Member]] = {}
    params_model: ClassVar[type[Parameters]] = Parameters
    _remembered: ClassVar[tuple[str, ...]] = ()

    params: Parameters

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls)
        members = dict(cls.members)
        for name, member in list(vars(cls).items()):
            if isinstance(member, Member):
                members[name] = replace(member, kind=_kind_of(hints.get(name, float)))
                # With no class attribute in the way, CPython reads the instance's fastest.
                delattr(cls, name)
                if name in _ALWAYS_CALLED and inspect.isfunction(getattr(cls, name, None)):
                    raise TypeError(
                        f'{cls.__name__}: the name "{name}" is taken by a method; '
                        f'rename this {member.role}, say to "{name}_{member.role}"'
                    )
        cls.members = members
        cls.params_model = hints["params"]
        cls._remembered = tuple(name for name, m in members.items() if m.role != "input")

    def __init__(
        self,
        params: Parameters,
        period: float = 1.0,
        wired: Mapping[str, Wire] = MappingProxyType({}),
    ) -> None:
        """`period` is the usual time between steps, in s; `wired` holds the wired ports."""
        self.params = params
        self.period = period
        self.wired = wired
        for name, member in self.members.items():
            setattr(self, name, self._first_value(name, member))
        self.configure()
        self.reset()

    def configure(self) -> None:
        """Derive constants from `params`. Called at load and after every change of them.

        Raise ValueError, with the reason, for settings that cannot work.
        """

    def reset(self) -> None:
        """Set the state that depends on `params`, once, before the first step."""

    @classmethod
    def declared(cls, role: str) -> dict[str, Member]:
        """The members that have one role, such as "input"."""
        return {name: member for name, member in cls.members.items() if member.role == role}

    def snapshot(self) -> dict[str, Any]:
        """Outputs, state and alarms, as data that JSON holds exactly."""
        return encode_attributes(self, self._remembered)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot. A member that it lacks, wholly or in part, keeps its value."""
        for name in self._remembered:
            if name not in snapshot or not is_whole(snapshot[name]):
                continue
            value = decode(snapshot[name])
            if type(value) is dict and isinstance(before := getattr(self, name, None), dict):
                # A defaultdict or a Counter stays one.
                table, value = value, copy.copy(before)
                value.clear()
                value.update(table)
            setattr(self, name, value)

    def is_finite(self) -> bool:
        """Whether outputs and state are free of NaN, infinity and complex numbers."""
        return not any(flaw(getattr(self, name, None), _not_finite) for name in self._remembered)

    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array in the state. State only carries over between equal shapes."""
        found = {name: getattr(self, name) for name in self._remembered}
        return {name: item.shape for name, item in found.items() if isinstance(item, np.ndarray)}

    def _first_value(self, name: str, member: Member) -> Any:
        wire = self.wired.get(name)
        if wire and wire.constant is not None:
            return wire.constant
        if member.role != "output" and not member.required:
            return copy.deepcopy(member.default)
        if member.kind == "vector" or (wire and wire.length):
            return np.zeros(wire.length if wire and wire.length else 0)
        return False if member.kind == "bool" else 0.0


def _not_finite(numbers: Any) -> Any:
    return ~np.isfinite(numbers)


def _kind_of(annotation: Any) -> Kind | None:
    """None stands for an annotation that admits several kinds, or none of them."""
    if typing.get_origin(annotation) is np.ndarray or annotation is np.ndarray:
        return "vector"
    if annotation is bool:
        return "bool"
    if annotation in (float, int):
        return "number"
    kinds = {_kind_of(one) for one in typing.get_args(annotation) if one is not type(None)}
    return kinds.pop() if len(kinds) == 1 else None
