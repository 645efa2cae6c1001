"""The pH of the broth, from its charge balance. Dissolved CO2 is left out."""

import math

from pydantic import Field

from scanrig import Parameters

ION_PRODUCT_OF_WATER = 1e-14
PH_BRACKET = (-2.0, 16.0)
SMALL_PH_STEP = 1e-3
"""Newton's method doubles its digits, so after a step this small the error is about 1e-6."""
MAX_ITERATIONS = 50
LN_10 = math.log(10)


class BrothParameters(Parameters):
    """The medium's buffers. The defaults are assumed."""

    phosphate: float = Field(0.1, ge=0)
    """In the medium at the start, in mol/L."""
    ammonia: float = Field(0.06, ge=0)
    """In the medium at the start, in mol/L."""
    phosphate_pk: tuple[float, float, float] = (2.15, 6.86, 12.35)
    """The three pK of phosphoric acid."""
    ammonia_pk: float = 9.25
    """The pK of ammonium."""
    acetate_pk: float = 4.76
    """The pK of acetic acid."""


class Broth:
    """A solution of phosphate, ammonia, acetate and strong ions, each in mol/L. It has no state."""

    def __init__(self, params: BrothParameters) -> None:
        pks = (*params.phosphate_pk, params.ammonia_pk, params.acetate_pk)
        self._constants = tuple(10.0**-pk for pk in pks)

    def charge(
        self, ph: float, phosphate: float, ammonia: float, acetate: float
    ) -> tuple[float, float]:
        """The net charge without the strong ions in mol/L, and its fall for each unit of pH."""
        k1, k2, k3, k_ammonia, k_acetate = self._constants
        protons = 10.0**-ph
        hydroxide = ION_PRODUCT_OF_WATER / protons
        # Phosphate with one, two and three charges, each relative to the whole acid.
        one = k1 / protons
        two = one * k2 / protons
        three = two * k3 / protons
        total = 1 + one + two + three
        mean = (one + 2 * two + 3 * three) / total
        variance = (one + 4 * two + 9 * three) / total - mean * mean
        ammonium = protons / (protons + k_ammonia)
        ionised = k_acetate / (protons + k_acetate)
        charge = protons - hydroxide + ammonia * ammonium - acetate * ionised - phosphate * mean
        weak = ammonia * ammonium * (1 - ammonium) + acetate * ionised * (1 - ionised)
        return charge, LN_10 * (protons + hydroxide + weak + phosphate * variance)

    def ph(
        self, guess: float, phosphate: float, ammonia: float, acetate: float, strong_ions: float
    ) -> float:
        """The pH at which the charges cancel. From the last step's pH, one iteration finds it."""
        low, high = PH_BRACKET
        for _ in range(MAX_ITERATIONS):
            charge, buffering = self.charge(guess, phosphate, ammonia, acetate)
            step = (charge + strong_ions) / buffering
            if abs(step) < SMALL_PH_STEP:
                return guess + step
            low, high = (guess, high) if step > 0 else (low, guess)
            guess = guess + step if low < guess + step < high else (low + high) / 2
        return guess
