"""A ramp/soak setpoint programmer."""

from typing import Self

from pydantic import Field, model_validator

from scanrig import TOLERANCE, Block, Duration, Parameters, action, input_port, output_port, state

MAX_SEGMENTS = 1000


class Segment(Parameters):
    """A ramp to a value, then a soak at it. With no `ramp` or `rate` it is a step."""

    to: float
    """The value to reach, in units of the output."""
    ramp: Duration = 0.0
    """The time to get there."""
    rate: float | None = Field(None, gt=0)
    """The slope, in units of the output per minute. Takes the place of `ramp`."""
    soak: Duration = 0.0
    """The time to stay there."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ramp and self.rate:
            raise ValueError('give "ramp" or "rate", not both')
        return self


class ProfileParameters(Parameters):
    """The programme."""

    segments: tuple[Segment, ...] = Field(min_length=1, max_length=MAX_SEGMENTS)
    """Run in order: `{ to = 80, ramp = "1h", soak = "30min" }`, or `rate` per minute for `ramp`."""
    start: float | None = None
    """Where the first ramp begins, in units of the output. Default: at the measurement."""
    holdback: float | None = Field(None, gt=0)
    """The clock stops while the measurement is further than this from the output."""
    cycles: int = Field(1, ge=0)
    """How often the segments run. 0 repeats them for ever."""


class Profile(Block):
    """Ramps and soaks a setpoint. At the end it stays at the last value."""

    params: ProfileParameters

    pv: float = input_port("Measurement, for the start and for holdback", default=0.0)
    run: bool = input_port("The clock stops while this is false", default=True)
    out: float = output_port("The setpoint")
    segment: float = output_port("The segment in progress, from 1")
    remaining: float = output_port("Time left in this segment", unit="s")
    waiting: bool = output_port("The clock is stopped by a hold or by holdback")
    done: bool = output_port("The last segment has ended")

    hold: bool = state(False, "Stop the clock", settable=True)
    skip: bool = state(False, "Go on to the next segment, from the present value", settable=True)
    restart: bool = state(False, "Begin again", settable=True)
    origin: float = state(0.0, "Where this segment's ramp began")
    elapsed: float = state(0.0, "Time spent in this segment", unit="s")
    cycles_done: int = state(0, "Completed passes through the segments")

    def configure(self) -> None:
        p = self.params
        if "pv" not in self.wired and (p.holdback or p.start is None):
            fix = '"holdback" needs it' if p.holdback else 'or give "start"'
            raise ValueError(f'wire the input "pv"; {fix}')
        if (wire := self.wired.get("out")) and wire.range:
            low, high = wire.range
            for number, segment in enumerate(p.segments, 1):
                if not low <= segment.to <= high:
                    raise ValueError(
                        f"segment {number} goes to {segment.to:g}, outside the range "
                        f'{low:g} to {high:g} of "{wire.tag}"'
                    )

    @action("Stop the clock", name="hold", refusal=lambda it: it.hold and "it is held already")
    def stop_the_clock(self) -> None:
        self.hold = True

    @action("Let the clock run again", refusal=lambda it: None if it.hold else "it is not held")
    def resume(self) -> None:
        self.hold = False

    @action("Go on to the next segment", name="skip", refusal=lambda it: it._why_not_skip())
    def skip_segment(self) -> None:
        self.skip = True

    @action("Begin again", name="restart")
    def begin_again(self) -> None:
        self.restart = True

    def step(self, now: float, dt: float) -> None:
        p = self.params
        if self.restart or not self.segment:
            self.out = self.origin = self.pv if p.start is None else p.start
            self.segment, self.elapsed, self.cycles_done = 1.0, 0.0, 0
            self.restart = self.done = False
        elif not (self.waiting or self.done):
            self.elapsed += dt
        if self.segment > len(p.segments):
            # The programme was shortened while it ran.
            self.segment, self.done = float(len(p.segments)), True
        if self.skip and not self.done:
            self._next(self.out, 0.0)
        self.skip = False
        # At most one pass a scan, so that segments that take no time cannot spin.
        for _ in p.segments:
            if self.done or not self._advance():
                break
        self.waiting = not self.done and (self.hold or not self.run or self._lags())
        if self.done:
            self.remaining = 0.0

    def _why_not_skip(self) -> str | None:
        if self.done and not self.restart:
            return "the last segment has ended"
        return "the last skip has yet to take effect" if self.skip else None

    def _lags(self) -> bool:
        holdback = self.params.holdback
        return holdback is not None and abs(self.pv - self.out) > holdback

    def _advance(self) -> bool:
        """Set the output from the time in this segment. True if that ended the segment."""
        segment = self.params.segments[int(self.segment) - 1]
        rise = segment.to - self.origin
        ramp = 60 * abs(rise) / segment.rate if segment.rate else segment.ramp
        self.out = self.origin + rise * self.elapsed / ramp if self.elapsed < ramp else segment.to
        left = ramp + segment.soak - self.elapsed
        self.remaining = max(left, 0.0)
        if left > TOLERANCE or self._lags():
            return False
        self.out = segment.to
        self._next(segment.to, max(-left, 0.0))
        return True

    def _next(self, origin: float, elapsed: float) -> None:
        self.origin, self.elapsed = origin, elapsed
        if self.segment < len(self.params.segments):
            self.segment += 1
            return
        self.cycles_done += 1
        self.done = 0 < self.params.cycles <= self.cycles_done
        if not self.done:
            self.segment = 1.0
