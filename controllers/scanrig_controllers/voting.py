"""A block that makes one measurement out of two or three probes."""

from typing import Literal

from pydantic import Field

from scanrig import (
    TOLERANCE,
    Argument,
    Block,
    Duration,
    Parameters,
    action,
    alarm,
    input_port,
    output_port,
    state,
)

_AGREED = 0.8
"""The share of the tolerance that the spread must fall below to clear the alarm."""


class VoteParameters(Parameters):
    """Three probes give their median. Of two, the one with the better quality counts."""

    tolerance: float = Field(gt=0)
    """How far the probes may differ, in their unit."""
    delay: Duration = 30.0
    """How long they must differ by more to raise the alarm."""
    prefer: Literal["first", "higher", "lower", "mean"] = "first"
    """What counts when there are two, and nothing speaks against either."""


class Vote(Block):
    """The median of three probes or the better of two, with an alarm when they disagree.

    Only the probes of the best quality count. Of two, one that was outvoted while there were three
    gives way to the other. `disagree` clears below 80 % of the tolerance.
    """

    params: VoteParameters

    a: float = input_port("The first probe")
    b: float = input_port("The second probe")
    c: float = input_port("The third probe", default=0.0)
    out: float = output_port("The voted measurement")
    spread: float = output_port("The highest less the lowest of the probes in use")

    left_out: str = state("", "The probe that an operator has taken out of the vote")
    outvoted: str = state("", "The probe that stood apart when three last disagreed")
    apart_for: float = state(0.0, "How long the probes have differed", unit="s")
    disagree: bool = alarm("The probes disagree: check them, and leave out the wrong one")
    reduced: bool = alarm("A probe is left out of the vote", priority="low")

    def configure(self) -> None:
        self._probes = ("a", "b", "c") if "c" in self.wired else ("a", "b")

    def needs(self, port: str) -> bool:
        return port in self._in_use()

    def step(self, now: float, dt: float) -> None:
        p = self.params
        readings = {port: getattr(self, port) for port in self._in_use()}
        ordered = sorted(readings.values())
        self.spread = ordered[-1] - ordered[0]
        apart = self.spread > p.tolerance * (_AGREED if self.disagree else 1.0)
        self.apart_for = self.apart_for + dt if apart else 0.0
        self.disagree = apart and (self.disagree or self.apart_for >= p.delay - TOLERANCE)
        self.reduced = self.left_out in self._probes
        if not apart and self.outvoted in readings and len(readings) > 1:
            self.outvoted = ""
        if len(readings) == 3:
            self.out = ordered[1]
            if self.disagree:
                self.outvoted = max(readings, key=lambda port: abs(readings[port] - self.out))
            return
        trusted = [x for port, x in readings.items() if port != self.outvoted] or ordered
        choices = {"first": trusted[0], "higher": max(trusted), "lower": min(trusted)}
        self.out = choices.get(p.prefer, sum(trusted) / len(trusted))

    @action(
        "Take one probe out of the vote",
        arguments=lambda it: {"probe": Argument("Its tag", choices=tuple(it.ports_by_tag()))},
    )
    def leave_out(self, probe) -> None:  # type: ignore[no-untyped-def]
        self.left_out = self.ports_by_tag()[probe]

    @action("Use every probe again", refusal=lambda it: None if it.left_out else "none is left out")
    def use_all(self) -> None:
        self.left_out = ""

    def ports_by_tag(self) -> dict[str, str]:
        """The port of each probe, by the name that an operator knows it by."""
        return {wire.tag or port: port for port, wire in self.wired.items() if port in self._probes}

    def _in_use(self) -> list[str]:
        """The probes of the best quality that there is."""
        allowed = [port for port in self._probes if port != self.left_out]
        good = [port for port in allowed if port not in self.flawed]
        return good or [port for port in allowed if self.flawed[port] != "bad"] or allowed
