"""The λ-tracker of Beniich, El Bouhtouri and Dochain, eqs. 19 to 22."""

import math
from itertools import pairwise

import numpy as np
from pydantic import Field

from scanrig import (
    Block,
    Duration,
    Limit,
    Parameters,
    Vector,
    alarm,
    input_port,
    output_port,
    state,
)
from scanrig_controllers.ranges import range_of

MAX_ZONES = 1000
# With one scan of delay the loop is unstable beyond β k0 h = 1. The cap leaves a factor of two.
LOOP_GAIN_CAP = 0.5

Zones = tuple[tuple[float, float], ...]


class LambdaTrackerParameters(Parameters):
    """Where the sensors and jackets are, and the tuning. Positions are in the unit of `length`."""

    length: float = Field(1.0, gt=0)
    """L, the length of the tube."""
    zones: Zones | None = Field(None, min_length=1, max_length=MAX_ZONES)
    """Ω, the stretches that are measured, each as [from, to]. Default: the whole tube."""
    sensors: tuple[float, ...] | None = None
    """The position of each element of `pv`. Default: the middles of equal shares of the tube."""
    jackets: Zones | None = Field(None, min_length=1, max_length=MAX_ZONES)
    """Where each element of `out` acts, as [from, to]. Default: a jacket for each sensor."""
    sp_positions: tuple[float, ...] | None = None
    """The position of each element of `sp`. Default: the sensors', if it has as many elements,
    and otherwise the middles of equal shares of the tube."""
    tolerance: float = Field(3.0, gt=0)
    """λ. The gain grows while the error's norm is above this. In the unit of `error`."""
    initial_gain: float = Field(3.0, gt=0)
    """β0, the gain at the start, and the fixed gain when `adaptation` is 0."""
    adaptation: float = Field(0.9, ge=0)
    """K, how fast the gain grows, per second. 0 gives the fixed-gain form."""
    exponent: float = Field(2.0, ge=1, le=10)
    """l, the power of the excess error that the gain grows with."""
    jacket_rate: float = Field(gt=0)
    """k0, the rate at which the fluid takes on the jacket's temperature, in 1/s."""
    max_gain: float | None = Field(None, gt=0)
    """The cap on the gain. Default: 0.5 / (k0 × scan period). Twice that makes jackets chatter."""
    bias: float | tuple[float, ...]
    """u*, the output at no error: one number, or one for each jacket. In the unit of `out`."""
    transfer_time: Duration | None = None
    """The time constant with which the law takes over from a held output. Default: 1/k0."""


