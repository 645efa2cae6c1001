"""How a project names an ASCII instrument: its URL, its keys, and those of its tags."""

from typing import Annotated, Literal, NamedTuple, TypeAlias
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from scanrig.drivers import Duration, ProfiledDevice, ProfiledTag, SerialPort, Table, unknown

SERIAL, TCP = "ascii", "ascii+tcp"
ENCODING = "latin-1"
"""Every byte is one character, so noise never fails to decode."""
LONGEST_LINE = 1024


def _check_text(text: str) -> str:
    if beyond := [letter for letter in text if ord(letter) > 0xFF]:
        raise ValueError(f'"{beyond[0]}" does not fit into one byte; use plain ASCII')
    if len(text) > LONGEST_LINE:
        raise ValueError(f"longer than the limit of {LONGEST_LINE} characters")
    return text


def _check_terminator(text: str) -> str:
    if not text:
        raise ValueError('is empty; write it like "\\r\\n"')
    if "\\r" in text or "\\n" in text:
        raise ValueError('holds a backslash; write it in double quotes, like "\\r\\n"')
    return text


Text = Annotated[str, AfterValidator(_check_text)]
Terminator = Annotated[Text, AfterValidator(_check_terminator)]


class Command(Table):
    """A line that belongs to no tag."""

    send: Text
    """The line."""
    reply: Text | None = None
    """A pattern for the reply that it must get."""


CommandOrText = Annotated[
    Command, BeforeValidator(lambda it: {"send": it} if isinstance(it, str) else it)
]


class AsciiDevice(ProfiledDevice):
    """Keys of an ASCII instrument."""

    terminator: Terminator = "\r\n"
    """What ends a line."""
    reply_terminator: Terminator | None = None
    """What ends the instrument's lines, if that differs."""
    address: Annotated[Text, BeforeValidator(lambda it: str(it) if type(it) is int else it)] = ""
    """Its address on a shared line. It replaces `{address}` in commands and patterns."""
    echo: bool = False
    """The instrument or the adapter hands back all that it is sent."""
    connect_pause: Duration = 0.0
    """The pause that it needs after connecting."""
    request_gap: Duration = 0.0
    """The pause that it needs before each command."""
    write_gap: Duration = 0.0
    """The pause that it needs after a write."""
    settle: Duration | None = None
    """How long the line must stay silent after a poll for its replies to count. Default: 1.5 times
    the slowest recent reply, plus 10 ms."""
    resync: Duration | None = None
    """How long the line must stay silent, after a reply was missed, for replies to count again.
    Default: 1.25 times `timeout`."""
    on_connect: tuple[CommandOrText, ...] = ()
    """Commands that are sent after each connecting."""
    ping: CommandOrText | None = None
    """A harmless question that shows that it is there, for when no tag asks one."""
    failures: dict[Text, str] = Field(default_factory=dict)
    """Patterns of the replies that report a failure, each with its meaning."""


class AsciiTag(ProfiledTag):
    """Keys of a tag on an ASCII instrument."""

    ask: Text | None = None
    """The command that reads an input, or reads an output back. Without it an input is streamed."""
    match: Text | None = None
    """A pattern for the whole line, with the value in brackets. Default: the line is the value."""
    send: Text | tuple[Text, ...] | None = None
    """The command that writes an output, like "SP {:.1f}"; or one command for each state."""
    reply: Text | None = None
    """A pattern for the reply to `send`. A value in brackets is compared with the one sent."""
    tolerance: float = Field(0.0, ge=0)
    """How far, in raw units and beyond rounding, a value that is read back may be off."""
    notation: Literal["decimal", "decimal_comma", "hex"] = "decimal"
    """How numbers are written. Hexadecimal ones are signed if `type` is."""
    words: tuple[Text, ...] = ()
    """The instrument's words for false and true, or for each state."""
    failures: dict[Text, str] = Field(default_factory=dict)
    """Like the device's `failures`, for this tag alone."""
    example: Text | None = None
    """A line that fits `match`, which a simulation fills in. Default: made from the pattern."""


class Socket(NamedTuple):
    """A host and a port."""

    host: str
    port: int


Endpoint: TypeAlias = Socket | SerialPort


def name_of(endpoint: Endpoint) -> str:
    """A serial port's path, or "host:port"."""
    if isinstance(endpoint, SerialPort):
        return endpoint.path
    host = f"[{endpoint.host}]" if ":" in endpoint.host else endpoint.host
    return f"{host}:{endpoint.port}"


def parse_url(url: str) -> Endpoint:
    """Read an instrument's URL, or raise ValueError with the likely fix."""
    parts = urlsplit(url)
    example = f'"{TCP}://192.168.1.40:4001"'
    if parts.scheme == SERIAL:
        if ":" in parts.netloc:
            raise ValueError(f"for a host and a port write it like {example}")
        return SerialPort.parse(url)
    if parts.scheme != TCP:
        raise ValueError(unknown("scheme", parts.scheme, (SERIAL, TCP)))
    try:
        port = parts.port
    except ValueError:
        port = None
    if not parts.hostname or port is None or parts.path.strip("/") or parts.query:
        raise ValueError(f"expected a host and a port and nothing else, as in {example}")
    return Socket(parts.hostname, port)
