"""The `[scada]` table."""

import re
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Annotated, Any, Literal, Self, TypeAlias
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from scanrig.core.schema.station import is_loopback
from scanrig.core.schema.table import Table
from scanrig.core.schema.tags import WireType

MAX_WRITERS = 100

Order: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Reference = Annotated[
    str,
    BeforeValidator(lambda written: str(written) if type(written) is int else written),
    WithJsonSchema({"type": ["string", "integer"]}),
]

_BUILT_IN = ("alarm", "device", "interlock", "system")
_ADDRESS_LETTERS = re.compile(r"[\w.:\[\]-]{1,260}", re.ASCII)


def _check_listen(listen: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(f"//{listen}")
        host = (parts.hostname or "").encode("idna")
        if host and parts.port is not None and _ADDRESS_LETTERS.fullmatch(listen):
            return listen
    raise ValueError('write it as ADDRESS:PORT, like "127.0.0.1:5502" or "[::1]:4850"')


def _is_local(listen: str) -> bool:
    return is_loopback(urlsplit(f"//{listen}").hostname or "")


_Listen = Annotated[str, AfterValidator(_check_listen)]


def _check_network(written: str) -> str:
    try:
        return str(ip_network(written.strip()))
    except ValueError:
        raise ValueError(
            'expected an IP address like "192.168.1.40", or a network like "192.168.1.0/28"'
        ) from None


class ScadaRegisterSpec(Table):
    """Where a SCADA finds one value. A register alone stands for `{ register = … }`."""

    reference: Reference = Field(alias="register")
    """Where the value lies: "30001", "holding:0", or "40001.3" for a bit."""
    type: WireType | None = None
    """Its type on the wire. Default: float32 for a number, uint16 for a mode or a state."""
    scale: float = Field(1.0, gt=0)
    """Engineering value = raw × scale."""
    invalid: tuple[float, ...] = Field((), max_length=1)
    """The raw value that stands for "no value", as a list of one."""
    quality: Reference | None = None
    """A register for its quality: 192 good, 216 forced, 64 uncertain, 0 bad."""


def _spell_out(table: Any, built_in: bool = False) -> Any:
    """Undo TOML's nesting of dotted names, and make each bare register a table."""
    if not isinstance(table, Mapping):
        return table
    entries: dict[str, Any] = {}
    for name, entry in table.items():
        if not isinstance(entry, Mapping):
            entries[name] = {"register": entry}
        elif "register" not in entry and (built_in or name in _BUILT_IN or "mode" in entry):
            entries |= {f"{name}.{key}": it for key, it in _spell_out(entry, True).items()}
        else:
            entries[name] = entry
    return entries


class ScadaModbusSpec(Table):
    """A Modbus TCP server of the running controller."""

    listen: _Listen = "127.0.0.1:5502"
    """The address and port to serve on."""
    unit_id: int = Field(1, ge=0, le=255)
    """The unit that it answers as, besides 0 and 255."""
    order: Order = "ABCD"
    """Byte order on the wire; A is the most significant byte."""
    writers: tuple[Annotated[str, AfterValidator(_check_network)], ...] | None = Field(
        None, max_length=MAX_WRITERS
    )
    """The IP addresses and networks that may write. Default: every client if `listen` is
    loopback, and none otherwise."""
    registers: Annotated[dict[str, ScadaRegisterSpec], BeforeValidator(_spell_out)] = Field(
        default_factory=dict
    )
    """The tags, modes and alarms to serve, each at its own register."""

    def lets_write(self, address: str) -> bool:
        """Whether the client at this IP address may write."""
        if self.writers is None:
            return _is_local(self.listen)
        try:
            client = ip_address(address)
        except ValueError:
            return False
        return any(client in ip_network(network) for network in self.writers)


class ScadaOpcUaSpec(Table):
    """An OPC UA server of the running controller."""

    listen: _Listen = "127.0.0.1:4850"
    """The address and port to serve on."""
    secure: bool | None = None
    """Demand encryption, a trusted certificate and a login. It is always so unless `listen` is
    loopback."""

    @property
    def secured(self) -> bool:
        """Whether clients must encrypt and log in."""
        return bool(self.secure) or not _is_local(self.listen)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.secure is False and self.secured:
            raise ValueError(
                f"{self.listen} is not loopback, so it needs encryption and a login; "
                'remove "secure", or listen on 127.0.0.1'
            )
        return self


class ScadaSpec(Table):
    """The servers for the plant's SCADA."""

    opcua: ScadaOpcUaSpec | None = None
    modbus: ScadaModbusSpec | None = None

    @property
    def needs_users(self) -> bool:
        """Whether they may only be served once users are defined."""
        return self.opcua is not None and self.opcua.secured
