"""What a block or plant may remember, and how that becomes data that JSON holds exactly.

Snapshots are taken by the wall clock, so they must neither raise nor change anything: `encode`
takes any object. It is the scan that fails a block whose state is unfit, with `StateCheck`, and so
a replay fails it at the same instant. An object that JSON cannot hold, such as a set, fails
nothing: it is left out of snapshots, as an attribute that is not declared would be.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import Enum
from itertools import chain
from typing import Any

import numpy as np

MAX_DEPTH = 32
"""Of lists and tables within each other. It also ends the walk through one that holds itself."""
CHECK_INTERVAL = 1.0
"""Seconds of scan time between two checks of a block's state. One in every scan would make a PID
block a third slower, and outputs are checked in every scan anyway."""

_PLAIN = frozenset((float, bool, int, str, type(None)))
SHALLOW = _PLAIN - {int}
"""The types that `encode` gives back as they are. To test for them is quicker than to call it."""
_NUMBERS = frozenset((float, bool))
_TEXT, _LISTS = frozenset((str,)), frozenset((list,))
_MAX_BITS = 4096
"""Python refuses to write a much longer integer as text."""
_TOO_DEEP = f"lists or tables nested deeper than {MAX_DEPTH}"
_MARKS = frozenset(("array", "$table", "$deque", "$complex", "$unstorable"))


@dataclass(frozen=True)
class Unstorable:
    """Stands in a restored state for something that no snapshot can hold."""

    what: str


def encode(item: Any) -> Any:
    """A copy of a piece of state that JSON can hold, and that shares nothing with it."""
    if type(item) in SHALLOW:
        return item
    try:
        return _encode(item, MAX_DEPTH)
    except RecursionError:
        return {"$unstorable": _TOO_DEEP}


def encode_attributes(owner: object, names: Iterable[str]) -> dict[str, Any]:
    """Each of these attributes, encoded, by name. One that is missing counts as None."""
    encoded = {}
    for name in names:
        item = getattr(owner, name, None)
        encoded[name] = item if type(item) in SHALLOW else encode(item)
    return encoded


def _encode(item: Any, room: int) -> Any:
    if type(item) in SHALLOW:
        return item
    if not room:
        raise RecursionError
    if what := _foreign(item):
        return {"$unstorable": what}
    room -= 1
    if isinstance(item, np.ndarray):
        numbers = item.tolist()
        is_complex = item.dtype.kind == "c"
        return {
            "array": _encode(numbers, room) if is_complex else numbers,
            "dtype": item.dtype.name,
        }
    if isinstance(item, list | tuple):
        return [one if type(one) in SHALLOW else _encode(one, room) for one in item]
    if isinstance(item, deque):
        return {"$deque": _encode(list(item), room + 1), "maxlen": item.maxlen}
    if isinstance(item, dict):
        if all(type(key) is str for key in item) and _MARKS.isdisjoint(item):
            return {key: _encode(value, room) for key, value in item.items()}
        # JSON would turn these keys into text, or `decode` would take the table for a mark.
        return {"$table": [[_encode(k, room), _encode(v, room)] for k, v in item.items()]}
    if isinstance(item, np.generic):
        return _encode(item.item(), room)
    if isinstance(item, complex):
        return {"$complex": [item.real, item.imag]}
    if isinstance(item, Enum):
        return _encode(item.value, room)
    return next(kind(item) for kind in (int, float, str) if isinstance(item, kind))


def decode(item: Any) -> Any:
    """The inverse of `encode`, but that a tuple comes back as a list."""
    if type(item) in _PLAIN:
        return item
    if isinstance(item, list):
        return [decode(inner) for inner in item]
    match item:
        case {"array": numbers, "dtype": dtype}:
            return np.array(decode(numbers) if "complex" in dtype else numbers, dtype=dtype)
        case {"$table": pairs}:
            return {key: decode(value) for key, value in pairs}
        case {"$deque": members, "maxlen": maxlen}:
            return deque(decode(members), maxlen)
        case {"$complex": [real, imaginary]}:
            return complex(real, imaginary)
        case {"$unstorable": what}:
            return Unstorable(what)
        case dict():
            return {key: decode(value) for key, value in item.items()}
    return item


def is_whole(encoded: Any) -> bool:
    """Whether nothing was left out of a piece of state when it was encoded."""
    if isinstance(encoded, dict):
        return "$unstorable" not in encoded and (
            "array" in encoded or is_whole([*encoded.values()])
        )
    is_flat = not isinstance(encoded, list) or _PLAIN.issuperset(map(type, encoded))
    return is_flat or all(map(is_whole, encoded))


def flaw(item: Any, is_unfit: Callable[[Any], Any] | None = np.isnan) -> str | None:
    """Say what in a piece of state is not fit to go on with, like "a complex number", or give None.

    `is_unfit` picks out the floats that count as "NaN". It is given arrays too.
    """
    try:
        return _flaw(item, is_unfit, MAX_DEPTH)
    except RecursionError:
        return _TOO_DEEP


def _flaw(item: Any, is_unfit: Callable[[Any], Any] | None, room: int) -> str | None:
    if (type(item) is float and math.isfinite(item)) or (type(item) is list and not item):
        return None
    if not room and type(item) not in SHALLOW:
        raise RecursionError
    if _foreign(item):
        return None
    if isinstance(item, np.ndarray | np.generic | float | complex):
        kind = np.asarray(item).dtype.kind
        if kind == "c":
            return "a complex number"
        return "NaN" if kind == "f" and is_unfit and is_unfit(item).any() else None
    if isinstance(item, list | tuple | deque | dict):
        members = item.values() if isinstance(item, dict) else item
        if _are_finite(members):
            return None
        return next(filter(None, (_flaw(one, is_unfit, room - 1) for one in members)), None)
    return None


def _are_finite(members: Collection[Any]) -> bool:
    """Whether these are all finite floats or bools. It judges them without a Python loop."""
    return _NUMBERS.issuperset(map(type, members)) and math.isfinite(sum(members))


def _is_plainly_fit(item: list[Any] | dict[Any, Any]) -> bool:
    """A quick test for the usual containers: of finite numbers, or of rows of them."""
    if isinstance(item, dict):
        return _TEXT.issuperset(map(type, item)) and _is_plainly_fit([*item.values()])
    is_rows = _LISTS.issuperset(map(type, item))
    return _are_finite([*chain.from_iterable(item)] if is_rows else item)


def _foreign(item: Any) -> str | None:
    """What an object is, if no snapshot can hold it. Its contents are not looked at."""
    if isinstance(item, np.ndarray | np.generic) and not isinstance(item, str):
        is_storable = item.dtype.kind in "biufc" and item.dtype.char not in "gG"
        return None if is_storable else f"numpy's {item.dtype.name}"
    if isinstance(item, dict):
        is_storable = all(isinstance(k, str | int | float | np.integer | None) for k in item)
        return None if is_storable else "a table whose keys are not all text or numbers"
    if isinstance(item, int):
        return None if item.bit_length() <= _MAX_BITS else f"an integer of over {_MAX_BITS} bits"
    if isinstance(item, Unstorable):
        return item.what
    if item is None or isinstance(item, float | complex | str | list | tuple | deque):
        return None
    return f"an object of the class {type(item).__name__}"


class StateCheck:
    """Finds state that a block must not go on with."""

    def __init__(self, block: object, names: Iterable[str]) -> None:
        """`block` has not run yet, and `names` are its declared state."""
        self._block = block
        self._names = tuple(names)
        self._may_be_nan = {name for name in self._names if flaw(getattr(block, name)) == "NaN"}
        """State that starts as NaN uses it for "no value yet"."""

    def require(self) -> None:
        """Raise ValueError, naming the state, if any of it is unfit."""
        block = self._block
        for name in self._names:
            value = getattr(block, name)
            kind = type(value)
            if kind in _PLAIN and value == value:
                continue
            if (kind is list or kind is dict) and (not value or _is_plainly_fit(value)):
                continue
            if what := flaw(value, None if name in self._may_be_nan else np.isnan):
                raise ValueError(f'state "{name}" holds {what}')
