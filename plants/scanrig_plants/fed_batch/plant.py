"""The fermenter: its balances of liquid, gas and heat, its foam, and its probes."""

import math

from pydantic import Field

from scanrig import (
    Duration,
    Plant,
    PositiveDuration,
    input_port,
    malfunction,
    output_port,
    state,
)
from scanrig_plants.fed_batch.broth import Broth, BrothParameters
from scanrig_plants.fed_batch.culture import Culture, CultureParameters, left_after_uptake
from scanrig_plants.jacketed_reactor import JacketedReactor, JacketedReactorParameters

HOUR = 3600.0
LITRES_PER_MMOL = 0.022414
"""Of a gas, in normal litres."""
NORMAL_PRESSURE = 1.01325
"""In bar."""
ACETATE_GRAMS_PER_MOLE = 60.0
KLA_STIRRER, KLA_GAS = 1000.0, 5.0
"""The rpm and the L/min at which `kla` holds."""
MAX_SUBSTEPS = 100_000


class FedBatchParameters(BrothParameters, CultureParameters):
    """A 5 L vessel. Every default is a typical value, and assumed."""

    initial_volume: float = Field(3.0, gt=0)
    """Of the broth, in L."""
    initial_biomass: float = Field(0.1, ge=0)
    """In g/L."""
    initial_glucose: float = Field(20.0, ge=0)
    """In g/L."""
    initial_ph: float = Field(7.0, ge=0, le=14)
    """The medium has the strong ions that give this pH."""
    initial_temp: float = 37.0
    """Broth and jacket at the start, in °C."""

    feed_glucose: float = Field(500.0, ge=0)
    """In the feed, in g/L."""
    feed_density: float = Field(1.18, gt=0)
    """In g/mL."""
    initial_feed: float = Field(1770.0, ge=0)
    """In the feed bottle at the start, in g."""
    base_strength: float = Field(7.0, ge=0)
    """Ammonia in the base, in mol/L."""
    acid_strength: float = Field(2.0, ge=0)
    """Phosphoric acid in the acid, in mol/L."""

    kla: float = Field(700.0, ge=0)
    """Oxygen transfer at 1,000 rpm and 5 L/min, in 1/h."""
    kla_stirrer_exponent: float = Field(1.8, ge=0, le=5)
    """kLa goes with this power of the stirrer's speed."""
    kla_gas_exponent: float = Field(0.4, ge=0, le=5)
    """kLa goes with this power of the gas flow."""
    oxygen_solubility: float = Field(1.0, gt=0)
    """Under pure oxygen, in mmol/L. The vessel's pressure leaves it alone."""
    air_o2: float = Field(20.95, gt=0, le=100)
    """Oxygen in the air, in %."""
    air_co2: float = Field(0.04, ge=0, le=100)
    """CO2 in the air, in %."""
    headspace: float = Field(2.0, gt=0)
    """The off-gas in the vessel, well mixed, in normal L."""
    filter_resistance: float = Field(0.01, gt=0)
    """Of the clean exhaust filter, in bar for each L/min."""
    supply_pressure: float = Field(1.5, gt=0)
    """Of the gases, in bar above the room. At this pressure no more flows in than out."""

    heat_capacity: float = Field(4180.0, gt=0)
    """Of a litre of broth, and of a kilogram of the jacket's water, in J/K."""
    heat_transfer: float = Field(30.0, gt=0)
    """From jacket to broth, in W/K."""
    jacket_mass: float = Field(1.0, gt=0)
    """Water in the jacket, in kg."""
    jacket_flow: float = Field(0.04, gt=0)
    """Through the jacket, in kg/s."""
    cold_temp: float = 17.0
    """The chilled water, in °C."""
    hot_temp: float = 60.0
    """The hot water, in °C."""
    loss: float = Field(0.3, ge=0)
    """From the broth to the room, in W/K."""
    ambient_temp: float = 22.0
    """The room, in °C."""

    foaminess: float = Field(1.5, ge=0)
    """Foam without antifoam, in % of the headspace for each g/L of cells and L/min of gas."""
    foam_life: PositiveDuration = 300.0
    """Time constant of the foam without antifoam."""
    foam_probe_height: float = Field(60.0, gt=0, le=100)
    """Where the foam touches its probe, in % of the headspace."""
    antifoam_flow: float = Field(60.0, ge=0)
    """Of the antifoam pump while it runs, in mL/h."""
    antifoam_strength: float = Field(10.0, ge=0)
    """Each mL/L of antifoam makes the foam collapse faster by this many times its own rate."""
    antifoam_life: PositiveDuration = 7200.0
    """Time constant with which antifoam loses its effect."""
    antifoam_kla_loss: float = Field(0.0, ge=0)
    """kLa is divided by 1 + this × the active antifoam in mL/L."""

    do_probe_lag: Duration = 20.0
    """Time constant of the oxygen probe."""
    ph_probe_lag: Duration = 15.0
    """Time constant of the pH probe."""
    fouling_time: PositiveDuration = 3600.0
    """Time constant with which a film grows on a fouling oxygen probe."""
    longest_step: PositiveDuration = 5.0
    """A longer scan is integrated in several steps."""


