"""The controller as a Modbus TCP server."""

from collections.abc import Mapping

import numpy as np

from scanrig.core.errors import InputError, NotPermitted
from scanrig.core.schema.scada import ScadaModbusSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value, bad
from scanrig.drivers.modbus.addresses import WRITABLE_TABLES, parse_address
from scanrig.drivers.modbus.keys import ModbusDevice
from scanrig.drivers.modbus.server.server import ModbusServer
from scanrig.drivers.server import Client, ServedDevice
from scanrig.drivers.wire_types import fit
from scanrig.messaging.messages import Actor, Role
from scanrig.project.scada import Item, items_of, quality_name, registers_of
from scanrig.station.context import Station
from scanrig.station.scada.outlet import Outlet
from scanrig.station.scada.readings import FORCED, Readings

# OPC DA's codes. An address that is left out of the map reads as 0, and so as bad.
_QUALITY_CODES = {"good": 192.0, "uncertain": 64.0, "bad": 0.0}
_FORCED_CODE = 216.0
_TOO_LARGE = bad("beyond its register's type")


class ModbusOutlet(Outlet):
    """Serves the items that the project has given a register."""

    def __init__(self, station: Station, spec: ScadaModbusSpec) -> None:
        super().__init__(station, _listed(station, spec))
        self._spec = spec
        self._tags = registers_of(spec, self.items)
        writable = frozenset(
            name
            for name, tag in self._tags.items()
            if tag.writable and parse_address(tag.reference or "").table in WRITABLE_TABLES
        )
        unit = ModbusDevice.model_validate(
            {"url": f"modbus://{spec.listen}", "unit_id": spec.unit_id}
        )
        device = ServedDevice(
            self._tags, writable, self._write, unit, takes_orders=True, on_refusal=self._refused
        )
        self.server = ModbusServer(unit.url, {self.device: device})

    def fits(self) -> bool:
        spec = self.station.mirror.project.spec.scada.modbus
        return spec == self._spec and _listed(self.station, self._spec) == self.items

    def translate(self, readings: Readings) -> Readings:
        served: Readings = {}
        for name, (value, quality) in readings.items():
            # The type's limit would pass for a measurement.
            if quality.level != "bad" and not _can_hold(self._tags[name], value):
                quality = _TOO_LARGE
            served[name] = value, quality
            if self._spec.registers[name].quality is not None:
                served[quality_name(name)] = _code_of(quality), GOOD
        return served

    async def _write(self, values: dict[str, Value], client: Client) -> None:
        meant = {name: _as_meant(self._tags[name], value) for name, value in values.items()}
        try:
            self._check(meant, client)
        except InputError as refusal:
            self.audit_refusal(meant, str(refusal), self._actor(client))
            raise
        await self.order(meant, self._actor(client))

    def _refused(self, target: str, value: object, why: str, client: Client) -> None:
        self.audit_refusal({target: value}, why, self._actor(client))

    def _actor(self, client: Client) -> Actor:
        role: Role = "operator" if self._spec.lets_write(client.address) else "viewer"
        return Actor("modbus", role, f"modbus {client.address}")

    def _check(self, meant: Mapping[str, Value], client: Client) -> None:
        # Not left to the host: a master repeats its write for ever, and would fill the audit trail.
        if not self._spec.lets_write(client.address):
            raise NotPermitted(f"{client.address} is not among scada.modbus.writers")
        for name, value in meant.items():
            tag = self._tags[name]
            if any(np.isclose(value, code * tag.scale, 1e-12, 0).any() for code in tag.invalid):
                raise InputError(f'{name}: this is its code for "no value"')


def _listed(station: Station, spec: ScadaModbusSpec) -> Mapping[str, Item]:
    items = items_of(station.mirror.layout)
    return {name: items[name] for name in spec.registers}


def _code_of(quality: Quality) -> float:
    return _FORCED_CODE if quality is FORCED else _QUALITY_CODES[quality.level]


def _can_hold(tag: TagSpec, value: Value) -> bool:
    if tag.type is None or tag.type == "bool":
        return True
    ends = (value.min(), value.max()) if isinstance(value, np.ndarray) else (value,)
    return not any(fit(tag.type, float(end) / tag.scale)[1] for end in ends)


def _as_meant(tag: TagSpec, value: Value) -> Value:
    """37.2 for the float32 nearest to it, or for 372 tenths: the number that was typed."""
    if isinstance(value, np.ndarray):
        return np.array([_as_meant(tag, number) for number in value.tolist()])
    if tag.type == "float32" and tag.scale == 1:
        number = float(str(np.float32(value)))
    elif tag.scale != 1:
        number = float(f"{value:.15g}")
    else:
        return value
    return min(max(number, tag.range[0]), tag.range[1]) if tag.range else number
