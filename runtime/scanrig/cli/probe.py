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
    devices = asyncio.run(probe_project(spec, loaded.folder))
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
        value = "-" if probed.value is None else f"{shown(probed.value)} {tag.unit}".strip()
        on_modbus = tag.reference and (probed.alternatives or not tag.node)
        address = (tag.reference if on_modbus else tag.node) or name
        rows.append([name, address, shown(probed.raw), value, str(probed.quality)])
    yield from ("", *aligned(rows))
    if any(probed.alternatives for probed in device.tags.values()):
        yield from ("", "  The value in another byte order, or one address off:", "")
        others = [row for name, it in device.tags.items() for row in _others(name, tags[name], it)]
        yield from aligned([["tag", "address", "ABCD", "CDAB", "BADC", "DCBA"], *others])
    if doubts := {name: probed.likely for name, probed in device.tags.items() if probed.likely}:
        yield ""
    for name, fixes in doubts.items():
        spelt = (", ".join(f'{key} = "{value}"' for key, value in keys.items()) for keys in fixes)
        yield f"  {name} looks wrong; try {' or '.join(spelt)}"


def _others(name: str, tag: "TagSpec", probed: "ProbedTag") -> Iterator[list[str]]:
    own = tag.reference or ""
    cells = {own: {str(tag.order): f"[{shown(probed.value, 1)}]"}}
    for keys, value in probed.alternatives:
        row = cells.setdefault(keys.get("register", own), {})
        row[keys.get("order", tag.order)] = shown(value)
    for address, row in cells.items():
        values = [row.get(order, "") for order in ("ABCD", "CDAB", "BADC", "DCBA")]
        yield [name if address == own else "", address, *values]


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
                {**keys, "value": held(value), "likely": keys in probed.likely}
                for keys, value in probed.alternatives
            ],
        }
        for name, probed in device.tags.items()
    }
    return {"online": not device.failure, "reason": device.failure, "tags": tags}
