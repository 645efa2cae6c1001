"""Lines that fit a pattern, so that a simulation can answer with no more than the project says."""

import re
import warnings
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any

from scanrig.drivers import Value
from scanrig.drivers.ascii.keys import LONGEST_LINE, AsciiTag
from scanrig.drivers.ascii.wording import Number, Wording, number_in, spelt

# RE2 does not show a pattern's parts. Python's parser does, and runs nothing.
_parser: Any = import_module("re._parser")
_LETTERS = "0 Aa" + "".join(map(chr, range(0x21, 0x100)))
_CATEGORIES = {"DIGIT": r"\d", "SPACE": r"\s", "WORD": r"\w"}


def example_of(compiled: Any) -> str | None:
    """A short line that fits a compiled pattern, if one can be made."""
    try:
        with warnings.catch_warnings(action="ignore"):
            parts = _parser.parse(compiled.pattern)
        lines = [_spell(parts, least).strip() for least in (0, 1)]
    except (re.error, RecursionError, OverflowError, StopIteration):
        return None
    return next((line for line in lines if line and compiled.fullmatch(line)), None)


def example_for(wording: Wording, tags: Iterable[AsciiTag]) -> str | None:
    """A line that fits as many of these tags as can be."""
    patterns, lines = [], []
    for tag in tags:
        patterns.append(wording.match(tag))
        lines.append(wording.command(tag.example) if tag.example else example_of(patterns[-1]))
    return max(
        filter(None, lines),
        key=lambda line: sum(bool(it.fullmatch(line)) for it in patterns),
        default=None,
    )


def with_text(compiled: Any, line: str, text: str) -> str:
    """A line with this text for its value. Of several groups, the first takes the sign."""
    if not (found := compiled.fullmatch(line)) or not compiled.groups:
        return line
    texts = [text]
    if compiled.groups > 1:
        texts = ["-" if text[0] == "-" else "+", *[""] * (compiled.groups - 2), text.lstrip("+-")]
    for group in range(compiled.groups, 0, -1):
        start, end = found.span(group)
        if start >= 0:
            line = line[:start] + texts[group - 1] + line[end:]
    return line


def with_value(tag: AsciiTag, compiled: Any, line: str, raw: Value) -> str | None:
    """A line with this value, as exact as the pattern lets it be; None if it has no room for it."""
    for form in _formats(tag):
        changed = with_text(compiled, line, spelt(tag, raw, form))
        if isinstance(held := number_in(tag, compiled, changed), Number) and (
            abs(float(held.value) - float(raw)) <= max(held.step, tag.notation == "hex")
        ):
            return changed
    return None


def _formats(tag: AsciiTag) -> Iterator[str]:
    if tag.notation == "hex":
        yield from (f"0{width}{case}" for width in range(1, 17) for case in "Xx")
        return
    yield ""
    for width in ("", *(f"0{it}" for it in range(2, 13))):
        yield from (f"{sign}{width}.{it}f" for it in range(6, -1, -1) for sign in ("", "+"))
    yield from (f"{sign}.{it}e" for it in range(6, -1, -1) for sign in ("", "+"))


def _spell(parts: Any, least: int) -> str:
    """The first branch of each choice, and each repeat at least `least` times if it may be."""
    text = ""
    for operation, detail in parts:
        match str(operation):
            case "LITERAL":
                text += chr(detail)
            case "ANY":
                text += "0"
            case "NOT_LITERAL":
                text += next(it for it in _LETTERS if ord(it) != detail)
            case "IN":
                text += _member(detail)
            case "BRANCH":
                text += _spell(detail[1][0], least)
            case "SUBPATTERN":
                text += _spell(detail[3], least)
            case "MAX_REPEAT" | "MIN_REPEAT":
                low, high, inner = detail
                text += _spell(inner, least) * min(max(low, least), high, LONGEST_LINE)
        text = text[:LONGEST_LINE]
    return text


def _member(items: Any) -> str:
    def holds(operation: str, detail: Any, letter: str) -> bool:
        if operation == "CATEGORY":
            kind = _CATEGORIES[str(detail).rpartition("_")[2]]
            return bool(re.fullmatch(kind, letter)) != ("NOT" in str(detail))
        low, high = detail if operation == "RANGE" else (detail, detail)
        return operation != "NEGATE" and bool(low <= ord(letter) <= high)

    if str(items[0][0]) == "LITERAL" and chr(items[0][1]).isalpha():
        return chr(items[0][1])
    negated = str(items[0][0]) == "NEGATE"
    return next(
        letter
        for letter in _LETTERS
        if any(holds(str(operation), detail, letter) for operation, detail in items) != negated
    )
