"""How long a peer has said nothing."""

from time import monotonic

from scanrig.messaging.peer import Peer


class Silence:
    """Counts only time in which this process ran: a paused machine is nobody's hang."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._measured = monotonic()
        self._seconds = 0.0

    def measure(self, slept: float) -> float:
        """Seconds of silence. Call it after each sleep, with the time that was asked for."""
        now = monotonic()
        if self._peer.heard > self._measured:
            self._seconds, self._measured = 0.0, self._peer.heard
        self._seconds += min(now - self._measured, 2 * slept)
        self._measured = now
        return self._seconds
