"""IMC settings for the `pid` block, in its ISA standard form."""

from dataclasses import dataclass

import numpy as np

from scanrig.tuning.fitting import Fit

# The closed-loop time is at least so many dead times, and such a share of the process's own time.
# The last figure is the highest peak of the sensitivity: 2 leaves a gain margin of 2 or more.
PACES = {"normal": (1.5, 0.25, 1.6), "faster": (0.8, 0.1, 2.0), "calmer": (4.0, 1.0, 1.3)}

DERIVATIVE_FILTER = 10.0
"""The default of the `pid` block, which the printed settings leave as it is."""


@dataclass(frozen=True)
class Setting:
    """One tuning. The gain's sign is in the block's `action`."""

    closed_loop_time: float
    kp: float
    ti: float
    td: float = 0.0
    setpoint_weight: float = 1.0


def tune_for(basis: Fit, best: Fit, period: float, own_time: float, pace: str) -> Setting:
    """Settings from the model `basis`, slowed until they have their margin on the model `best`."""
    delays, share, highest_peak = PACES[pace]
    dynamics = basis.dynamics
    # Holding the output between scans delays it by half a period.
    delay = dynamics.dead_time + period / 2
    if dynamics.kind == "integrating":
        delay, delays = delay + dynamics.lag, 2 * delays
    closed_loop_time = max(delays * delay, share * own_time)
    for _ in range(100):
        setting = _imc(basis, delay, closed_loop_time)
        if sensitivity_peak(setting, best, period) <= highest_peak:
            break
        closed_loop_time *= 1.15
    return setting


def sensitivity_peak(setting: Setting, fit: Fit, period: float) -> float:
    """The most that the loop amplifies a disturbance. Infinite if the loop is unstable."""
    slowest = 1e-3 / max(setting.closed_loop_time, setting.ti)
    s = 1j * np.geomspace(slowest, np.pi / period, 4000)
    derivative = setting.td * s / (1 + s * setting.td / DERIVATIVE_FILTER)
    controller = setting.kp * (1 + 1 / (setting.ti * s) + derivative)
    delay = np.exp(-s * (fit.dynamics.dead_time + period / 2))
    distance = 1 + controller * abs(fit.gain) * delay / np.polyval(fit.dynamics.denominator, s)
    # Nyquist's criterion. The integrators start the curve between 0 and −180°.
    turn = np.unwrap(np.angle(1j * distance))[-1] - np.pi / 2
    return float(1 / np.abs(distance).min()) if abs(turn) < np.pi else np.inf


def _imc(fit: Fit, delay: float, closed_loop_time: float) -> Setting:
    dynamics, reach = fit.dynamics, closed_loop_time + delay
    if dynamics.kind == "integrating":
        ti = closed_loop_time + reach
        # The weight takes out the zero that would make every setpoint step overshoot.
        return Setting(closed_loop_time, ti / (abs(fit.gain) * reach**2), ti, setpoint_weight=0.5)
    if dynamics.kind == "second_order":
        square, ti, _ = dynamics.denominator
        return Setting(closed_loop_time, ti / (abs(fit.gain) * reach), ti, square / ti)
    # With next to no lag the rule would leave no proportional action, and ti below a scan.
    ti = max(dynamics.lag, delay / 4)
    return Setting(closed_loop_time, ti / (abs(fit.gain) * reach), ti)
