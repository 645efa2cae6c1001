"""What a protocol must provide. Retries, scaling and data age are the link's job."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, Value


class LinkError(Exception):
    """The device as a whole did not answer, or answered nonsense. The message says how."""


class Driver(ABC):
    """One device's client. All values are raw: as the device holds them, before scaling.

    A driver retries nothing, and is never called twice at once. After a `LinkError` it is
    closed and connected again, for as long as the program runs.
    """

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec], folder: Path) -> None:
        """Plan the requests. `folder` is where the project's relative paths start."""
        self.device = device
        self.tags = tags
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
        to fit its type.
        """

    def least_rest(self) -> float:
        """Seconds to wait before the next try after a failure, for the sake of other devices."""
        return 0.0

    @abstractmethod
    async def close(self) -> None:
        """Free the connection. Never raises, and may be called at any time."""
