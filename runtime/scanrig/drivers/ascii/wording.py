"""The text on the line: commands from values, and values from replies. Nothing here does I/O.

A user's patterns run on RE2, whose time is linear in the line's length whatever the pattern.
"""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import re2

from scanrig.drivers import CLAMPED, GOOD, Quality, Value, bad, fit
from scanrig.drivers.ascii.keys import AsciiDevice, AsciiTag

ADDRESS, WATCHDOG = "{address}", "{watchdog}"
PLACE = re.compile(r"\{(?::([^{}]*))?\}")
"""Where a value goes in `send`. Any other brace is the instrument's own."""

_FORMAT = re.compile(r"[+ ]?\d{0,2}(\.\d)?[fe]|[+ ]?\d{0,2}[dxX]")
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.([0-9]*))?|\.([0-9]+))(?:[eE]([-+]?[0-9]{1,2}))?")
_HEX = re.compile(r"[0-9A-Fa-f]{1,16}")
_A_NUMBER = r"([-+]? *[0-9.,]+(?:[eE][-+]?[0-9]+)?)"
_LONGEST_QUOTE = 80


class Number(NamedTuple):
    """A value as it was written."""

    value: Value
    step: float = 0.0
    """What its last digit is worth."""


@lru_cache(maxsize=1024)
def pattern(source: str, address: str = "", watchdog: float | None = None) -> Any:
    """A user's pattern, compiled. Raises ValueError."""
    options = re2.Options()
    options.log_errors, options.max_mem = False, 1 << 19
    source = source.replace(ADDRESS, re2.escape(address)).replace(WATCHDOG, f"{watchdog or 0:.0f}")
    try:
        return re2.compile(source, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if type(error.args[0]) is bytes else error
        raise ValueError(f"not a pattern that RE2 can run: {cause}") from None


def quoted(line: str) -> str:
    """An instrument's line, short and printable, for a reason."""
    shown = "".join(it if it.isprintable() else f"\\x{ord(it):02x}" for it in line[:_LONGEST_QUOTE])
    return f'"{shown}{"…" * (len(line) > _LONGEST_QUOTE)}"'


class Wording:
    """The commands and patterns of one device, with its address filled in."""

    def __init__(self, device: AsciiDevice) -> None:
        self.device = device

    def command(self, text: str) -> str:
        """A command as it goes on the line, without its terminator."""
        seconds = f"{self.device.watchdog or 0:.0f}"
        return text.replace(ADDRESS, self.device.address).replace(WATCHDOG, seconds)

    def pattern(self, source: str) -> Any:
        """A pattern, compiled. Raises ValueError."""
        return pattern(source, self.device.address, self.device.watchdog)

    def match(self, tag: AsciiTag) -> Any:
        """The pattern of the line that holds a tag's value."""
        if tag.match is not None:
            return self.pattern(tag.match)
        if tag.words:
            return self.pattern(f"({'|'.join(map(re2.escape, tag.words))})")
        return self.pattern("([0-9A-Fa-f]+)" if tag.notation == "hex" else _A_NUMBER)

    def failure(self, line: str, own: Mapping[str, str] = {}) -> str:
        """Why a line reports a failure, in the instrument's words; or "" if it does not."""
        for source, meaning in (*own.items(), *self.device.failures.items()):
            if self.pattern(source).fullmatch(line):
                return f"the instrument says {quoted(line)}" + (f": {meaning}" if meaning else "")
        return ""

    def concerns(self, tag: AsciiTag, line: str) -> bool:
        """Whether a line could hold a tag's value, or the failure to give it."""
        return bool(self.match(tag).fullmatch(line) or self.failure(line, tag.failures))

    def value(self, tag: AsciiTag, line: str) -> tuple[Value, Quality]:
        """An input's raw value in a line."""
        if reason := self.failure(line, tag.failures):
            return tag.first_value(), bad(reason)
        if number := number_in(tag, self.match(tag), line):
            return number.value, GOOD
        return tag.first_value(), bad(f"no value in the reply {quoted(line)}")

    def order(self, tag: AsciiTag, value: Value) -> tuple[str, Value, str]:
        """The command that writes a raw value, the value as rounded, and why it was clamped."""
        if isinstance(tag.send, tuple):
            return self.command(tag.send[int(value)]), value, ""
        template, clamped = self.command(tag.send or ""), ""
        if not (place := PLACE.search(template)):
            return template, value, ""
        if tag.kind == "number" and "int" in (tag.type or ""):
            value, was_beyond = fit(tag.type or "", float(value))
            clamped = f"{CLAMPED} to the limit of type {tag.type}" if was_beyond else ""
        text = spelt(tag, value, place[1] or "")
        sent = parse(tag, text)
        command = template[: place.start()] + text + template[place.end() :]
        return command, sent.value if sent else value, clamped


def check_format(tag: AsciiTag, form: str) -> str:
    """What is wrong with the format of a value in `send`, or ""."""
    if form and not _FORMAT.fullmatch(form):
        return f'"{{:{form}}}" is no format; write it like {{}}, {{:.1f}}, {{:04d}} or {{:04X}}'
    if form.endswith(("x", "X")) != (tag.notation == "hex"):
        return 'notation = "hex" and a format like {:04X} go together'
    if tag.notation == "hex" and tag.kind == "number" and "int" not in (tag.type or ""):
        return 'a hexadecimal value needs its size; add a type, such as type = "int16"'
    return ""


def spelt(tag: AsciiTag, value: Value, form: str) -> str:
    """A raw value as text, in a format that has passed `check_format`."""
    if tag.words:
        return tag.words[int(value)]
    number = float(value)
    if tag.notation == "hex":
        return format(round(number) % (1 << _bits(tag)), form or "X")
    if form.endswith("d"):
        return format(round(number), form)
    # Few instruments read an exponent, and "-0.0" is a negative number to some.
    text = format(number, form) if form else f"{number:.6f}".rstrip("0").rstrip(".")
    if float(text) == 0:
        text = format(0.0, form) if form else "0"
    return text.replace(".", ",") if tag.notation == "decimal_comma" else text


def number_in(tag: AsciiTag, compiled: Any, line: str) -> Number | None:
    """The value in a line. Several groups are joined, as for a sign apart from its digits."""
    found = compiled.fullmatch(line)
    return parse(tag, "".join(it or "" for it in found.groups())) if found else None


def parse(tag: AsciiTag, text: str) -> Number | None:
    """The raw value that a text stands for, if any."""
    text, step = text.strip(), 0.0
    if tag.words:
        if text not in tag.words:
            return None
        number = float(tag.words.index(text))
    elif tag.notation == "hex":
        if not _HEX.fullmatch(text) or (whole := int(text, 16)) >> _bits(tag):
            return None
        is_negative = (tag.type or "").startswith("int") and whole >> (_bits(tag) - 1)
        number = float(whole - (1 << _bits(tag)) if is_negative else whole)
    else:
        if text[:1] in ("+", "-"):
            text = text[0] + text[1:].lstrip()
        if tag.notation == "decimal_comma":
            # A point there would part thousands, so it must not pass for a decimal point.
            text = text.translate(str.maketrans(",.", ".,"))
        if not (found := _DECIMAL.fullmatch(text)) or not math.isfinite(number := float(text)):
            return None
        step = 10.0 ** (int(found[3] or 0) - len(found[1] or found[2] or ""))
    if tag.kind == "bool":
        return Number(bool(number)) if number in (0, 1) else None
    return Number(number, step)


def agrees(tag: AsciiTag, sent: Value, held: Number) -> bool:
    """Whether an instrument holds what it was sent, but for its own rounding."""
    allowed = held.step / 2 + tag.tolerance
    return abs(float(sent) - float(held.value)) <= allowed + 1e-9 * abs(float(sent))


def _bits(tag: AsciiTag) -> int:
    return int(tag.type.rpartition("int")[2]) if tag.type and "int" in tag.type else 64
