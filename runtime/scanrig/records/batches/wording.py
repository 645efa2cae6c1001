"""A batch's values and times, as the report and the command line write them."""

from collections.abc import Mapping
from typing import Any

from scanrig.core.durations import format_duration, parse_duration


def value_text(value: Any) -> str:
    """Any value that JSON holds, without quotes or brackets where it can do without."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {value_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    return "none" if value is None else str(value)


def parameter_value(value: Any, argument: Mapping[str, Any]) -> str:
    """A parameter's value with its unit. `argument` is as in the status."""
    if value is not None and argument["kind"] == "duration":
        rounded = format_duration(value)
        return rounded if parse_duration(rounded) == value else f"{value:.10g}s"
    return f"{value_text(value)} {argument['unit'] if value is not None else ''}".rstrip()


def age_text(seconds: float) -> str:
    """Hours, minutes and seconds, like 27:05:09."""
    minutes, second = divmod(round(max(seconds, 0.0)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
