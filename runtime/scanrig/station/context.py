"""What the station's services share: the mirror, the state folder and the way to the host."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from scanrig.core.commands import OperatorCommand, Outcome, Signal
from scanrig.messaging.messages import Actor, BatchOrder, Instruction, Order, Refused
from scanrig.messaging.mirror import Mirror


@dataclass
class Station:
    """The host is the supervisor of a real run, or the trainer of a simulated one."""

    mirror: Mirror
    folder: Path
    """The state folder."""
    simulated: bool
    ask_host: Callable[[object], Awaitable[Any]]
    tell_host: Callable[[object], object]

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
