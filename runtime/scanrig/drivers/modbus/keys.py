"""How a project names a Modbus device: its URL, its keys, and those of its tags."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, WithJsonSchema

from scanrig.drivers import Duration, ProfiledDevice, ProfiledTag, SerialPort, unknown

Order: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]

Reference = Annotated[
    str,
    BeforeValidator(lambda written: str(written) if type(written) is int else written),
    WithJsonSchema({"type": ["string", "integer"]}),
]
StatusBit = Annotated[int, Field(ge=0, le=31)]


class ModbusDevice(ProfiledDevice):
    """Keys of a Modbus device."""

    unit_id: int = Field(1, ge=0, le=255)
    """The unit's address on its line or behind its gateway."""
    request_gap: Duration = 0.0
    """The pause that the device needs before each request."""
    connect_pause: Duration = 0.0
    """The pause that the device needs between a new connection and its first request, up to 5 s."""
    own_connection: bool = False
    """Over Modbus TCP, do not share one connection with the other units at this URL."""
    max_registers: int = Field(125, ge=1, le=125)
    """The most registers that the device takes in one request. Only a vector that is longer is
    split, and its parts may stem from different moments."""
    max_skip: int = Field(16, ge=0, le=125)
    """How many unlisted addresses a read may span to join two tags. 0 reads only listed ones."""
    write_functions: Literal["auto", "single", "multiple"] = "auto"
    """Write with functions 5 and 6 ("single"), 15 and 16 ("multiple"), or whichever fits."""
    pad: int = Field(0, ge=0, le=65536, strict=True)
    """A served plant fills each table up to a multiple of this many addresses, as whole I/O cards
    do. Spare addresses read 0, and take any write."""


class ModbusTag(ProfiledTag):
    """Keys of a tag on a Modbus device."""

    reference: Reference | None = Field(None, alias="register")
    """Where the value lies: "40001", "400001", "holding:0", or "40001.3" for a bit."""
    order: Order = "ABCD"
    """Byte order on the wire; A is the most significant byte."""
    byte: Literal["low", "high"] = "low"
    """The half of its register that an `int8` or `uint8` takes."""
    block: str | None = None
    """The registers around it that the device gives out only all at once, like "40001-40010"."""
    scale_register: Reference | None = None
    """An `int16` that scales the value, and is always read in the same request. It acts after
    `invalid`, and before `scale` and `offset`. A factor beyond ±10 is bad quality."""
    scale_counts: Literal["powers_of_ten", "decimals"] = "powers_of_ten"
    """What the `scale_register` holds: for tenths it is -1 in "powers_of_ten", 1 in "decimals"."""
    status_register: Reference | None = None
    """Where the bits lie by which the device says how far the value can be trusted."""
    status_type: Literal["uint16", "uint32"] = "uint16"
    """The size of the status. Its `order` is the tag's."""
    bad_bits: tuple[StatusBit, ...] = ()
    """The status bits that make the value bad. 0 is the least significant."""
    uncertain_bits: tuple[StatusBit, ...] = ()
    """The status bits that make the value uncertain."""
    bit_names: tuple[str, ...] = Field((), max_length=32)
    """What status bits 0, 1, 2, … mean. They are shown as the reason for the quality."""


TCP, SERIAL, RTU_OVER_TCP = "modbus", "modbus+rtu", "modbus+rtu+tcp"
SCHEMES = (TCP, SERIAL, RTU_OVER_TCP)
DEFAULT_PORT = 502
_LINE_SETTINGS = ("baud", "parity", "stop_bits")


@dataclass(frozen=True)
class Endpoint:
    """A host and port, or a serial port. The line settings of a host are its serial side's."""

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
    def serial_port(self) -> SerialPort:
        """The port to open, if it has a `path`."""
        return SerialPort(self.path, self.baud, parity=self.parity, stop_bits=self.stop_bits)

    @property
    def byte_time(self) -> float:
        """Seconds that one byte takes on the serial line; 0 for Modbus TCP."""
        return self.serial_port.byte_time if self.rtu else 0.0

    @property
    def frame_gap(self) -> float:
        """The silence that must part two frames on the serial line; 0 for Modbus TCP."""
        return max(3.5 * self.byte_time, 0.00175) if self.rtu else 0.0

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.path or f"{host}:{self.port}"


def parse_url(url: str) -> Endpoint:
    """Read a Modbus URL, or raise ValueError with the likely fix."""
    parts = urlsplit(url)
    if parts.scheme not in SCHEMES:
        raise ValueError(unknown("Modbus scheme", parts.scheme, SCHEMES))
    if parts.scheme == SERIAL:
        return _parse_serial(url)
    example = f'"{parts.scheme}://192.168.1.20:502"'
    try:
        port = parts.port
    except ValueError:
        raise ValueError(f"the port is a number up to 65535, as in {example}") from None
    if not parts.hostname or any(letter.isspace() for letter in parts.netloc):
        raise ValueError(f"expected a host, as in {example}")
    stray_query = parts.query and parts.scheme == TCP
    if parts.path.strip("/") or stray_query or parts.fragment or "@" in parts.netloc:
        raise ValueError(f'expected only a host and a port, as in {example}; see also "unit_id"')
    line = SerialPort.parse(f"{SERIAL}://gateway?{parts.query}", _LINE_SETTINGS)
    port = DEFAULT_PORT if port is None else port
    return Endpoint(parts.scheme, parts.hostname, port, "", line.baud, line.parity, line.stop_bits)


def _parse_serial(url: str) -> Endpoint:
    if ":" in urlsplit(url).netloc:
        raise ValueError(f'for RTU frames over TCP write "{RTU_OVER_TCP}://HOST:PORT"')
    port = SerialPort.parse(url, _LINE_SETTINGS)
    return Endpoint(
        SERIAL, path=port.path, baud=port.baud, parity=port.parity, stop_bits=port.stop_bits
    )
