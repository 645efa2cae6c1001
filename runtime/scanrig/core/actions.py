"""Actions: the methods of a block that people, scenarios and sequences may call by name."""

import inspect
import json
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypedDict, TypeVar

from pydantic_core import to_json

from scanrig.core.durations import Duration, parse_duration
from scanrig.core.errors import InputError, unknown
from scanrig.core.schema.tags import TagSpec
from scanrig.core.state import StateCheck

if TYPE_CHECKING:
    from scanrig.core.block import Block

Method = TypeVar("Method", bound=Callable[..., None])
Role: TypeAlias = Literal["viewer", "operator", "engineer"]
ArgumentKind: TypeAlias = Literal["number", "integer", "bool", "duration", "text", "choice"]

LONGEST_TEXT = 1000
_KINDS: dict[Any, ArgumentKind] = {float: "number", int: "integer", bool: "bool", str: "text"}
_MARK = "_scanrig_action"
_ACTIONS = "_scanrig_actions"


@dataclass(frozen=True)
class Argument:
    """One argument of an action.

    In a signature it adds to the type: `litres: Annotated[float, Argument("How much", unit="L")]`.
    The type then gives `kind` and `choices`, and the signature gives `default`.
    """

    description: str = ""
    unit: str = ""
    range: tuple[float, float] | None = None
    """The lowest and highest number that is accepted; for a duration, in seconds. May be `inf`."""
    kind: ArgumentKind = "number"
    choices: tuple[str, ...] = ()
    """The names to choose among. With any, `kind` is "choice"."""
    default: Any = None
    """What the method gets when the argument is left out. With None it must be given."""

    def __post_init__(self) -> None:
        if self.choices:
            object.__setattr__(self, "kind", "choice")
        if self.kind not in (kinds := typing.get_args(ArgumentKind)):
            raise TypeError(unknown("kind of argument", self.kind, kinds))

    def as_json(self) -> dict[str, Any]:
        """The fields by name, in built-in types only."""
        return dict(_plain(vars(self)))

    def accept(self, written: Any) -> Any:
        """Turn what a person wrote into the method's value, or raise ValueError with why not."""
        if self.kind == "choice":
            if not isinstance(written, str) or written not in self.choices:
                raise ValueError(unknown("choice", str(written), self.choices))
            return written
        if self.kind == "text":
            if not isinstance(written, str):
                raise ValueError(f"expected text in quotes, not {written!r:.40}")
            if len(written) > LONGEST_TEXT:
                raise ValueError(f"a text has at most {LONGEST_TEXT} characters")
            return written
        if self.kind == "bool":
            return TagSpec(type="bool").accept(written)
        asked = parse_duration(written) if self.kind == "duration" else written
        number = float(TagSpec().accept(asked))
        if self.range and not self.range[0] <= number <= self.range[1]:
            low, high = self.range
            raise ValueError(f"{number:g} is outside the range {low:g} to {high:g}")
        if self.kind == "integer" and not number.is_integer():
            raise ValueError(f"expected a whole number, not {number:g}")
        return int(number) if self.kind == "integer" else number


class ActionStatus(TypedDict):
    """How an action stands just now."""

    refusal: str | None
    """Why it cannot be given; None if it can."""
    arguments: dict[str, dict[str, Any]]
    """Each with the fields of `Argument`."""


@dataclass(frozen=True)
class Action:
    """An action as its block's class declares it."""

    description: str
    role: Role
    name: str
    method: str
    """The name of the method, which a subclass may override."""
    more_arguments: Callable[[Any], Mapping[str, Argument]] | None
    refusal: Callable[[Any], str | None] | None
    signature: Mapping[str, Argument] = field(default_factory=dict)
    """The arguments that the method's signature declares."""

    def arguments(self, block: "Block") -> dict[str, Argument]:
        """The arguments that it takes just now."""
        return {**self.signature, **(self.more_arguments(block) if self.more_arguments else {})}

    def status(self, block: "Block") -> ActionStatus:
        """Whether it is allowed just now, and with which arguments."""
        try:
            arguments = {name: it.as_json() for name, it in self.arguments(block).items()}
            return {"refusal": self._refusal(block), "arguments": arguments}
        except Exception as error:
            return {"refusal": _failure(error), "arguments": {}}

    def check(self, block: "Block", written: Mapping[str, Any]) -> None:
        """Raise `InputError` for wrong arguments, as far as they are known ahead of the moment."""
        try:
            # An action that is refused just now may take other arguments once it is allowed.
            if not (self.more_arguments and self._refusal(block)):
                accept_all(self.arguments(block), written)
        except Exception as error:
            raise InputError(_failure(error)) from None

    def give(
        self, block: "Block", written: Mapping[str, Any], state_check: StateCheck
    ) -> tuple[Any, Any]:
        """Call the method, and return the state that it changed, as it was and as it is.

        A refusal or a failure raises `InputError`, and leaves the block as it was.
        """
        before = _state_of(block)
        try:
            if refusal := self._refusal(block):
                raise ValueError(refusal)
            getattr(block, self.method)(**accept_all(self.arguments(block), written))
            state_check.require()
            if block.mode != before["mode"] and block.mode not in block.modes:
                raise ValueError(unknown("mode", str(block.mode), block.modes))
        except Exception as error:
            if _changed(before, _state_of(block)):
                block.mode = before.pop("mode")
                block.restore(before)
            raise InputError(_failure(error)) from None
        after = _state_of(block)
        changed = _changed(before, after)
        was = {name: before.get(name) for name in changed}
        return _plain(was), _plain({name: after[name] for name in changed})

    def _refusal(self, block: "Block") -> str | None:
        reason = self.refusal(block) if self.refusal else None
        return str(reason) if reason else None


