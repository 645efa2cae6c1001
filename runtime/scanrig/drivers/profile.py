"""Instrument profiles: a model's line settings, device keys and named points, as a TOML file.

Nothing here knows a protocol. A driver takes profiles by basing its `Device` and `Tag` on
`ProfiledDevice` and `ProfiledTag`. The shipped files lie in profiles/.
"""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from pydantic import Field, ValidationError

from scanrig.core.errors import InputError, Problem, unknown
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.table import Table, explain, format_version
from scanrig.core.schema.tags import TagSpec
from scanrig.files.text import read_text

SHIPPED = Path(__file__).with_name("profiles")
# The parser's need of memory grows with the square of a key's length.
_MOST_BYTES, _LONGEST_LINE = 1 << 18, 1000
_DIRECTIONS = ("input", "output")
# Only a project can say where a device is, and what is safe.
_PROJECTS_OWN = {"url", "driver", "folder", "profile", "point", "safe", *_DIRECTIONS}


class ProfiledDevice(DeviceSpec):
    """The keys of a device whose driver takes profiles."""

    profile: str | None = None
    """The instrument's model: a shipped profile, or a file of your own that ends in ".toml"."""


class ProfiledTag(TagSpec):
    """The keys of a tag whose driver takes profiles."""

    point: str | None = None
    """A point of the device's profile, which fills in the keys that the tag leaves out."""


class InstrumentProfile(Table):
    """A profile's file."""

    format: Annotated[int, format_version(1)]
    driver: str
    """The scheme of the URLs that it is for, without any "+" part."""
    description: str = ""
    tried: bool = False
    """It has been tried on the real instrument."""
    line: dict[str, str | int] = Field(default_factory=dict)
    """The settings of a serial port, for those that the device's URL leaves out."""
    device: dict[str, Any] = Field(default_factory=dict)
    """Keys of the device."""
    points: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Keys of a tag, by point. Those in a point's table `input` or `output` are for such a tag."""


def apply_profile(
    name: str,
    device: dict[str, Any],
    tags: Mapping[str, dict[str, Any]],
    folder: Path,
    models: tuple[type[DeviceSpec], type[TagSpec]],
) -> Iterator[Problem]:
    """Replace `profile` and each `point` by the keys that they stand for. Written keys win.

    The first four arguments are those of `Driver.complete`, and `models` its `Device` and `Tag`.
    The result needs the profile no more, so a recording replays after the file has changed.
    """
    points = {key: it for key, tag in tags.items() if (it := tag.pop("point", None)) is not None}
    if (chosen := device.pop("profile", None)) is None:
        for key in points:
            yield Problem(f"tags.{key}.point", f'the device "{name}" has no profile; give it one')
        return
    try:
        profile = _read(str(chosen), folder, str(device.get("url", "")), models)
    except InputError as error:
        yield Problem(f"devices.{name}.profile", str(error))
        return
    _fill(device, profile.device)
    device["url"] = _with_line(str(device.get("url", "")), profile.line)
    for key, wanted in points.items():
        direction = "output" if tags[key].get("output") else "input"
        if (point := profile.points.get(str(wanted))) is None:
            yield Problem(f"tags.{key}.point", unknown("point", str(wanted), profile.points))
        elif direction not in point and point.keys() & _DIRECTIONS:
            yield Problem(f"tags.{key}.point", f'"{wanted}" of {chosen} cannot be an {direction}')
        else:
            _fill(tags[key], _keys_of(point, direction))


def _read(
    chosen: str, folder: Path, url: str, models: tuple[type[DeviceSpec], type[TagSpec]]
) -> InstrumentProfile:
    path = folder / chosen
    if path.suffix.lower() != ".toml":
        shipped = {it.stem: it for it in sorted(SHIPPED.glob("*.toml"))}
        if chosen not in shipped:
            missing = unknown("shipped profile", chosen, shipped)
            raise InputError(f'{missing} (the name of a file of your own ends in ".toml")')
        path = shipped[chosen]
    try:
        profile = InstrumentProfile.model_validate(_parse(path))
    except ValidationError as error:
        problems = explain(error, InstrumentProfile)
    else:
        scheme = url.partition("://")[0].partition("+")[0].lower()
        if profile.driver != scheme:
            raise InputError(f"{chosen} is for the driver {profile.driver}, not for {scheme}")
        problems = list(_stray_keys(profile, *models))
    if problems:
        raise InputError(f"{chosen}: {problems[0].key}: {problems[0].message}")
    return profile


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, _MOST_BYTES)
    if any(len(line) > _LONGEST_LINE for line in text.split("\n")):
        raise InputError(f"{path}: a line is longer than the limit of {_LONGEST_LINE} characters")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _stray_keys(
    profile: InstrumentProfile, device: type[DeviceSpec], tag: type[TagSpec]
) -> Iterator[Problem]:
    tables = [("device", profile.device, device.key_names())]
    for name, point in profile.points.items():
        for direction in _DIRECTIONS:
            if isinstance(point.get(direction, {}), dict):
                tables.append((f"points.{name}", _keys_of(point, direction), tag.key_names()))
            else:
                yield Problem(f"points.{name}.{direction}", "expected a table of a tag's keys")
    for place, table, known in tables:
        for key in table:
            if key in _PROJECTS_OWN:
                yield Problem(f"{place}.{key}", "belongs in the project; remove it")
            elif key not in known:
                yield Problem(f"{place}.{key}", unknown("key", key, known))


def _keys_of(point: Mapping[str, Any], direction: str) -> dict[str, Any]:
    common = {key: value for key, value in point.items() if key not in _DIRECTIONS}
    return {**common, **point.get(direction, {})}


def _fill(table: dict[str, Any], defaults: Mapping[str, Any]) -> None:
    for key, default in defaults.items():
        written = table.setdefault(key, default)
        if isinstance(written, dict) and isinstance(default, dict):
            table[key] = default | written


def _with_line(url: str, line: Mapping[str, str | int]) -> str:
    """A serial port's URL with the settings that it lacks. A gateway has settings of its own."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return url
    is_serial = parts.netloc.upper().removeprefix("COM").isdecimal() or not parts.netloc
    if not (line and is_serial):
        return url
    settings = {**line, **dict(parse_qsl(parts.query, keep_blank_values=True))}
    return f"{url.partition('?')[0]}?{urlencode(settings)}"
