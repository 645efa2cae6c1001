"""What a server of tags must provide, whether it stands for a plant or for the controller."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from time import monotonic
from typing import ClassVar, TypeAlias

import numpy as np

from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, Value
from scanrig.drivers.traffic import Traffic

_ROUNDING = 1e-6
"""The share of a range that a value may gain on its way through a float32 and a scale."""
_LOOK_AGAIN = 0.05
"""Real seconds between two looks at whether a slow reply still lasts."""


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
    delay: Callable[[], float] = field(default=lambda: 0.0, compare=False)
    """Gives the real seconds that it takes to answer just now."""

    async def hesitate(self) -> None:
        """Wait as long as a simulated slow reply lasts. A server calls it before each request."""
        began = monotonic()
        # The wait ends with the fault, or the client would seem silent after it.
        while (left := began + self.delay() - monotonic()) > 0:
            pause = min(left, _LOOK_AGAIN)
            await asyncio.sleep(pause)

    def clamps(self, name: str, value: Value) -> bool:
        """Whether `on_write` takes this value of a tag, though it may be outside the tag's range.

        It does within the device's `clamp_percent`. `value` is in engineering units.
        """
        ends, percent = self.tags[name].range, self.spec.clamp_percent
        if not (ends and percent):
            return False
        margin = (ends[1] - ends[0]) * (percent / 100 + _ROUNDING)
        return bool(ends[0] - margin <= np.min(value) and np.max(value) <= ends[1] + margin)


class TagServer(ABC):
    """Serves the devices that share one URL, as `Server(url, {name: ServedDevice})`.

    Values are in engineering units; the server turns them into raw ones and back. A write that
    is not finite, partial, to a read-only tag, or out of range and not one that the device
    `clamps`, is refused before `on_write`.
    """

    url: str
    """Where it listens. After `start`, a port of 0 is replaced by the real one."""
    hesitates: ClassVar[bool] = False
    """It awaits `ServedDevice.hesitate`, and so can play the fault `slow_reply`."""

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