class FedBatch(Plant):
    """A fed-batch of E. coli in a jacketed, stirred and sparged vessel, with its probes.

    The cells overflow to acetate when they get more glucose than they can respire. The values are
    typical ones, and assumed: they were not checked against a paper or fitted to a strain.
    """

    params: FedBatchParameters

    stirrer: float = input_port("Stirrer speed", unit="rpm")
    air: float = input_port("Air asked of its flow controller", unit="L/min")
    oxygen: float = input_port("Pure oxygen asked of its controller", unit="L/min", default=0.0)
    feed: float = input_port("Feed pump", unit="mL/h", default=0.0)
    base: float = input_port("Base pump", unit="mL/h", default=0.0)
    acid: float = input_port("Acid pump", unit="mL/h", default=0.0)
    spare_base: bool = input_port("The base pump draws from the spare bottle", default=False)
    antifoam: bool = input_port("Antifoam pump", default=False)
    inducer: bool = input_port("Inducer valve; once opened, the culture is induced", default=False)
    valve: float = input_port("The jacket's mixing valve", unit="%", default=0.0)
    cold: bool = input_port("Chilled water valve", default=False)
    hot: bool = input_port("Hot water valve", default=False)
    ph_buffer: float = input_port(
        "The buffer that the pH probe stands in; below 0 it is in the broth", default=-1.0
    )
    do_standard: float = input_port(
        "The standard that the oxygen probe stands in; below 0 it is in the broth",
        unit="%",
        default=-1.0,
    )

    biomass: float = output_port("Dry cells, X", unit="g/L")
    glucose: float = output_port("Glucose, S", unit="g/L")
    acetate: float = output_port("Acetate, A", unit="g/L")
    product: float = output_port("Product in the cells", unit="g")
    volume: float = output_port("Broth", unit="L")
    dissolved_oxygen: float = output_port("Dissolved oxygen, of air saturation", unit="%")
    ph: float = output_port("pH of the broth")
    core_temp: float = output_port("Temperature of the broth", unit="°C")
    jacket_temp: float = output_port("Temperature of the jacket", unit="°C")
    our: float = output_port("Oxygen uptake rate", unit="mmol/L/h")
    cer: float = output_port("CO2 evolution rate", unit="mmol/L/h")
    foam: float = output_port("Foam, of the headspace", unit="%")
    do_probe: float = output_port("What the oxygen probe reads", unit="%")
    ph_probe: float = output_port("What the pH probe reads")
    foam_probe: bool = output_port("Foam touches its probe")
    offgas_o2: float = output_port("Oxygen in the off-gas", unit="%")
    offgas_co2: float = output_port("CO2 in the off-gas", unit="%")
    air_flow: float = output_port("Air that really flows", unit="L/min")
    oxygen_flow: float = output_port("Pure oxygen that really flows", unit="L/min")
    pressure: float = output_port("In the headspace, above the room", unit="bar")
    feed_weight: float = output_port("Feed in its bottle; the pump runs dry at 0", unit="g")

    refill: float = state(0.0, "Feed to pour into its bottle at once", unit="g", settable=True)
    induced: bool = state(False, "Whether the inducer has gone in")
    phosphate: float = state(0.0, "Phosphate in the broth", unit="mol")
    ammonia: float = state(0.0, "Ammonia and ammonium in the broth", unit="mol")
    strong_ions: float = state(0.0, "Net charge of the broth's strong ions", unit="mol")
    active_antifoam: float = state(0.0, "Antifoam that still acts", unit="mL")
    probe_film: float = state(0.0, "Share of the oxygen that a film keeps from the probe")

    empty_base_bottle: float = malfunction(
        "Share of the base that the first bottle fails to give", share=True
    )
    blocked_exhaust: float = malfunction(
        "Share of the exhaust filter blocked", typical=0.97, share=True
    )
    air_loss: float = malfunction("Share of the air that is lost", share=True)
    do_probe_fouling: float = malfunction(
        "Share of its reading that the oxygen probe comes to lose, as it also slows",
        typical=0.6,
        share=True,
    )
    feed_loss: float = malfunction(
        "Share of the feed that a worn tube loses", typical=0.5, share=True
    )
    foaming: float = malfunction("Foam beyond the usual, as a multiple of it", typical=10.0)
    cold_loss: float = malfunction("Share of the chilled water's flow that is lost", share=True)
    hot_loss: float = malfunction("Share of the hot water's flow that is lost", share=True)

    def configure(self) -> None:
        p = self.params
        self._culture, self._broth = Culture(p), Broth(p)
        self._air_saturation = p.oxygen_solubility * p.air_o2 / 100
        # Only its equations are used: the temperatures, which are all its state, are kept here.
        self._vessel = JacketedReactor(
            JacketedReactorParameters(
                mass=p.initial_volume,
                heat_capacity=p.heat_capacity,
                heat_transfer=p.heat_transfer,
                jacket_mass=p.jacket_mass,
                jacket_heat_capacity=p.heat_capacity,
                flow=p.jacket_flow,
                cold_temp=p.cold_temp,
                hot_temp=p.hot_temp,
                loss=p.loss,
                ambient_temp=p.ambient_temp,
            )
        )

    def reset(self) -> None:
        p = self.params
        self.volume, self.feed_weight = p.initial_volume, p.initial_feed
        self.biomass, self.glucose = p.initial_biomass, p.initial_glucose
        self.core_temp = self.jacket_temp = p.initial_temp
        self.dissolved_oxygen = self.do_probe = 100.0
        self.offgas_o2, self.offgas_co2 = p.air_o2, p.air_co2
        self.ph = self.ph_probe = p.initial_ph
        self.phosphate, self.ammonia = p.phosphate * self.volume, p.ammonia * self.volume
        charge, _ = self._broth.charge(p.initial_ph, p.phosphate, p.ammonia, 0.0)
        self.strong_ions = -charge * self.volume

    def step(self, dt: float) -> None:
        if self.refill:
            self.feed_weight, self.refill = max(self.feed_weight + self.refill, 0.0), 0.0
        if self.inducer:
            self.induced = True
        substeps = min(math.ceil(dt / self.params.longest_step), MAX_SUBSTEPS)
        seconds = dt / substeps
        hours = seconds / HOUR
        for _ in range(substeps):
            self._pump(hours)
            gas = self._blow(seconds)
            transferred = self._grow(hours, gas)
            self._mix_offgas(hours, transferred)
            self._balance_charges()
            self._exchange_heat(seconds)
            self._raise_foam(seconds, gas)
            self._read_probes(seconds)

    def _pump(self, hours: float) -> None:
        """Add the liquids. What is in the broth keeps its amount, and so is diluted."""
        p, to_litres = self.params, hours / 1000
        feed = base = acid = antifoam = 0.0
        if self.feed > 0:
            grams = min(
                self.feed * _left(self.feed_loss) * hours * p.feed_density, self.feed_weight
            )
            self.feed_weight -= grams
            feed = grams / p.feed_density / 1000
        if self.base > 0:
            base = self.base * to_litres * (1 if self.spare_base else _left(self.empty_base_bottle))
            self.ammonia += base * p.base_strength
        if self.acid > 0:
            acid = self.acid * to_litres
            self.phosphate += acid * p.acid_strength
        if self.antifoam:
            antifoam = p.antifoam_flow * to_litres
            self.active_antifoam += 1000 * antifoam
        volume = self.volume + feed + base + acid + antifoam
        dilution, self.volume = self.volume / volume, volume
        self.biomass *= dilution
        self.acetate *= dilution
        self.glucose = self.glucose * dilution + feed * p.feed_glucose / volume

    def _blow(self, seconds: float) -> float:
        """Let the gases in against the exhaust filter, and return their flow in L/min."""
        p = self.params
        air = self.air * _left(self.air_loss) if self.air > 0 else 0.0
        oxygen = self.oxygen if self.oxygen > 0 else 0.0
        gas = air + oxygen
        conductance = _left(self.blocked_exhaust) / p.filter_resistance
        bar_per_flow = NORMAL_PRESSURE / p.headspace * seconds / 60
        pressure = (self.pressure + bar_per_flow * gas) / (1 + bar_per_flow * conductance)
        if pressure > p.supply_pressure:
            pressure = p.supply_pressure
            fits = max((pressure - self.pressure) / bar_per_flow + conductance * pressure, 0.0)
            if fits < gas:
                air, oxygen, gas = air * fits / gas, oxygen * fits / gas, fits
        self.pressure, self.air_flow, self.oxygen_flow = pressure, air, oxygen
        return gas

    def _grow(self, hours: float, gas: float) -> float:
        """Let the cells live, and return the oxygen that left the gas, in mmol/L/h.

        Glucose and oxygen are stepped implicitly: near zero, each turns over in seconds or less.
        """
        p, culture, cells = self.params, self._culture, self.biomass
        exposure = cells * hours
        activity = culture.activity(self.core_temp, self.ph)
        most_glucose, most_oxygen, most_acetate = culture.limits(activity, self.acetate)
        if most_acetate * exposure > self.acetate:
            most_acetate = self.acetate / exposure

        glucose = left_after_uptake(self.glucose, most_glucose * exposure, p.glucose_affinity)
        glucose_uptake = most_glucose * glucose / (glucose + p.glucose_affinity)

        kla = self._kla(gas)
        saturation = p.oxygen_solubility * self.offgas_o2 / 100
        damping = 1 + kla * hours
        before = self.dissolved_oxygen / 100 * self._air_saturation
        unused, weight = (before + kla * hours * saturation) / damping, exposure / damping
        oxygen = left_after_uptake(unused, most_oxygen * weight, p.oxygen_affinity)
        oxygen_uptake = most_oxygen * oxygen / (oxygen + p.oxygen_affinity)
        demand = culture.oxygen_demand(glucose_uptake, most_acetate)
        if demand < oxygen_uptake:
            oxygen_uptake, oxygen = demand, unused - demand * weight

        growth, acetate_made, co2 = culture.convert(glucose_uptake, oxygen_uptake)
        new_grams = growth * exposure * self.volume
        self.biomass += growth * exposure
        self.glucose = glucose
        self.acetate = max(self.acetate + acetate_made * exposure, 0.0)
        self.dissolved_oxygen = 100 * oxygen / self._air_saturation
        self.our, self.cer = oxygen_uptake * cells, co2 * cells
        self.ammonia = max(self.ammonia - p.cell_nitrogen * new_grams, 0.0)
        if self.induced:
            self.product += p.product_share * new_grams
        return kla * (saturation - oxygen)

    def _kla(self, gas: float) -> float:
        p = self.params
        if not self.stirrer > 0:
            return 0.0
        stirring: float = (self.stirrer / KLA_STIRRER) ** p.kla_stirrer_exponent
        sparging: float = (gas / KLA_GAS) ** p.kla_gas_exponent
        hindrance = 1 + p.antifoam_kla_loss * self.active_antifoam / self.volume
        return p.kla * stirring * sparging / hindrance

    def _mix_offgas(self, hours: float, transferred: float) -> None:
        """One exact step of the headspace. Flows are in normal L/h."""
        p, to_flow = self.params, self.volume * LITRES_PER_MMOL
        air, oxygen = 60 * self.air_flow, 60 * self.oxygen_flow
        taken, given = transferred * to_flow, self.cer * to_flow
        outflow = air + oxygen - taken + given
        turnover = outflow * hours / p.headspace
        weight = -math.expm1(-turnover) / outflow if turnover > 0 else hours / p.headspace
        o2_in, co2_in = air * p.air_o2 + 100 * (oxygen - taken), air * p.air_co2 + 100 * given
        self.offgas_o2 = max(self.offgas_o2 + weight * (o2_in - outflow * self.offgas_o2), 0.0)
        self.offgas_co2 += weight * (co2_in - outflow * self.offgas_co2)

    def _balance_charges(self) -> None:
        volume = self.volume
        self.ph = self._broth.ph(
            self.ph,
            self.phosphate / volume,
            self.ammonia / volume,
            self.acetate / ACETATE_GRAMS_PER_MOLE,
            self.strong_ions / volume,
        )

    def _exchange_heat(self, seconds: float) -> None:
        p, vessel = self.params, self._vessel
        vessel.core_temp, vessel.jacket_temp = self.core_temp, self.jacket_temp
        vessel.valve, vessel.cold, vessel.hot = self.valve, self.cold, self.hot
        vessel.cold_loss, vessel.hot_loss = self.cold_loss, self.hot_loss
        vessel.dosed = self.volume - p.initial_volume
        # kJ/mol is J/mmol.
        vessel.load = p.heat_of_respiration * self.our * self.volume / HOUR
        vessel.step(seconds)
        self.core_temp, self.jacket_temp = vessel.core_temp, vessel.jacket_temp

    def _raise_foam(self, seconds: float, gas: float) -> None:
        p = self.params
        self.active_antifoam /= 1 + seconds / p.antifoam_life
        lives = seconds / p.foam_life
        made = p.foaminess * (1 + max(self.foaming, 0.0)) * self.biomass * gas
        collapse = 1 + p.antifoam_strength * self.active_antifoam / self.volume
        self.foam = min((self.foam + lives * made) / (1 + lives * collapse), 100.0)
        self.foam_probe = self.foam >= p.foam_probe_height

    def _read_probes(self, seconds: float) -> None:
        p = self.params
        ph = self.ph if self.ph_buffer < 0 else self.ph_buffer
        self.ph_probe += (ph - self.ph_probe) * _caught_up(seconds, p.ph_probe_lag)

        oxygen = self.dissolved_oxygen if self.do_standard < 0 else self.do_standard
        if self.do_probe_fouling:
            full_film = 1 - _left(self.do_probe_fouling)
            self.probe_film += (full_film - self.probe_film) * _caught_up(seconds, p.fouling_time)
        else:
            # The end of the fault stands for a cleaned probe.
            self.probe_film = 0.0
        passes = 1 - self.probe_film
        self.do_probe += (oxygen * passes - self.do_probe) * _caught_up(
            seconds * passes, p.do_probe_lag
        )


def _left(lost: float) -> float:
    return 1.0 - min(max(lost, 0.0), 1.0) if lost else 1.0


def _caught_up(seconds: float, lag: float) -> float:
    """The share of a gap that a first-order lag closes in this time."""
    return -math.expm1(-seconds / lag) if lag else 1.0
