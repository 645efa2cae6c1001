"""Text for a terminal: users' words stay words, and tables line up."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_NUMBERS_SHOWN = 3


def printable(line: str) -> str:
    """The line without the control characters that a terminal would obey."""
    return "".join(filter(str.isprintable, line))


def aligned(rows: Sequence[Sequence[str]], indent: str = "  ") -> Iterator[str]:
    """The lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield printable(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def told(entry: Mapping[str, Any]) -> Any:
    """What a person is told of a tag or a force: the name of its state, or else its value."""
    return entry.get("state", entry["value"])


def shown(value: Any, most: int = _NUMBERS_SHOWN) -> str:
    """A value in a few characters. Of a vector, the first numbers."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | int):
        return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e10 else f"{value:.6g}"
    if isinstance(value, str | dict):
        return str(value)
    return " ".join(map(shown, value[:most])) + (" …" if len(value) > most else "")
