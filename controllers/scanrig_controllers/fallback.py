"""A block that hands an output to a second controller while the first has no good result."""

from scanrig import (
    TOLERANCE,
    Block,
    Duration,
    Limit,
    Parameters,
    alarm,
    input_port,
    output_port,
    state,
)

_PORTS = ("first", "second")
_TIME_TO_START = 30.0
"""Seconds that the first choice has for its first result, before its absence is an alarm."""


class FallbackParameters(Parameters):
    """The second choice takes over at once. These say how the first gets the output back."""

    return_delay: Duration = 10.0
    """How long the first choice must be good without a break before it is in charge again."""
    transfer_time: Duration = 10.0
    """The time over which the output moves from where it was to what the new choice asks for."""


class Fallback(Block):
    """Follows the first of two controllers while it is good, else the second, without a bump.

    The one that is not in charge hears that its loop is open, and so tracks the output.
    """

    params: FallbackParameters

    first: float = input_port("What the controller of choice asks for", feedback=True)
    second: float = input_port("What the one that stands by asks for", feedback=True)
    out: float = output_port("What the one in charge asks for", manipulated=True)
    in_charge: float = output_port("0 for the first choice, and 1 for the second")

    fallen_back: bool = alarm("The second choice is in charge", priority="medium")

    good_for: float = state(0.0, "How long the first choice has been good", unit="s")
    awaited_for: float | None = state(0.0, "How long it has had for its first result", unit="s")
    held_at: float | None = state(None, "The output that the next step continues")
    gap: float = state(0.0, "The output less what was asked for, at the last transfer")
    gap_age: float = state(0.0, "Time since that transfer", unit="s")

    def needs(self, port: str) -> bool:
        return port == _PORTS[self._choice()]

    def step(self, now: float, dt: float) -> None:
        choice, is_good = self._choice(), self.flawed.get("first") != "bad"
        if self.fresh:
            self.good_for, self.awaited_for, self.gap = 0.0, 0.0, 0.0
        elif choice != self.in_charge and self.held_at is None:
            self.held_at = self.out
        self.good_for = self.good_for + dt if is_good else 0.0
        if self.awaited_for is not None:
            self.awaited_for = self.awaited_for + dt if choice else None
        self.in_charge = float(choice)
        self.fallen_back = bool(choice) and not self._is_starting()

        asked, span = getattr(self, _PORTS[choice]), self.params.transfer_time
        self.gap_age += dt
        if self.held_at is not None:
            self.gap, self.gap_age, self.held_at = self.held_at - asked, 0.0, None
        if self.gap_age >= span - TOLERANCE:
            self.gap = self.gap_age = 0.0
        self.out = asked + self.gap * (1 - self.gap_age / span) if self.gap else asked
        self.pass_up(_PORTS[1 - choice], self.out, Limit.HELD)

    def track(self, port: str, applied: float, limit: Limit) -> None:
        if port == "out":
            choice = int(self.in_charge)
            self.out = applied
            self.held_at = applied if limit is Limit.HELD else None
            self.pass_up(_PORTS[choice], applied, limit)
            self.pass_up(_PORTS[1 - choice], applied, Limit.HELD)

    def _choice(self) -> int:
        """The place in `_PORTS` of the input that is to be in charge in this scan."""
        if self.flawed.get("first") == "bad":
            return 1
        has_waited = self.good_for >= self.params.return_delay - TOLERANCE
        is_out_of_favour = self.in_charge and not (self.fresh or self._is_starting() or has_waited)
        return int(bool(is_out_of_favour) and self.flawed.get("second") != "bad")

    def _is_starting(self) -> bool:
        return self.awaited_for is not None and self.awaited_for < _TIME_TO_START
