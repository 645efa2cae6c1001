"""How a project names a Modbus device: its URL, its keys, and those of its tags."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import BeforeValidator, Field, WithJsonSchema

from scanrig.drivers import DeviceSpec, Duration, TagSpec, unknown

Order: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]

Reference = Annotated[
    str,
    BeforeValidator(lambda written: str(written) if type(written) is int else written),
    WithJsonSchema({"type": ["string", "integer"]}),
]


class ModbusDevice(DeviceSpec):
    """Keys of a Modbus device."""

    unit_id: int = Field(1, ge=0, le=255)
    """The unit's address on its line or behind its gateway."""
    request_gap: Duration = 0.0
    """The pause that the device needs before each request."""
    max_registers: int = Field(125, ge=1, le=125)
    """The most registers that the device takes in one request."""
    max_skip: int = Field(16, ge=0, le=125)
    """How many unlisted addresses a read may span to join two tags. 0 reads only listed ones."""
    write_functions: Literal["auto", "single", "multiple"] = "auto"
    """Write with functions 5 and 6 ("single"), 15 and 16 ("multiple"), or whichever fits."""


class ModbusTag(TagSpec):
    """Keys of a tag on a Modbus device."""

    reference: Reference | None = Field(None, alias="register")
    """Where the value lies: "40001", "400001", "holding:0", or "40001.3" for a bit."""
    order: Order = "ABCD"
    """Byte order on the wire; A is the most significant byte."""


TCP, SERIAL, RTU_OVER_TCP = "modbus", "modbus+rtu", "modbus+rtu+tcp"
SCHEMES = (TCP, SERIAL, RTU_OVER_TCP)
DEFAULT_PORT = 502

_PARITIES = {"n": "N", "none": "N", "e": "E", "even": "E", "o": "O", "odd": "O"}


@dataclass(frozen=True)
class Endpoint:
    """A host and port, or a serial port with its settings."""

    scheme: str
    host: str = ""
    port: int = 0
    path: str = ""
    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1

    @property
    def rtu(self) -> bool:
        """Frames carry a checksum and no transaction id."""
        return self.scheme != TCP

    @property
    def byte_time(self) -> float:
        """Seconds that one byte takes on the serial line; 0 over TCP."""
        return (9 + (self.parity != "N") + self.stop_bits) / self.baud if self.path else 0.0

    @property
    def frame_gap(self) -> float:
        """The silence that must part two frames on the serial line; 0 over TCP."""
        return max(3.5 * self.byte_time, 0.00175) if self.path else 0.0

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.path or f"{host}:{self.port}"


def parse_url(url: str) -> Endpoint:
    """Read a Modbus URL, or raise ValueError with the likely fix."""
    parts = urlsplit(url)
    if parts.scheme not in SCHEMES:
        raise ValueError(unknown("Modbus scheme", parts.scheme, SCHEMES))
    if parts.scheme == SERIAL:
        return _parse_serial(parts.netloc, parts.path, parts.query)
    example = f'"{parts.scheme}://192.168.1.20:502"'
    try:
        port = parts.port
    except ValueError:
        raise ValueError(f"the port is a number up to 65535, as in {example}") from None
    if not parts.hostname or any(letter.isspace() for letter in parts.netloc):
        raise ValueError(f"expected a host, as in {example}")
    if parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc:
        raise ValueError(f'expected only a host and a port, as in {example}; see also "unit_id"')
    return Endpoint(parts.scheme, parts.hostname, DEFAULT_PORT if port is None else port)


def _parse_serial(netloc: str, path: str, query: str) -> Endpoint:
    if ":" in netloc:
        raise ValueError(f'for RTU frames over TCP write "{RTU_OVER_TCP}://HOST:PORT"')
    if bool(netloc) == bool(path):
        raise ValueError(
            f'expected a serial port, as in "{SERIAL}:///dev/ttyUSB0?baud=9600" (three slashes) '
            f'or "{SERIAL}://COM3?baud=9600"'
        )
    settings = {"baud": "9600", "parity": "none", "stop_bits": "1"}
    for key, value in parse_qsl(query, keep_blank_values=True):
        if key not in settings:
            raise ValueError(unknown("serial setting", key, settings))
        settings[key] = value.lower()
    baud, parity, stop_bits = settings.values()
    if not (baud.isdecimal() and len(baud) < 9 and 50 <= int(baud) <= 12_000_000):
        raise ValueError("baud is a number of bits per second, such as 9600")
    if parity not in _PARITIES:
        raise ValueError("parity is none, even or odd")
    if stop_bits not in ("1", "2"):
        raise ValueError("stop_bits is 1 or 2")
    port = netloc or unquote(path)
    return Endpoint(
        SERIAL, path=port, baud=int(baud), parity=_PARITIES[parity], stop_bits=int(stop_bits)
    )
