"""What the station's services share: the mirror, the state folder and the way to the host."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from scanrig.core.commands import OperatorCommand, Outcome, Signal
from scanrig.core.errors import InputError, RunError, unknown
from scanrig.messaging.messages import Actor, BatchOrder, Instruction, Order, Refused
from scanrig.messaging.mirror import Mirror
from scanrig.station.requests import Destination


class Sender(Protocol):
    """A service that sends to the outside."""

    def destinations(self) -> dict[str, Destination]:
        """How each of its destinations stands, by its table's name."""

    async def test(self, name: str, user: str) -> None:
        """Send a test to one of them, or raise `InputError` or `RunError`."""


@dataclass
class Station:
    """The host is the supervisor of a real run, or the trainer of a simulated one."""

    mirror: Mirror
    folder: Path
    """The state folder."""
    simulated: bool
    ask_host: Callable[[object], Awaitable[Any]]
    tell_host: Callable[[object], object]
    urls: list[str] = field(default_factory=list)
    """What its services serve."""
    senders: list[Sender] = field(default_factory=list)

    async def order(self, command: OperatorCommand, actor: Actor) -> Outcome:
        """Have a command authorised, audited, applied and stored. The mirror then shows it.

        Raises `NotPermitted`, `InputError` if it is refused, or `RunError` if control is down.
        """
        outcome: Outcome = await self.ask_host(Order(command, actor))
        return outcome

    async def start_batch(self, order: BatchOrder) -> Outcome:
        """Have a batch started. Raises as `order` does."""
        outcome: Outcome = await self.ask_host(order)
        return outcome

    def audit_refusal(self, refused: Refused) -> None:
        """Have a request audited that the station itself has turned down."""
        self.tell_host(refused)

    async def instruct(self, request: dict[str, Any], actor: Actor) -> Any:
        """Ask the instructor's side of a simulation. Raises as `order` does."""
        return await self.ask_host(Instruction(request, actor))

    def signal(self, alarm: str, active: bool, detail: str = "") -> None:
        """Raise or clear a `system.` alarm. Call it from the event loop."""
        self.tell_host(Signal(name=alarm, active=active, detail=detail))

    def destinations(self) -> dict[str, Destination]:
        """How sending goes to each recipient, the heartbeat's URL and the broker."""
        found = {name: it for sender in self.senders for name, it in sender.destinations().items()}
        for destination in found.values() if self.simulated else ():
            destination["state"] = "off"
        return found

    async def send_test(self, name: str, user: str) -> dict[str, dict[str, Any]]:
        """Send a test to one destination, or with no name to all, and say how each went."""
        known = {key: sender for sender in self.senders for key in sender.destinations()}
        if self.simulated:
            raise InputError("a simulation sends nothing; test with `scanrig run`")
        if not known:
            raise InputError("the project has no [notify.NAME], [heartbeat] or [mqtt]; add one")
        name = name if name in known or f"notify.{name}" not in known else f"notify.{name}"
        if name and name not in known:
            raise InputError(unknown("destination", name, known))

        async def outcome(key: str) -> tuple[str, dict[str, Any]]:
            try:
                await known[key].test(key, user)
            except (InputError, RunError) as error:
                return key, {"taken": False, "why": str(error)}
            return key, {"taken": True, "why": ""}

        return dict(await asyncio.gather(*map(outcome, [name] if name else known)))


class StationService(Protocol):
    """One job of the station, built from the `Station`. It does nothing unless configured.

    It follows the controller by adding to `station.mirror.listeners`.
    """

    async def start(self) -> list[str]:
        """Begin, and give the URLs that it serves.

        After an `InputError` or `RunError` the station raises an alarm, calls `stop`, and tries
        again later.
        """

    def outdated(self) -> bool:
        """Whether it must be stopped and started again for the mirror's new project."""

    async def stop(self) -> None:
        """End. It may be called at any time."""
