"""A device with `plant_connects`, as the plant sees it: a server whose tags point the other way."""

from collections.abc import Iterator

from scanrig.core.errors import InputError, Problem, unknown
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.registry import BUSES, driver_name

_SCALING = {"range", "raw_range", "scale", "offset"}
# These tell a reader how to come by a value, and the plant is the writer of a sensor.
_READERS_KEYS = ("block",)


def turned(project: ProjectSpec, name: str) -> tuple[DeviceSpec, dict[str, TagSpec]]:
    """The device and tags of the plant's own link to a PLC.

    A sensor becomes an output with no scaling, since the plant also writes raw codes there. An
    output becomes an input. Of the tags `inside` the PLC, a setpoint is an output and any other an
    input. The heartbeat is the PLC's to change, so the link drives none.
    """
    device = project.devices[name]
    tags = {}
    for key, tag in project.tags.items():
        if name not in (tag.device, tag.inside):
            continue
        wire_type = "bool" if tag.kind == "bool" else tag.type
        table = tag.driver_keys | {"type": wire_type, "length": tag.length}
        if tag.input:
            table = {it: value for it, value in table.items() if it not in _READERS_KEYS}
            table |= {"output": name, "safe": 0.0}
        elif tag.inside and tag.writable:
            unused = tag.range[0] if tag.range else 0.0
            table |= tag.model_dump(include=_SCALING)
            table |= {"output": name, "safe": unused, "write": "always"}
        else:
            table |= tag.model_dump(include=_SCALING) | {"input": name}
        tags[key] = TagSpec.model_validate(table)
    plain = {"plant_connects": False, "heartbeat": None, "watchdog": None, "max_age": None}
    return device.model_copy(update=plain), tags


def check_connecting(project: ProjectSpec) -> Iterator[Problem]:
    """Problems in `plant_connects` and `inside` that no driver has to be asked about."""
    for name, device in project.devices.items():
        try:
            if device.plant_connects and (driver := driver_name(device)) not in BUSES.values():
                message = f"the plant connects over Modbus and OPC UA, and not with {driver}"
                yield Problem(f"devices.{name}.plant_connects", f"{message}; remove it")
        except InputError:
            # The check of its URL says so.
            continue
    for name, tag in project.tags.items():
        if tag.inside is None:
            continue
        if tag.inside not in project.devices:
            yield Problem(f"tags.{name}.inside", unknown("device", tag.inside, project.devices))
        elif not project.devices[tag.inside].plant_connects:
            message = f"the PLC has to be the server; add plant_connects = true to {tag.inside}"
            yield Problem(f"tags.{name}.inside", message)
