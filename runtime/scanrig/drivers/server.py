"""What a server of tags must provide, whether it stands for a plant or for the controller."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, Value
from scanrig.drivers.traffic import Traffic


@dataclass(frozen=True)
class Client:
    """Who sent a write."""

    address: str
    user: str | None = None


OnWrite: TypeAlias = Callable[[dict[str, Value], Client], Awaitable[None]]
"""Takes a client's write, in engineering units. Raises `InputError` to refuse it."""


OnRefusal: TypeAlias = Callable[[str, object, str, Client], None]
"""Hears of a write that the server has refused itself: its tag or address, its value, and why."""


@dataclass(frozen=True)
class ServedDevice:
    """The tags that a server offers as one device, at their own registers or nodes."""

    tags: Mapping[str, TagSpec]
    """For `Driver.server` they are that driver's `Tag`s, and `spec` is its `Device`."""
    writable: frozenset[str]
    """The names of the tags that a client may write."""
    on_write: OnWrite
    spec: DeviceSpec = field(default_factory=lambda: DeviceSpec(url=""))
    """The device's keys, such as its address on a shared line."""
    takes_orders: bool = False
    """It is a controller and no memory. A written value is not read back until it is published,
    and where the protocol has a result for each tag, each is an `on_write` of its own."""
    states: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each tag that holds a code, what 0, 1, 2, … stand for."""
    on_refusal: OnRefusal | None = None
    traffic: Traffic = field(default_factory=Traffic, compare=False)
    """Where the server counts requests and connections, and says why it refused a request.
    What `on_write` refuses is for the owner to note."""


class TagServer(ABC):
    """Serves the devices that share one URL, as `Server(url, {name: ServedDevice})`.

    Values are in engineering units; the server turns them into raw ones and back. A write that
    is not finite, out of range, partial or to a read-only tag is refused before `on_write`.
    """

    url: str
    """Where it listens. After `start`, a port of 0 is replaced by the real one."""

    @abstractmethod
    async def start(self) -> None:
        """Listen, or raise `RunError` with the cause."""

    @abstractmethod
    async def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        """Make these the values that clients read. Names that it does not serve are skipped."""

    @abstractmethod
    def set_online(self, device: str, online: bool) -> None:
        """While a device is offline, every request to it fails at once."""

    @abstractmethod
    async def stop(self) -> None:
        """Close the listener and every connection."""
