"""What a Modbus TCP gateway may still be doing for requests that were given up."""

import asyncio
import math
from time import monotonic

LONGEST_GATEWAY_WAIT = 3.0
"""The longest that a gateway is expected to wait for a dead unit, in seconds."""
# Whether it then says so is found out within this share of a timeout, before data grows too old.
_FIRST_WAIT_SHARE = 0.7
# No more than this many requests are taken to be waiting in a gateway at once.
_LONGEST_QUEUE = 2


class Backlog:
    """The requests that were given up, and that a gateway may still be waiting on.

    A gateway serves one request at a time, and may wait longer for a dead unit than we do, also
    after the connection has closed. Meanwhile it queues, refuses or drops what else comes, which
    must not count against another unit.
    """

    def __init__(self) -> None:
        self.units: set[int] = set()
        """Whose requests they are."""
        self.transactions: dict[int, float] = {}
        """Those that the open connection may yet answer, oldest first, and since when."""
        self._until = -math.inf
        self._reports: bool | None = None
        """Whether the gateway answers such a request in the end. None until that has shown."""
        self._empty = asyncio.Event()

    def free_at(self, unit: int) -> float:
        """When other units' requests no longer stand in this one's way, on the monotonic clock."""
        return self._until if self.units - {unit} else -math.inf

    def overdue(self) -> bool:
        """Whether the connection has been silent for longer than a dead unit explains."""
        return any(monotonic() >= it + LONGEST_GATEWAY_WAIT for it in self.transactions.values())

    def add(self, unit: int, sent: float, transaction: int | None) -> None:
        """Note a request that was given up. It has no `transaction` if its connection is gone."""
        if sent >= self._until:
            self.units.clear()
        self.units.add(unit)
        latest = monotonic() + _LONGEST_QUEUE * LONGEST_GATEWAY_WAIT
        self._until = min(max(self._until, sent) + LONGEST_GATEWAY_WAIT, latest)
        if transaction is not None:
            self.transactions[transaction] = sent
            self._empty.clear()

    def settle(self, transaction: int) -> None:
        """The gateway has answered one of them, so it is done with the earlier ones too."""
        order, now = list(self.transactions), monotonic()
        later = order[order.index(transaction) + 1 :]
        self._reports, self.transactions = True, dict.fromkeys(later, now)
        if not later:
            self.clear()
        # Its wait for whatever comes next begins only now.
        self._until = now + min(len(later), _LONGEST_QUEUE) * LONGEST_GATEWAY_WAIT

    def disconnect(self) -> None:
        """No answer will come any more, though the gateway goes on waiting."""
        self.transactions.clear()
        self._empty.set()

    def clear(self) -> None:
        """The gateway has shown that it is free."""
        self.disconnect()
        self.units.clear()
        self._until = -math.inf

    async def wait(self, timeout: float) -> None:
        """Wait for a gateway that will say when it is free. `timeout` is the asking unit's."""
        if self.transactions and self._reports is not False:
            left = self._until - monotonic()
            if self._reports is None:
                left = min(left, _FIRST_WAIT_SHARE * timeout)
            try:
                await asyncio.wait_for(self._empty.wait(), left)
            except TimeoutError:
                self._reports = False
