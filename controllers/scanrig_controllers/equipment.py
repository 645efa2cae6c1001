"""Blocks for equipment that reports back: a motor, and a valve that is open or shut."""

from typing import Literal

from scanrig import (
    TOLERANCE,
    Block,
    Duration,
    Limit,
    Parameters,
    PositiveDuration,
    action,
    alarm,
    input_port,
    output_port,
    state,
)


class _Supervised(Block):
    """Times how long the feedback differs from what the device was really given."""

    tracks_applied = True

    out: bool = output_port("The command to the device", manipulated=True)
    confirmed: bool = output_port("The feedback shows what is asked for")

    applied: bool = state(False, "The command that the device last got")
    timed: bool = state(False, "The command that `waited` is for")
    waited: float = state(0.0, "How long the feedback has differed from it", unit="s")
    locked: bool = state(False, "It is kept off until a reset")

    def track(self, port: str, applied: bool, limit: Limit) -> None:
        if port == "out":
            self.applied = bool(applied)

    def _time(self, agrees: bool | None, dt: float) -> None:
        """Count the wait. `agrees` is None while the feedback is bad."""
        if self.fresh or self.applied != self.timed or agrees is not False:
            self.timed, self.waited = self.applied, 0.0
        if agrees is False and not self.fresh:
            self.waited += dt

    def _command(self, wanted: bool, agrees: bool | None) -> None:
        self.out = wanted and not self.locked
        as_asked = self.mode == "manual" or self.applied == wanted
        self.confirmed = bool(agrees) and as_asked and not self.locked
        self.applied = self.out


class MotorParameters(Parameters):
    """How long the feedback may take."""

    start_time: PositiveDuration = 5.0
    """The longest time from the command to `running`."""
    stop_time: PositiveDuration = 5.0
    """The longest time until `running` ends."""
    dropout: Duration = 1.0
    """How long a running motor's feedback may be gone."""


class Motor(_Supervised):
    """Runs a motor or pump. One that fails is kept off until a reset, so it cannot start unseen."""

    params: MotorParameters

    run: bool = input_port("It should run")
    running: bool = input_port("The contact that says that it runs")
    fault: bool = input_port("The drive's fault or overload contact", default=False)

    has_run: bool = state(False, "It has reported running since it was last started")
    failed_to_start: bool = alarm("The motor did not start: check it, then reset")
    tripped: bool = alarm(
        "The motor has stopped by itself or reports a fault: check it, then reset"
    )
    failed_to_stop: bool = alarm("The motor runs although it is switched off")

    def needs(self, port: str) -> bool:
        return port == "run" and self.mode != "manual"

    def step(self, now: float, dt: float) -> None:
        p = self.params
        agrees = None if "running" in self.flawed else self.running == self.applied
        self._time(agrees, dt)
        self.has_run = self.applied and not self.fresh and (self.has_run or bool(agrees))
        allowed = (p.dropout if self.has_run else p.start_time) if self.applied else p.stop_time
        late = self.waited > 0 and self.waited >= allowed - TOLERANCE
        self.tripped |= (late and self.has_run) or (self.fault and "fault" not in self.flawed)
        self.failed_to_start |= late and self.applied and not self.has_run
        self.failed_to_stop = (late and not self.applied) or (self.failed_to_stop and self.running)
        self.locked = self.tripped or self.failed_to_start
        self._command(self.run, agrees)

    def _why_no_reset(self) -> str | None:
        if self.fault and "fault" not in self.flawed:
            return "the drive still reports a fault"
        return None if self.locked else "it has not failed"

    @action("Clear the failure, and let it start again", name="reset", refusal=_why_no_reset)
    def unlock(self) -> None:
        self.locked = self.tripped = self.failed_to_start = self.has_run = False
        self.waited = 0.0


class OnOffValveParameters(Parameters):
    """How long the valve may take, and what follows if it does not arrive."""

    travel_time: PositiveDuration = 10.0
    """The longest time from a command to its limit switch."""
    on_failure: Literal["keep", "close"] = "keep"
    """If it does not open, "keep" goes on asking, and "close" shuts it until a reset."""


class OnOffValve(_Supervised):
    """Opens and shuts a valve, and alarms when its one or two limit switches do not follow."""

    params: OnOffValveParameters

    open: bool = input_port("It should be open")
    opened: bool = input_port("The limit switch at the open end", default=False)
    closed: bool = input_port("The limit switch at the shut end", default=False)

    failed_to_open: bool = alarm("The valve is not open, although it is told to be")
    failed_to_close: bool = alarm("The valve is not shut, although it is told to be")

    def configure(self) -> None:
        self._switches = [port for port in ("opened", "closed") if port in self.wired]
        if not self._switches:
            raise ValueError('it needs a limit switch; wire "opened", "closed" or both')

    def needs(self, port: str) -> bool:
        return port == "open" and self.mode != "manual"

    def step(self, now: float, dt: float) -> None:
        p = self.params
        says_open = {"opened": self.opened, "closed": not self.closed}
        heard = [says_open[port] for port in self._switches if port not in self.flawed]
        agrees = all(it == self.applied for it in heard) if heard else None
        self._time(agrees, dt)
        if self.waited >= p.travel_time - TOLERANCE:
            self.failed_to_open, self.failed_to_close = self.applied, not self.applied
            self.locked |= self.applied and p.on_failure == "close"
        elif agrees:
            self.failed_to_open = self.failed_to_close = False
        self.failed_to_open |= self.locked
        self._command(self.open, agrees)

    @action(
        "Clear the failure, and let it open again",
        name="reset",
        refusal=lambda it: None if it.locked else "it is not locked shut",
    )
    def unlock(self) -> None:
        self.locked = self.failed_to_open = False
        self.waited = 0.0