def action(
    description: str,
    *,
    role: Literal["operator", "engineer"] = "operator",
    name: str | None = None,
    arguments: Callable[[Any], Mapping[str, Argument]] | None = None,
    refusal: Callable[[Any], str | None] | None = None,
) -> Callable[[Method], Method]:
    """Declare a method of a block as the action `BLOCK.NAME`. It runs in a scan, before the steps.

    The method's arguments are typed `float`, `int`, `bool`, `str`, `Duration` or a `Literal` of
    names. It refuses by raising ValueError with the reason; any error undoes what it has changed.

    `role` is the least that may give it. `name` stands in for the method's, where that is taken.
    `arguments(block)` gives arguments that depend on the block's parameters or state, which the
    method takes by name or as `**values`. `refusal(block)` gives the reason why it cannot be given
    just now, or None; pages then disable its button. Neither of the two may change the block.
    """
    if not isinstance(description, str):
        raise TypeError('an action needs a description; write @action("What it does")')
    if role not in ("operator", "engineer"):
        raise TypeError(unknown("role", role, ("operator", "engineer")))

    def mark(method: Method) -> Method:
        called = method.__name__
        setattr(
            method, _MARK, Action(description, role, name or called, called, arguments, refusal)
        )
        return method

    return mark


def actions_of(block: object) -> Mapping[str, Action]:
    """The methods of a block, or of its class, that `@action` marks, by the action's name."""
    return getattr(block, _ACTIONS, {})


def declare_actions(cls: type) -> None:
    """Add those in the body of a class. Raises TypeError for an argument that cannot be given."""
    found = dict(actions_of(cls))
    for method in vars(cls).values():
        if isinstance(marked := getattr(method, _MARK, None), Action):
            found[marked.name] = replace(marked, signature=_signature(method, marked))
    setattr(cls, _ACTIONS, found)


def accept_all(arguments: Mapping[str, Argument], written: Mapping[str, Any]) -> dict[str, Any]:
    """A checked value for every argument, or ValueError."""
    for name in written:
        if name not in arguments:
            raise ValueError(
                unknown("argument", name, arguments) if arguments else "it takes no arguments"
            )
    values = {}
    for name, argument in arguments.items():
        if name not in written and argument.default is None:
            raise ValueError(f'the argument "{name}" is missing')
        try:
            values[name] = argument.accept(written.get(name, argument.default))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return values


def _signature(method: Callable[..., None], marked: Action) -> dict[str, Argument]:
    hints = typing.get_type_hints(method, include_extras=True)
    found = {}
    for name, given in list(inspect.signature(method).parameters.items())[1:]:
        if marked.more_arguments and (given.kind is given.VAR_KEYWORD or name not in hints):
            continue
        by_name = given.kind in (given.POSITIONAL_OR_KEYWORD, given.KEYWORD_ONLY)
        argument = _typed(hints.get(name)) if by_name else None
        if argument is None or given.default is None:
            raise TypeError(
                f'{method.__qualname__}: the argument "{name}" needs one of the types float, int, '
                "bool, str, Duration or a Literal of names, and cannot default to None"
            )
        try:
            default = None if given.default is given.empty else argument.accept(given.default)
        except ValueError as error:
            raise TypeError(f'{method.__qualname__}: the default of "{name}": {error}') from None
        found[name] = replace(argument, default=default)
    return found


def _typed(hint: Any) -> Argument | None:
    """The argument that an annotation stands for, if it is of a type that people can enter."""
    plain, *extras = typing.get_args(hint) if typing.get_origin(hint) is Annotated else (hint,)
    argument = next((extra for extra in extras if isinstance(extra, Argument)), Argument())
    if typing.get_args(Duration)[1] in extras:
        return replace(argument, kind="duration")
    names = typing.get_args(plain)
    if typing.get_origin(plain) is Literal and all(isinstance(name, str) for name in names):
        return replace(argument, choices=names)
    return replace(argument, kind=_KINDS[plain]) if plain in _KINDS else None


def _plain(item: Any) -> Any:
    """Other processes read this. They cannot import a class of the user's, nor send on a NaN."""
    return json.loads(to_json(item, inf_nan_mode="null", fallback=str))


def _state_of(block: "Block") -> dict[str, Any]:
    return block.snapshot() | {"mode": block.mode}


def _changed(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    """A NaN that stays one is no change, though it equals nothing."""
    pairs = ((name, before.get(name), value) for name, value in after.items())
    return [name for name, old, new in pairs if old != new and repr(old) != repr(new)]


def _failure(error: Exception) -> str:
    """A ValueError is a refusal and speaks for itself; any other error is the block's fault."""
    return str(error) if type(error) is ValueError else f"failed: {type(error).__name__}: {error}"
