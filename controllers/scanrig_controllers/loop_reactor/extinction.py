"""The alarm for a reactor whose reaction has gone out."""

import numpy as np
from pydantic import Field

from scanrig import (
    TOLERANCE,
    Block,
    Duration,
    Parameters,
    Vector,
    alarm,
    input_port,
    output_port,
    state,
)


class ExtinctionParameters(Parameters):
    """What counts as extinct."""

    below: float
    """The reactor is cold while every reading is below this, in the unit of `pv`."""
    delay: Duration = 0.0
    """How long it must be cold, in s. With fixed thermocouples, longer than the pulse takes from
    one to the next."""
    deadband: float = Field(0.0, ge=0)
    """How far above `below` a reading must rise to clear the alarm, in the unit of `pv`."""


class ExtinctionAlarm(Block):
    """Raises an alarm when neither the conversion nor any thermocouple shows a reaction."""

    params: ExtinctionParameters

    pv: float | Vector = input_port("The exit's conversion, or temperatures in the bed")
    out: bool = output_port("The reactor is extinct")

    cold_for: float = state(0.0, "How long it has been seen cold", unit="s")
    was_cold: bool = state(False, "It was cold in the last good scan")

    extinct: bool = alarm(
        "The reaction has gone out: the feed leaves unconverted", priority="critical"
    )

    def step(self, now: float, dt: float) -> None:
        params = self.params
        highest = self.pv.max() if isinstance(self.pv, np.ndarray) else self.pv
        is_cold = bool(highest < params.below + (params.deadband if self.extinct else 0.0))
        self.cold_for = self.cold_for + dt if is_cold and self.was_cold else 0.0
        self.was_cold = is_cold
        has_lasted = self.cold_for >= params.delay - TOLERANCE
        self.out = self.extinct = is_cold and (self.extinct or has_lasted)