class LambdaTracker(Block):
    """Proportional control of a profile, with a gain that grows until the error is within λ."""

    params: LambdaTrackerParameters

    pv: float | Vector = input_port("The value at each sensor")
    sp: float | Vector = input_port("The reference: one number, or a profile", feedback=True)

    out: float | Vector = output_port("The setting of each jacket", manipulated=True)
    gain: float = output_port("β, the present gain")
    error: float = output_port("‖ê‖, the norm of the error over the zones")

    adapted: float = state(0.0, "What adaptation has added to the gain", settable=True)
    held: bool = state(False, "Something else set the output in the last scan")
    offset: Vector = state(None, "The fading difference from the law after a transfer")

    infeasible: bool = alarm("The gain is at its cap and the error above λ: profile out of reach")

    def configure(self) -> None:
        p = self.params
        self._sensors = self._positions("sensors", p.sensors, "pv")
        self._sp_positions = self._place_reference()
        starts, ends = _stretches(
            _apart("zones", p.zones or ((0, p.length),), p.length), self._sensors
        )
        self._weights = ends - starts
        self._shares = self._share_sensors(starts, ends)
        self._low, self._high = range_of(self, "out")
        self._bias = np.array(p.bias)
        if self._bias.ndim and len(self._bias) != len(self._shares):
            raise ValueError(f"bias: give one number, or {len(self._shares)}, one for each jacket")
        if self._bias.min() < self._low or self._bias.max() > self._high:
            raise ValueError(
                f"bias lies outside the output's range, {self._low:g} to {self._high:g}"
            )
        self._cap = p.max_gain or LOOP_GAIN_CAP / (p.jacket_rate * self.period)
        if p.initial_gain > self._cap:
            fix = "max_gain" if p.max_gain else "the cap of 0.5 / (jacket_rate × scan period)"
            raise ValueError(
                f"initial_gain is above {fix}, {self._cap:.4g}; lower it"
                + ("" if p.max_gain else ", or scan faster")
            )
        self._transfer_time = 1 / p.jacket_rate if p.transfer_time is None else p.transfer_time

    def reset(self) -> None:
        self.gain = self.params.initial_gain
        self.offset = np.zeros(len(self._shares))
        self._send(self._bias + self.offset)

    def step(self, now: float, dt: float) -> None:
        p = self.params
        errors = self._reference() - np.atleast_1d(self.pv)  # eq. 19
        self.error = math.sqrt(self._weights @ errors**2)
        excess = max(self.error - p.tolerance, 0.0)

        headroom = self._cap - p.initial_gain
        self.adapted = min(max(self.adapted, 0.0), headroom) if p.adaptation else 0.0
        self.gain = p.initial_gain + self.adapted
        law = np.clip(self._bias + self.gain * (self._shares @ errors), self._low, self._high)
        if not self._transfer_time:
            self.offset = np.zeros_like(law)
        elif self.held:
            self.offset = self.out - law
        else:
            self.offset = self.offset * math.exp(-dt / self._transfer_time)
        self._send(np.clip(law + self.offset, self._low, self._high))  # eqs. 20 and 22

        # Saturation does not stop the gain: the jackets that are not saturated still need it.
        closed, self.held = self.mode == "auto" and not self.held, False
        self.infeasible = closed and excess > 0 and self.adapted >= headroom
        if closed:
            self.adapted = min(self.adapted + dt * p.adaptation * excess**p.exponent, headroom)

    def track(self, port: str, applied: float | Vector, limit: Limit) -> None:
        if port == "out" and limit is Limit.HELD:
            self.out, self.held = applied, True
            self.pass_up("sp", self.sp, limit)

    def _send(self, settings: Vector) -> None:
        wire = self.wired.get("out")
        self.out = float(settings[0]) if wire and not wire.length else settings

    def _reference(self) -> float | Vector:
        if self._sp_positions is None:
            return self.sp
        return np.asarray(np.interp(self._sensors, self._sp_positions, np.atleast_1d(self.sp)))

    def _count(self, port: str) -> int:
        wire = self.wired.get(port)
        return (wire and wire.length) or 1

    def _positions(self, key: str, given: tuple[float, ...] | None, port: str) -> Vector:
        length, count = self.params.length, self._count(port)
        if count > MAX_ZONES:
            raise ValueError(f"{port} has {count} numbers; the limit is {MAX_ZONES}")
        if given is None:
            return (np.arange(count) + 0.5) * length / count
        if len(given) != count:
            raise ValueError(f"{key}: {len(given)} positions, but {port} has {count} numbers")
        if any(a >= b for a, b in pairwise(given)) or given[0] < 0 or given[-1] > length:
            raise ValueError(f"{key}: the positions must rise, within 0 to {length:g}")
        return np.array(given)

    def _place_reference(self) -> Vector | None:
        """None where `sp` can be compared with `pv` as it is."""
        given = self.params.sp_positions
        if given is None and self._count("sp") in (1, len(self._sensors)):
            return None
        return self._positions("sp_positions", given, "sp")

    def _share_sensors(self, starts: Vector, ends: Vector) -> Vector:
        """A row for each jacket, which averages the errors over the measured part of it."""
        p, count = self.params, self._count("out")
        if p.jackets is None:
            if "out" in self.wired and count != len(starts):
                raise ValueError(
                    f"out has {count} numbers and pv {len(starts)}; say where each jacket is, "
                    "with jackets = [[from, to], …]"
                )
            return np.diag((ends > starts).astype(float))
        if "out" in self.wired and count != len(p.jackets):
            raise ValueError(f"jackets: {len(p.jackets)} zones, but out has {count} numbers")
        first, last = np.array(_apart("jackets", p.jackets, p.length)).T
        shared = np.maximum(np.minimum(last[:, None], ends) - np.maximum(first[:, None], starts), 0)
        measured = shared.sum(axis=1, keepdims=True)
        if not measured.any():
            raise ValueError("jackets: none of them lies in a zone, so none would ever move")
        # A jacket outside every zone stays at its bias (Remark 2.1). So does one that only
        # touches a zone by rounding.
        return np.asarray(shared / np.where(measured > 1e-9 * p.length, measured, math.inf))


def _apart(key: str, zones: Zones, length: float) -> Zones:
    for start, end in zones:
        if not 0 <= start < end <= length:
            raise ValueError(
                f"{key}: [{start:g}, {end:g}] must run forwards, within 0 to {length:g}"
            )
    for first, second in pairwise(sorted(zones)):
        if second[0] < first[1]:
            raise ValueError(f"{key}: {list(first)} and {list(second)} overlap; part them")
    return zones


def _stretches(zones: Zones, sensors: Vector) -> tuple[Vector, Vector]:
    """Where the part of a zone that is nearest to each sensor starts and ends.

    A sensor outside every zone stands for nothing.
    """
    starts, ends = sensors.copy(), sensors.copy()
    free = np.ones(len(sensors), dtype=bool)
    for start, end in sorted(zones):
        inside = free & (start <= sensors) & (sensors <= end)
        if not inside.any():
            raise ValueError(f"zones: no sensor lies in [{start:g}, {end:g}]; see sensors")
        places = sensors[inside]
        borders = [start, *(places[:-1] + places[1:]) / 2, end]
        starts[inside], ends[inside] = borders[:-1], borders[1:]
        free &= ~inside
    return starts, ends
