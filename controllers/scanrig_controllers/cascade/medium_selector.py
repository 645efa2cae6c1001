"""The decision logic: which medium to open, and how far to open the mixing valve."""

from typing import Any, Literal

from pydantic import Field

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

MEDIA = ("glycol", "cold", "hot")
GLYCOL, COLD, HOT = range(3)


class MediumSelectorParameters(Parameters):
    """Wire `glycol` and give `glycol_temp` for three media; leave both out for two."""

    cold_temp: float
    """Nominal temperature of the cold medium, in °C."""
    hot_temp: float
    """Nominal temperature of the hot medium, in °C."""
    glycol_temp: float | None = None
    """Nominal temperature of the glycol, in °C."""
    first_medium: Literal["glycol", "cold", "hot"] = "cold"
    """The medium to start on."""
    dead_zone: float = Field(0.2, ge=0)
    """How far the demand must pass the valve's travel before a switch, δ, as a share of it."""
    band: float = Field(2.0, gt=0)
    """The least width of that dead zone, in K. Assumed."""
    dwell: Duration = 30.0
    """The least time on one medium."""
    glycol_starts_below: float = 29.0
    """Glycol may be chosen below this core temperature, in °C."""
    glycol_ends_at: float = 30.0
    """Glycol is left at this core temperature, whatever the dwell, in °C."""
    alarm_rise: float = Field(0.5, gt=0)
    """How far the core must rise with no more cooling to be had before the alarm, in K."""


