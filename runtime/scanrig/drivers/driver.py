"""What a protocol must provide. Retries, scaling and data age are the link's job."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple
from urllib.parse import urlsplit

from scanrig.core.errors import Problem
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, Value
from scanrig.drivers.profile import ProfiledDevice, apply_profile
from scanrig.drivers.server import ServedDevice, TagServer

UNCONFIRMED = "sent, but the device gives no reply and is not read back"
"""What `Driver.write` gives for an output that has left, with no way to know that it arrived."""


class LinkError(Exception):
    """The device as a whole did not answer, or answered nonsense. The message says how."""


class Alternative(NamedTuple):
    """One way to read a tag, which `scanrig probe` shows in a table beside the others."""

    keys: dict[str, str]
    """The tag's keys that would have to change. Empty for the way that it is read now."""
    raw: Value
    address: str
    """Its row in the table."""
    variant: str
    """Its column, such as a byte order."""


class Driver(ABC):
    """A driver is one device's client. All values are raw: as the device holds them, unscaled.

    A subclass needs `connect`, `read`, `write` and `close`; every other method has a default. It
    retries nothing, and is never called twice at once. After a `LinkError` it is closed and
    connected again, for as long as the program runs. It shares an event loop with the scan, so it
    must await and never block.
    """

    Device: ClassVar[type[DeviceSpec]] = DeviceSpec
    """The keys of its `[devices.NAME]` table. Subclass `DeviceSpec` to add some."""
    Tag: ClassVar[type[TagSpec]] = TagSpec
    """The keys of a tag on such a device. Subclass `TagSpec` to add some."""

    traffic: list[tuple[str, bytes]] | None = None
    """What `note` was given, while `scanrig probe` listens."""

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec], folder: Path) -> None:
        """Plan the requests, and open nothing yet.

        `device` and `tags` have passed `check`, and are kept as a `Device` and as `Tag`s. `folder`
        is where the project's relative paths start.
        """
        self.device: Any = self.Device.of(device)
        self.tags: Mapping[str, Any] = {name: self.Tag.of(tag) for name, tag in tags.items()}
        self.folder = folder

    @abstractmethod
    async def connect(self) -> None:
        """Open the connection, or raise `LinkError`."""

    @abstractmethod
    async def read(self) -> dict[str, tuple[Value, Quality]]:
        """The value that every input has now, or raise `LinkError`.

        With no inputs it still finds out whether the device answers.
        """

    @abstractmethod
    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        """Write these outputs, or raise `LinkError`.

        Returns the reason for each one that the device refused, or that had to be clamped
        to fit its type. The reason for a clamped one holds the word `CLAMPED`. One that
        the device neither acknowledged nor refused has `UNCONFIRMED`, which is no failure.
        """

    @abstractmethod
    async def close(self) -> None:
        """Free the connection. Never raises, and may be called at any time."""

    def strayed(self) -> dict[str, str]:
        """The outputs that the last `read` found at another value than was written, with reasons.

        They count as not confirmed, and are written again.
        """
        return {}

    def least_rest(self) -> float:
        """Seconds to wait before the next try after a failure, for the sake of other devices."""
        return 0.0

    def longest_hold_up(self) -> float:
        """Seconds for which a request to a dead device at the same URL may shut this one out."""
        return 0.0

    def place(self, name: str) -> Hashable:
        """What an output drives, whatever the tag and its device are called.

        When a reload leaves no output at a place, the safe value is written there.
        """
        return self.device.url, repr(self.device.driver_keys), self.address(name)

    # Loading a project

    @classmethod
    def complete(
        cls, name: str, device: dict[str, Any], tags: dict[str, dict[str, Any]], folder: Path
    ) -> Iterable[Problem]:
        """Fill in keys that the file leaves out, by default from the profile of a `ProfiledDevice`.

        `device` and `tags` are the tables of the device `name` as they were written, not yet
        validated. Add to them with `setdefault`, and only what TOML could hold: the result is
        stored with a run, and may come here again.
        """
        if issubclass(cls.Device, ProfiledDevice):
            return list(apply_profile(name, device, tags, folder, (cls.Device, cls.Tag)))
        return ()

    @classmethod
    def check(
        cls, devices: Mapping[str, Any], tags: Mapping[str, Any], folder: Path
    ) -> Iterable[Problem]:
        """What is wrong with this driver's devices and their tags, short of connecting.

        It gets all of a project's at once, as `Device`s and `Tag`s by name. A problem's key is
        dotted, like "tags.weight.ask".
        """
        return ()

    @classmethod
    def check_key_files(cls, device: Any, folder: Path) -> Iterable[Problem]:
        """What is wrong with the certificates, keys and password files that one `Device` names.

        Only `scanrig check` asks, since a simulation must do without them. A problem's key is
        the device's own, like "certificate".
        """
        return ()

    # scanrig probe

    def address(self, name: str) -> str:
        """Where a tag lies on the device, as people are told it."""
        return " ".join(map(str, self.tags[name].driver_keys.values())) or name

    async def alternatives(self, name: str) -> list[Alternative]:
        """What an input would read as with other keys, or raise `LinkError`."""
        return []

    def note(self, direction: Literal["sent", "received"], data: bytes) -> None:
        """Call this with the bytes on the line, and `scanrig probe` shows them."""
        if self.traffic is not None:
            self.traffic.append((direction, data))

    # Playing the device in a simulation

    @classmethod
    def server(cls, url: str, devices: Mapping[str, ServedDevice]) -> TagServer:
        """A server, not yet started, that plays these devices at a URL from `listen_url`."""
        raise NotImplementedError

    @classmethod
    def listen_url(cls, url: str, host: str, port: int | None) -> str:
        """Where a server on `host` listens in the place of the device at `url`.

        A `port` of None keeps the device's own port, or its serial line. With any other the
        result must be a network URL: a simulation must not open the real line. 0 is any free port.
        """
        parts = urlsplit(url)
        if not parts.hostname:
            return url if port is None else f"{parts.scheme}://{host}:{port}"
        return parts._replace(netloc=f"{host}:{parts.port or 0 if port is None else port}").geturl()

    @classmethod
    def can_share(cls, device: Any, other: Any) -> bool:
        """Whether one server can play both of these `Device`s, and tell them apart."""
        return False

    @classmethod
    def simulated(cls, device: Any, speed: float) -> dict[str, Any]:
        """The keys of a `Device` that change when it talks to `server`; None removes one.

        `speed` is simulated seconds per real second, and infinite in lock-step. Divide pauses by
        it, and remove credentials.
        """
        return {}
