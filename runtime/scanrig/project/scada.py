"""What a project offers to a SCADA, and what can be found wrong with its register map."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias, get_args

from scanrig.core.alarms import AlarmState
from scanrig.core.errors import Problem, unknown
from scanrig.core.layout import Layout
from scanrig.core.names import is_hidden
from scanrig.core.schema.scada import ScadaModbusSpec, ScadaRegisterSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.modbus.addresses import BIT_TABLES, parse_address
from scanrig.drivers.modbus.driver import check_registers
from scanrig.drivers.modbus.keys import ModbusTag, Order
from scanrig.drivers.wire_types import as_stored, fit

CONTROL = "system.control"
CONTROL_STATES = ("down", "stopped", "running")
ALARM_STATES: tuple[str, ...] = get_args(AlarmState)
MODES = ("manual", "auto", "cascade")
"""These have the same codes in every block. A block's own modes follow them."""

_NO_CODE = 0xFFFF
_REGISTERS = "scada.modbus.registers"

Source: TypeAlias = Literal["tag", "mode", "alarm", "control"]


class Item(NamedTuple):
    """One thing that a SCADA can read."""

    source: Source
    key: str
    """The name of its tag, block, alarm or unit."""
    tag: TagSpec
    """Its shape in engineering units, with nothing of the device that it may come from."""
    states: tuple[str, ...] = ()
    """What the codes 0, 1, 2, … stand for, if it is one."""


def items_of(layout: Layout) -> dict[str, Item]:
    """Every tag, block mode and alarm state, by the name that a SCADA knows it by."""
    items = {CONTROL: _code("control", "", "The state of control", CONTROL_STATES)}
    for unit in layout.spec.units:
        about = f"The state of control for {unit}"
        items[f"{unit}.{CONTROL}"] = _code("control", unit, about, CONTROL_STATES)
    alarms = {alarm.signal: alarm for alarm in layout.alarms.values()}
    for name, tag in layout.tags.items():
        if not is_hidden(name):
            description = alarms[name].description if name in alarms else tag.description
            if tag.states:
                items[name] = _code("tag", name, description, tag.states, writable=tag.writable)
            else:
                items[name] = Item("tag", name, _bare(tag, description))
    for name, block in layout.blocks.items():
        if modes := block.modes:
            states = tuple(dict.fromkeys((*MODES, *modes)))
            items[f"{name}.mode"] = _code("mode", name, f"The mode of {name}", states)
    for name, tag in layout.spec.tags.items():
        if tag.manual:
            items[f"{name}.mode"] = _code("mode", name, f"The mode of {name}", MODES)
    for name, alarm in layout.alarms.items():
        description = f"{alarm.description} ({alarm.priority} priority)"
        items.setdefault(f"{alarm.signal}.state", _code("alarm", name, description, ALARM_STATES))
    return items


def quality_name(name: str) -> str:
    """What the register with an item's quality is called. No item has such a name."""
    return f"the quality of {name}"


def registers_of(spec: ScadaModbusSpec, items: Mapping[str, Item]) -> dict[str, ModbusTag]:
    """The register map as tags that a Modbus server can serve."""
    tags = {}
    for name, entry in spec.registers.items():
        tags[name] = _placed(items[name], entry, spec.order)
        if entry.quality is not None:
            keys = {"register": entry.quality, "type": "uint16", "order": spec.order}
            tags[quality_name(name)] = ModbusTag.model_validate(keys)
    return tags


def check_scada(layout: Layout) -> Iterator[Problem]:
    """Problems in the register map."""
    if (spec := layout.spec.scada.modbus) is None:
        return
    if not spec.registers:
        name = next(iter(layout.spec.tags), CONTROL)
        yield Problem(_REGISTERS, f'is missing; list what to serve, like {name} = "40001"')
    items = items_of(layout)
    problems = [
        Problem(f"{_REGISTERS}.{name}{key}", message)
        for name, entry in spec.registers.items()
        for key, message in _check_entry(name, entry, items)
    ]
    yield from problems
    if not problems:
        qualities = {quality_name(name): f"{name}.quality" for name in spec.registers}
        for key, message in check_registers(registers_of(spec, items)):
            name = key.removeprefix("tags.").rpartition(".")[0]
            yield Problem(f"{_REGISTERS}.{qualities.get(name, name)}", message)


def _bare(tag: TagSpec, description: str) -> TagSpec:
    return TagSpec.model_validate(
        tag.model_dump(include={"length", "unit", "range", "writable"})
        | {"type": "bool" if tag.kind == "bool" else None, "description": description}
    )


def _code(
    source: Source, key: str, description: str, states: tuple[str, ...], *, writable: bool = False
) -> Item:
    keys = {"type": "uint16", "invalid": (_NO_CODE,), "description": description}
    return Item(source, key, TagSpec.model_validate({**keys, "writable": writable}), states)


def _placed(item: Item, entry: ScadaRegisterSpec, order: Order) -> ModbusTag:
    wire_type = entry.type or item.tag.type or "float32"
    keys = {"reference": entry.reference, "type": wire_type, "order": order, "scale": entry.scale}
    invalid = entry.invalid or (item.tag.invalid if wire_type == item.tag.type else ())
    return ModbusTag.of(item.tag).model_copy(update=keys | {"invalid": invalid})


def _check_entry(
    name: str, entry: ScadaRegisterSpec, items: Mapping[str, Item]
) -> Iterator[Problem]:
    if (item := items.get(name)) is None:
        yield Problem("", unknown("tag, mode or alarm", name, items))
        return
    for key, written in (("", entry.reference), (".quality", entry.quality)):
        if written is None:
            continue
        try:
            table, _, bit = parse_address(written)
        except ValueError as error:
            yield Problem(key, str(error))
            continue
        if (table in BIT_TABLES or bit is not None) and (key or item.tag.kind != "bool"):
            yield Problem(key, f'"{written}" is a single bit; use a register, like "30001"')
    if item.tag.kind == "bool":
        if entry.type not in (None, "bool") or entry.scale != 1 or entry.invalid:
            yield Problem("", 'is a bool; remove "type", "scale" and "invalid"')
    elif entry.type == "bool":
        yield Problem(".type", 'it is a number; choose a type like "float32" or "int16"')
    else:
        placed = _placed(item, entry, "ABCD")
        if item.source == "tag" and item.states:
            placed = placed.model_copy(update={"range": (0, len(item.states) - 1)})
        yield from _check_number(placed)


def _check_number(tag: TagSpec) -> Iterator[Problem]:
    wire_type = tag.type or "float32"
    ends = [end / tag.scale for end in tag.range or ()]
    if any(fit(wire_type, end)[1] for end in ends):
        raw = f"{ends[0]:g} to {ends[1]:g}"
        yield Problem(".type", f"{wire_type} cannot hold its range, {raw}; check type and scale")
    for code in tag.invalid:
        if fit(wire_type, code)[1] or (wire_type[0] != "f" and as_stored(wire_type, code) != code):
            yield Problem(".invalid", f"{wire_type} cannot hold {code:g}; choose another code")
        elif ends and ends[0] <= code <= ends[1]:
            yield Problem(".invalid", f"{code:g} lies within its range; choose a code outside it")