class MediumSelector(Block):
    """Turns a demanded inlet temperature into one open medium and a valve position."""

    params: MediumSelectorParameters

    demand: float = input_port("Demanded inlet temperature", unit="°C", feedback=True)
    jacket_temp: float = input_port("Jacket temperature, Tj", unit="°C")
    core_temp: float = input_port("Core temperature, unfiltered", unit="°C")

    valve: float = output_port("Mixing valve", unit="%", manipulated=True)
    glycol: bool = output_port("Glycol valve", manipulated=True)
    cold: bool = output_port("Cold medium's valve", manipulated=True)
    hot: bool = output_port("Hot medium's valve", manipulated=True)

    medium: int = state(COLD, "The chosen medium: 0 glycol, 1 cold, 2 hot")
    opened: int = state(COLD, "The medium that was last really open")
    opened_before: int = state(COLD, "The same, before the last step")
    dwell_left: float = state(0.0, "Time until the next switch is allowed", unit="s")
    held_shut: list[int] = state([], "Media that something else kept shut in the last scan")
    held_open: int | None = state(None, "The medium that something else kept open")
    valve_held: float | None = state(None, "Where something else kept the valve", unit="%")
    turning_point: float | None = state(None, "Core's last low, or high in alarm", unit="°C")

    cooling_locked_out: bool = alarm("No more cooling is to be had, and the core still warms")

    def configure(self) -> None:
        p = self.params
        has_glycol = p.glycol_temp is not None
        if self.wired and has_glycol != ("glycol" in self.wired):
            raise ValueError('wire the output "glycol" and give "glycol_temp", or do neither')
        if p.first_medium == "glycol" and not has_glycol:
            raise ValueError('"first_medium" is glycol, but there is no "glycol_temp"')
        glycol_temp = p.cold_temp - 1 if p.glycol_temp is None else p.glycol_temp
        if not glycol_temp < p.cold_temp < p.hot_temp:
            raise ValueError('"glycol_temp", "cold_temp" and "hot_temp" must rise in that order')
        if p.glycol_starts_below > p.glycol_ends_at:
            raise ValueError('"glycol_starts_below" must not lie above "glycol_ends_at"')
        self._temps = (glycol_temp, p.cold_temp, p.hot_temp)
        self._coldest = GLYCOL if has_glycol else COLD

    def reset(self) -> None:
        self.medium = self.opened = self.opened_before = MEDIA.index(self.params.first_medium)

    def step(self, now: float, dt: float) -> None:
        p = self.params
        if self.valve_held is not None:
            # Stop, safe and manual hold every output. That says nothing about any one medium.
            self.valve_held, self.held_shut = None, []
        if self.dwell_left:
            self.dwell_left = self.dwell_left - dt if self.dwell_left > dt + TOLERANCE else 0.0
        wanted = self.demand - self.jacket_temp
        limit = self._choose(wanted)

        medium = self.medium
        span = self._temps[medium] - self.jacket_temp
        # Eq. 8, kept finite where the jacket is as warm as the medium.
        opening = wanted * span / max(span * span, p.band * p.band)
        if opening > 0.0 and (medium in self.held_shut or self.held_open not in (None, medium)):
            opening, limit = 0.0, Limit.HIGH if wanted > 0 else Limit.LOW
        self.valve = 100.0 if opening > 1.0 else 100 * opening if opening > 0.0 else 0.0
        self.glycol, self.cold, self.hot = medium == GLYCOL, medium == COLD, medium == HOT

        if limit:
            self.pass_up("demand", self._inlet(self.valve), limit)
        if limit or self.turning_point is not None:
            self._watch_core(limit is Limit.LOW)
        self.opened_before, self.opened = self.opened, medium
        self.held_open = None
        if self.held_shut:
            self.held_shut = []

    def track(self, port: str, applied: Any, limit: Limit) -> None:
        if port != "valve":
            self._track_medium(MEDIA.index(port), applied, limit)
        elif limit is Limit.HELD:
            self.valve_held = applied
        else:
            heats = self._temps[self.medium] > self.jacket_temp
            way = Limit.HIGH if heats == (limit is Limit.HIGH) else Limit.LOW
            self.pass_up("demand", self._inlet(applied), way)
        if self.valve_held is not None:
            flows = self.medium not in self.held_shut
            self.pass_up("demand", self._inlet(self.valve_held if flows else 0.0), Limit.HELD)

    def _track_medium(self, medium: int, is_open: bool, limit: Limit) -> None:
        if is_open:
            self.medium = self.opened = self.held_open = medium
            self.held_shut = [other for other in self.held_shut if other != medium]
            return
        if medium == self.opened and not self.fresh:
            self.opened = self.opened_before
        if medium == self.held_open:
            self.held_open = None
        if limit is Limit.HELD and medium not in self.held_shut:
            self.held_shut.append(medium)
        elif limit is not Limit.HELD and medium == self.medium:
            # The valve group makes it wait.
            way = Limit.HIGH if self.demand > self.jacket_temp else Limit.LOW
            self.pass_up("demand", self.jacket_temp, way)

    def _choose(self, wanted: float) -> Limit | None:
        """Eq. 9, with its sign corrected. Returns the way in which no medium is left."""
        p, medium = self.params, self.medium
        if medium == GLYCOL and (self.core_temp >= p.glycol_ends_at or GLYCOL in self.held_shut):
            self.medium, self.dwell_left = COLD, p.dwell
            return None
        span = self._temps[medium] - self.jacket_temp
        margin = max(p.dead_zone * abs(span), p.band)
        if wanted > (span if span > 0 else 0.0) + margin:
            target, limit = medium + 1, Limit.HIGH
        elif wanted < (span if span < 0 else 0.0) - margin:
            target, limit = medium - 1, Limit.LOW
        else:
            return None
        if (
            not self._coldest <= target <= HOT
            or abs(target - self.opened) > 1
            or target in self.held_shut
            or self.held_open is not None
            or (target == GLYCOL and self.core_temp >= p.glycol_starts_below)
        ):
            return limit
        if not self.dwell_left:
            self.medium, self.dwell_left = target, p.dwell
        return None

    def _inlet(self, valve: float) -> float:
        """Eq. 1: the inlet temperature at a valve position."""
        return self.jacket_temp + valve / 100 * (self._temps[self.medium] - self.jacket_temp)

    def _watch_core(self, no_more_cooling: bool) -> None:
        core, turn, rise = self.core_temp, self.turning_point, self.params.alarm_rise
        if not no_more_cooling:
            self.turning_point, self.cooling_locked_out = None, False
        elif turn is None:
            self.turning_point = core
        elif self.cooling_locked_out:
            self.cooling_locked_out = core > turn - rise
            self.turning_point = max(turn, core) if self.cooling_locked_out else core
        elif core < turn or self.jacket_temp > core + self.params.band:
            # A jacket that is still hot from heating explains a rise.
            self.turning_point = core
        else:
            self.cooling_locked_out = core > turn + rise
