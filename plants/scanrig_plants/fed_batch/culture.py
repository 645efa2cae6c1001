"""How the cells grow. The overflow metabolism has the structure of Xu, Jahic and Enfors (1999).

Time is in hours here, and each rate is for one gram of cells.
"""

import math
from typing import Self

from pydantic import Field, model_validator

from scanrig import Parameters

GRAMS_PER_MOLE_OF_CARBON = 30.0
"""Of glucose, and of acetate."""
OXYGEN_PER_GRAM_BURNT = 1000 / GRAMS_PER_MOLE_OF_CARBON
"""In mmol: one O2 for each carbon of glucose or acetate."""


class CultureParameters(Parameters):
    """The defaults are typical of E. coli, and assumed: they are not fitted to a strain."""

    max_glucose_uptake: float = Field(1.25, ge=0)
    """qS,max, in g/g/h."""
    glucose_affinity: float = Field(0.05, gt=0)
    """The glucose at which its uptake is half the most, KS, in g/L."""
    glucose_inhibition: float = Field(5.0, gt=0)
    """The acetate that halves the glucose uptake, in g/L."""
    max_oxygen_uptake: float = Field(13.4, ge=0)
    """qO2,max, in mmol/g/h. Glucose beyond what this can burn overflows to acetate."""
    oxygen_affinity: float = Field(0.002, gt=0)
    """The dissolved oxygen at which respiration is half the most, in mmol/L."""
    oxygen_inhibition: float = Field(4.0, gt=0)
    """The acetate that halves respiration, in g/L."""
    max_acetate_uptake: float = Field(0.2, ge=0)
    """qA,max, in g/g/h."""
    acetate_affinity: float = Field(0.05, gt=0)
    """The acetate at which its uptake is half the most, in g/L."""
    maintenance: float = Field(0.04, ge=0)
    """Glucose that is burnt without growth, m, in g/g/h."""
    oxidative_yield: float = Field(0.51, ge=0)
    """Cells from respired glucose, in g/g."""
    overflow_yield: float = Field(0.15, ge=0)
    """Cells from glucose that overflows, in g/g."""
    acetate_yield: float = Field(0.4, ge=0)
    """Cells from acetate, in g/g."""
    acetate_from_overflow: float = Field(0.667, ge=0, le=1)
    """Acetate from the overflowing glucose that does not become cells, in g/g."""
    cell_carbon: float = Field(0.04, gt=0)
    """Carbon in the cells, in mol/g."""
    cell_nitrogen: float = Field(0.008, ge=0)
    """Ammonia that new cells take up, in mol/g."""
    product_share: float = Field(0.2, ge=0, le=1)
    """The share of new biomass that is product, once the culture is induced."""
    heat_of_respiration: float = Field(460.0, ge=0)
    """Heat given off, in kJ for each mole of O2."""
    growth_temps: tuple[float, float, float] = (5.0, 40.0, 47.0)
    """The lowest, best and highest temperature for growth, in °C."""
    reference_temp: float = 37.0
    """The temperature at which the rates above hold, in °C."""
    growth_ph: tuple[float, float, float] = (4.0, 7.0, 9.5)
    """The lowest, best and highest pH for growth."""

    @model_validator(mode="after")
    def _can_grow(self) -> Self:
        lowest, best, highest = self.growth_temps
        # The cardinal model has a pole unless its best lies in the upper half.
        if not lowest < (lowest + highest) / 2 < best < highest:
            raise ValueError("growth_temps must rise, with the best one nearer to the highest")
        if not lowest < self.reference_temp < highest:
            raise ValueError("reference_temp must lie within growth_temps")
        if not self.growth_ph[0] < self.growth_ph[1] < self.growth_ph[2]:
            raise ValueError("growth_ph must rise: the lowest, the best, the highest")
        most = 1 / (self.cell_carbon * GRAMS_PER_MOLE_OF_CARBON)
        if max(self.oxidative_yield, self.overflow_yield, self.acetate_yield) >= most:
            raise ValueError(f"a yield of {most:.3g} g/g or more makes carbon from nothing")
        return self


