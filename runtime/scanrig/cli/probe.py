"""`scanrig probe`: read every input once, and write nothing."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import typer

from scanrig.cli.options import JsonOption, ProjectArgument, SetOption, WithOption
from scanrig.cli.terminal import aligned, printable, shown

if TYPE_CHECKING:
    from scanrig.core.schema.tags import TagSpec
    from scanrig.core.values import Value
    from scanrig.drivers.probing import ProbedDevice, ProbedTag


def probe(
    project: ProjectArgument,
    as_json: JsonOption = False,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Read every input once and show raw and scaled values. Writes nothing."""
    import asyncio
    import json

    from scanrig.core.errors import RunError
    from scanrig.drivers.probing import probe_project
    from scanrig.project.loading import load

    loaded = load(project, overlays, settings)
    spec = loaded.spec
    devices = asyncio.run(probe_project(spec, loaded.folder, loaded.catalog.driver))
    if as_json:
        typer.echo(json.dumps({"devices": {name: _as_json(it) for name, it in devices.items()}}))
    elif not devices:
        typer.echo("The project has no devices.")
    else:
        for name, device in devices.items():
            state = device.failure or "answers"
            lines = [f"{name} at {spec.devices[name].url}: {state}"]
            if device.tags and not device.failure:
                lines += _describe(device, spec.tags)
            if device.traffic:
                lines += ["", *aligned([[way, _spelt(data)] for way, data in device.traffic])]
            typer.echo("\n".join(map(printable, [*lines, ""])))
    faults = [f"{name}: {device.failure}" for name, device in devices.items() if device.failure]
    answered = [device for device in devices.values() if not device.failure]
    if bad := [name for it in answered for name, tag in it.tags.items() if tag.value is None]:
        faults.append(f"bad inputs: {', '.join(bad[:10])}{' and more' if bad[10:] else ''}")
    if faults:
        raise RunError("\n".join(faults))


def _describe(device: "ProbedDevice", tags: "dict[str, TagSpec]") -> Iterator[str]:
    rows = [["tag", "address", "raw", "value", "quality"]]
    for name, probed in device.tags.items():
        tag = tags[name]
        read = None if probed.value is None else tag.shown(probed.value)
        value = "-" if read is None else f"{shown(read)} {tag.unit}".strip()
        rows.append([name, probed.address, shown(probed.raw), value, str(probed.quality)])
    yield from ("", *aligned(rows))
    ways = [way for probed in device.tags.values() for way, _ in probed.alternatives]
    if any(way.keys for way in ways):
        yield from ("", "  The value if it were read another way:", "")
        variants = sorted({way.variant for way in ways})
        others = [row for name, it in device.tags.items() for row in _others(name, it, variants)]
        yield from aligned([["tag", "address", *variants], *others])
    if doubts := {name: probed.likely for name, probed in device.tags.items() if probed.likely}:
        yield ""
    for name, fixes in doubts.items():
        spelt = (", ".join(f'{key} = "{value}"' for key, value in keys.items()) for keys in fixes)
        yield f"  {name} looks wrong; try {' or '.join(spelt)}"


def _others(name: str, probed: "ProbedTag", variants: list[str]) -> Iterator[list[str]]:
    """A row for each address. The value as it is read now stands in brackets."""
    cells: dict[str, dict[str, str]] = {}
    for way, value in probed.alternatives:
        cell = shown(value) if way.keys else f"[{shown(probed.value, 1)}]"
        cells.setdefault(way.address, {})[way.variant] = cell
    for at, (address, row) in enumerate(cells.items()):
        yield ["" if at else name, address, *(row.get(variant, "") for variant in variants)]


def _spelt(data: bytes) -> str:
    r"""Bytes as text, with \r, \n and \xNN for those that cannot be seen."""
    return data.decode("latin-1").encode("unicode_escape").decode()


def _as_json(device: "ProbedDevice") -> dict[str, Any]:
    from scanrig.core.values import plain
    from scanrig.drivers.wire_types import is_finite

    def held(value: "Value | None") -> object:
        return plain(value) if value is not None and is_finite(value) else None

    tags = {
        name: {
            "raw": held(probed.raw),
            "value": held(probed.value),
            "quality": probed.quality.level,
            "reason": probed.quality.reason,
            "alternatives": [
                {**it.keys, "value": held(value), "likely": it.keys in probed.likely}
                for it, value in probed.alternatives
                if it.keys
            ],
        }
        for name, probed in device.tags.items()
    }
    traffic = [{way: _spelt(data)} for way, data in device.traffic]
    return {
        "online": not device.failure,
        "reason": device.failure,
        "tags": tags,
        "traffic": traffic,
    }
