"""The settings of the predictive controller, and the checks that refuse those that cannot work."""

from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat

from scanrig import Duration, Parameters, format_duration
from scanrig_controllers.flat_mpc.feedforward import is_sound, plan
from scanrig_controllers.flat_mpc.model import DiffusionModel, jacobian
from scanrig_controllers.flat_mpc.transitions import Shape

HORIZON_SCANS = (2, 200)
TRANSITION_SCANS = (10, 20_000)


class FlatMpcParameters(Parameters):
    """Parameters of the flat feedforward, the predictive controller and the Kalman filter."""

    model: DiffusionModel
    """What the controller takes the process to be."""
    feedback: Literal["profile", "output", "none"] | None = None
    """From the measured profile, from y alone, or none. Default: the profile if it is wired."""
    out_min: float | None = None
    """The lowest input u⁻, in the unit of u. Default: the low end of the tag's range."""
    out_max: float | None = None
    """The highest input u⁺, in the unit of u. Default: the high end of the tag's range."""
    transition: Shape = "polynomial"
    """The path to a new setpoint. A step feeds forward steady values only."""
    transition_time: Duration = 1.0
    """The time T that a change of setpoint takes."""
    horizon: Duration = 0.3
    """How far ahead the controller predicts, t_f."""
    error_weights: tuple[NonNegativeFloat, NonNegativeFloat] = (200.0, 2.0)
    """The diagonal of Q at z = 0 and at z = 1, linear in between, per unit of y squared."""
    terminal_factor: float = Field(0.1, ge=0)
    """The weight on the last error as a multiple of Q, P / Q, in s."""
    effort_weight: float = Field(0.3, gt=0)
    """The weight R on the departure from the feedforward, per unit of u squared."""
    max_iterations: int = Field(20, ge=1, le=1000)
    """The most linear solves in one scan. Past them the solve has failed."""
    transfer_time: Duration = 0.3
    """After manual or a hold, the limits open from the held value to their full span in this."""
    offset_removal: bool = True
    """Correct the feedforward and the prediction with the estimated disturbance."""
    offset_time: Duration = 0.05
    """The lag with which that correction follows the estimate."""
    sensor_noise: float = Field(0.002, gt=0, le=1e9)
    """The standard deviation of y, in its unit (assumed)."""
    process_noise: float = Field(0.01, ge=0, le=1e9)
    """How far a node strays from the model, in units of y per √s (assumed)."""
    disturbance_drift: float = Field(0.3, gt=0, le=1e9)
    """How fast the disturbance d wanders, in units of y per length and √s (assumed)."""


def count_scans(key: str, duration: float, period: float, allowed: tuple[int, int]) -> int:
    """A duration as a whole number of scans, or ValueError."""
    scans = round(duration / period)
    if not allowed[0] <= scans <= allowed[1]:
        shortest, longest = (format_duration(count * period) for count in allowed)
        raise ValueError(
            f'"{key}" must be {allowed[0]} to {allowed[1]} scans, {shortest} to {longest}, '
            f"not {scans}; change it or the task's period"
        )
    return scans


def check_setpoint(model: DiffusionModel, period: float, y: float) -> None:
    """Raise ValueError unless the model, its grid and Euler's rule hold at one steady output."""
    (q0, q1), (r0, r1), h = model.diffusion, model.reaction, 1 / model.intervals
    steady = model.steady(y)
    theta = steady[:-1]
    if model.holds_for(theta[:1]):
        q = q0 + q1 * y
        finest = max(model.convection / (2 * q), (abs(r0 + 2 * r1 * y) / q) ** 0.5)
        if finest * h >= 1:
            raise ValueError(
                f"the model's grid is too coarse for its convection and reaction at y = {y:g}; "
                f'it needs more than {finest:.0f} "intervals"'
            )
    if not model.holds_for(theta):
        raise ValueError(
            f"the model's storage or diffusion is not positive on the steady profile for "
            f"y = {y:g}; correct them, or the range of the setpoint's tag"
        )
    poles = np.linalg.eigvals(jacobian(model.linearise(theta, steady[-1], 0.0)))
    decaying = poles[poles.real < 0]
    longest = float(np.min(-2 * decaying.real / abs(decaying) ** 2, initial=np.inf))
    if period > longest:
        raise ValueError(
            f"the prediction step is unstable: at y = {y:g}, {model.intervals} intervals need a "
            f"period under {format_duration(longest)}, not {format_duration(period)}; "
            'scan faster, or lower the model\'s "intervals"'
        )


def check_transition(
    model: DiffusionModel, period: float, shape: Shape, scans: int, ends: tuple[float, float]
) -> None:
    """Raise ValueError unless the feedforward exists from each end of a range to the other."""
    for start, end in (ends, ends[::-1]):
        change = [0, end - start, scans, shape]
        if not is_sound(model, plan(model, period, end, [change], 0, scans)):
            raise ValueError(
                f"no feedforward takes y from {start:g} to {end:g} in "
                f"{format_duration(scans * period)}: storage or diffusion would vanish on the way; "
                'lengthen "transition_time", or narrow the range of the setpoint\'s tag'
            )