class Culture:
    """The rate equations of the cells. It has no state."""

    def __init__(self, params: CultureParameters) -> None:
        self._params = params
        as_carbon = params.cell_carbon * GRAMS_PER_MOLE_OF_CARBON
        self._glucose_burnt = 1 - params.oxidative_yield * as_carbon
        self._acetate_burnt = 1 - params.acetate_yield * as_carbon
        self._acetate_made = (1 - params.overflow_yield * as_carbon) * params.acetate_from_overflow
        self._at_reference = self._warmth(params.reference_temp)

    def activity(self, temp: float, ph: float) -> float:
        """The factor f on every rate, for a temperature in °C and a pH, by cardinal models."""
        lowest, best, highest = self._params.growth_ph
        within = (ph - lowest) * (highest - ph)
        if within <= 0:
            return 0.0
        return self._warmth(temp) / self._at_reference * within / (within + (ph - best) ** 2)

    def limits(self, activity: float, acetate: float) -> tuple[float, float, float]:
        """The most that the cells can take up at this activity f and this acetate in g/L.

        That is glucose in g/g/h and oxygen in mmol/g/h, if both abound, and acetate in g/g/h.
        """
        p = self._params
        return (
            activity * p.max_glucose_uptake / (1 + acetate / p.glucose_inhibition),
            activity * p.max_oxygen_uptake / (1 + acetate / p.oxygen_inhibition),
            activity * p.max_acetate_uptake * acetate / (acetate + p.acetate_affinity),
        )

    def oxygen_demand(self, glucose: float, acetate: float) -> float:
        """The oxygen, in mmol/g/h, that it takes to respire these uptakes in g/g/h."""
        upkeep = min(self._params.maintenance, glucose)
        burnt = upkeep + self._glucose_burnt * (glucose - upkeep) + self._acetate_burnt * acetate
        return OXYGEN_PER_GRAM_BURNT * burnt

    def convert(self, glucose: float, oxygen: float) -> tuple[float, float, float]:
        """What comes of a glucose uptake in g/g/h, with an oxygen uptake in mmol/g/h.

        Oxygen goes to maintenance, then to the other glucose, then to acetate, so give no more
        than `oxygen_demand`. Returns the growth rate µ in 1/h, the acetate made in g/g/h, and the
        CO2 in mmol/g/h.
        """
        p = self._params
        upkeep = min(p.maintenance, glucose)
        room = oxygen / OXYGEN_PER_GRAM_BURNT
        burnt = min(upkeep + self._glucose_burnt * (glucose - upkeep), room)
        for_growth = (burnt - upkeep) / self._glucose_burnt if burnt > upkeep else 0.0
        overflow = glucose - for_growth - min(burnt, upkeep)
        eaten = (room - burnt) / self._acetate_burnt
        growth = (
            p.oxidative_yield * for_growth + p.overflow_yield * overflow + p.acetate_yield * eaten
        )
        acetate = self._acetate_made * overflow - eaten
        carbon = (glucose - acetate) / GRAMS_PER_MOLE_OF_CARBON - p.cell_carbon * growth
        return growth, acetate, 1000 * carbon

    def _warmth(self, temp: float) -> float:
        lowest, best, highest = self._params.growth_temps
        if not lowest < temp < highest:
            return 0.0
        span = best - lowest
        below = span * (temp - best) + (highest - best) * (best + lowest - 2 * temp)
        return (temp - highest) * (temp - lowest) ** 2 / (span * below)


def left_after_uptake(start: float, most: float, affinity: float) -> float:
    """Solve c = start − most × c / (c + affinity): one implicit step of a Monod uptake.

    It never goes below zero, however stiff the uptake. All are concentrations in one unit.
    """
    excess = start - most - affinity
    root = math.sqrt(excess * excess + 4 * affinity * start)
    # Of the two forms of the root, take the one that subtracts no nearly equal numbers.
    return (excess + root) / 2 if excess > 0 else 2 * affinity * start / (root - excess)
