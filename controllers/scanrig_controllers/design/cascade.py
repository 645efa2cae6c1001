"""The design of the nonlinear cascade. Equation numbers are Štampar, Sokolič and Karer's."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from scanrig import Block, InputError, Project, Vector
from scanrig_controllers.cascade.jacket_loop import JacketLoop
from scanrig_controllers.cascade.nonlinear_pi import NonlinearPi
from scanrig_controllers.design.plots import cascade_panels
from scanrig_controllers.design.popov import Limits, Response, frequencies, limits
from scanrig_controllers.signals import Filter

# The paper closes the loop at 335 s round a core of 1660 s.
IMC_SHARE = 335 / 1660
TABLE_LAGS = (10.0, 20.0, 180.0)
SMALLEST, LARGEST = 1e-4, 1e7


@runtime_checkable
class Vessel(Protocol):
    """The parameters that the cascade's plant must have, in SI units."""

    mass: float
    heat_capacity: float
    heat_transfer: float
    loss: float
    jacket_mass: float
    jacket_heat_capacity: float
    flow: float
    valve_lag: float


class AtLag(NamedTuple):
    """The limits on k0 at one valve lag, for three models of the inner loop."""

    lag: float
    printed: Limits
    """Eq. 18, in which the jacket is a lag."""
    built: Limits
    """With the bias Tj that the blocks have, which makes the jacket an integrator."""
    filtered: Limits
    """The same, with the project's sensor filters and the hold of its scan."""


class CascadeDesign:
    """IMC gains for the outer loop, and the largest boost k0 that a slow valve allows."""

    def __init__(
        self,
        project: Project,
        name: str,
        inner: JacketLoop,
        valve_lag: float | None = None,
        imc_time: float | None = None,
    ) -> None:
        outer, (_, vessel) = _source(project, inner, "sp"), project.plant()
        if not isinstance(outer, NonlinearPi):
            raise project.error(
                f"blocks.{name}.inputs.sp", "the design needs a nonlinear_pi block to write this"
            )
        if not isinstance(vessel, Vessel):
            needed = ", ".join(Vessel.__annotations__)
            raise project.error("plant.type", f"the design needs a plant with the params {needed}")
        self.outer, self.inner_gain = outer.params, inner.params.kp
        wall, jacket = vessel.heat_transfer, vessel.jacket_mass * vessel.jacket_heat_capacity
        self.core_gain = wall / (wall + vessel.loss)
        self.core_time = vessel.mass * vessel.heat_capacity / (wall + vessel.loss)  # Eq. 10
        self.jacket_time = jacket / (vessel.flow * vessel.jacket_heat_capacity + wall)  # Eq. 11
        self._filters = _filter_time(project, outer), _filter_time(project, inner)
        self._hold = max(outer.period, inner.period) / 2
        lag = vessel.valve_lag if valve_lag is None else valve_lag
        _check_sizes(
            {
                "the core's time constant": self.core_time,
                "the jacket's time constant": self.jacket_time,
                "the valve's lag": lag or 1.0,
                "the jacket filter's time constant": self._filters[1] or 1.0,
                "the outer loop's kp": self.outer.kp,
                "the jacket loop's kp": self.inner_gain,
                "--imc-time": 1.0 if imc_time is None else imc_time,
            }
        )

        self.imc_time = imc_time or IMC_SHARE * self.core_time
        self.imc_ki = 1 / (self.core_gain * self.imc_time)  # Eq. 14
        self.imc_kp = self.core_time * self.imc_ki
        self.chosen = self.at_lag(lag)
        self.table = [self.at_lag(lag) for lag in sorted({self.chosen.lag, *TABLE_LAGS})]

    def response(self, model: str, lag: float) -> Response:
        """W(jω) from the boosted error to the core's temperature, for a field of `AtLag`."""

        def at(omega: Vector) -> NDArray[np.complex128]:
            s = 1j * omega
            core = (self.outer.kp + self.outer.ki / s) * self.core_gain / (self.core_time * s + 1)
            jacket = self.inner_gain / (lag * s + 1) / (self.jacket_time * s + (model == "printed"))
            if model != "filtered":
                return np.asarray(core * jacket / (1 + jacket))
            jacket = jacket / (self._hold * s + 1)
            core_filter, jacket_filter = (1 / (time * s + 1) for time in self._filters)
            return np.asarray(core * core_filter * jacket / (1 + jacket * jacket_filter))

        return at

    def frequencies(self, lag: float) -> Vector:
        """The frequencies that matter at a valve lag."""
        times = (self.core_time, self.jacket_time / self.inner_gain, self._hold, lag or self._hold)
        return frequencies(min(times), max(times))

    def at_lag(self, lag: float) -> AtLag:
        """The limits at a valve lag, in s."""
        omega = self.frequencies(lag)
        found = [limits(self.response(model, lag), omega) for model in AtLag._fields[1:]]
        if not self._inner_loop_is_stable(lag):
            found[-1] = Limits(0.0, 0.0, 0.0)
        return AtLag(lag, *found)

    def warnings(self) -> Iterator[str]:
        """What is wrong with the project's settings."""
        k0, limit = self.outer.max_boost, self.chosen.built.popov
        if not self._inner_loop_is_stable(self.chosen.lag):
            yield "The jacket loop is unstable by itself. Lower its kp, or filter less."
        elif min(limit, self.chosen.filtered.popov) < 1:
            yield "The outer loop is not safe even without a boost. Lower its kp and ki."
        elif k0 > limit:
            yield (
                f"max_boost = {k0:g} is above the safe {limit:.3g}: "
                "expect the media to switch back and forth after a large step."
            )

    def panels(self) -> list[Callable[[Any], None]]:
        """What draws each panel of the plot."""
        return cascade_panels(self)

    def figures(self) -> dict[str, Any]:
        """The result, as JSON holds it. No limit is null."""
        return {
            "design": "cascade",
            "core_time_constant": self.core_time,
            "jacket_time_constant": self.jacket_time,
            "imc": {"time_constant": self.imc_time, "kp": self.imc_kp, "ki": self.imc_ki},
            "k0": self.outer.max_boost,
            **_row(self.chosen),
            "lags": [_row(row) for row in self.table],
        }

    def lines(self) -> Iterator[tuple[str, str]]:
        """The result, as labels and values."""
        outer, chosen = self.outer, self.chosen
        yield "Time constants", f"core {self.core_time:.4g} s, jacket {self.jacket_time:.3g} s"
        yield f"IMC gains for {self.imc_time:.4g} s", f"kp {self.imc_kp:.4g}, ki {self.imc_ki:.4g}"
        yield "The project's gains", f"kp {outer.kp:g}, ki {outer.ki:g}, k0 {outer.max_boost:g}"
        yield f"Largest safe k0 at a lag of {chosen.lag:g} s", _shown(chosen.built.popov)
        yield "The same with filters and scan", _shown(chosen.filtered.popov)
        yield "", ""
        yield "Valve lag", _columns("Safe k0", "Gain margin", "With filters", "Paper's model")
        for lag, printed, built, filtered in self.table:
            found = built.popov, built.gain_margin, filtered.popov, printed.popov
            yield f"{lag:g} s", _columns(*map(_shown, found))

    def _inner_loop_is_stable(self, lag: float) -> bool:
        """Popov's criterion takes this for granted. Only the filtered model can fail it."""
        poles = np.array([self.jacket_time, 0.0])
        for time in (lag, self._hold, self._filters[1]):
            poles = np.polymul(poles, [time, 1.0])
        return bool(np.roots(np.polyadd(poles, [self.inner_gain])).real.max() < 0)


def _check_sizes(sizes: dict[str, float]) -> None:
    for what, size in sizes.items():
        if not SMALLEST <= size <= LARGEST:
            raise InputError(f"{what} is {size:.3g}; a design takes {SMALLEST:g} to {LARGEST:g}")


def _source(project: Project, block: Block, port: str) -> Block | None:
    """The block that writes the tag on an input."""
    for other in project.blocks().values():
        written = [other.wired[out].tag for out in other.declared("output") if out in other.wired]
        if block.wired[port].tag in written:
            return other
    return None


def _filter_time(project: Project, block: Block) -> float:
    source = _source(project, block, "pv")
    return source.params.time_constant if isinstance(source, Filter) else 0.0


def _row(row: AtLag) -> dict[str, float | None]:
    found = {
        "valve_lag": row.lag,
        "largest_safe_k0": row.built.popov,
        "gain_margin": row.built.gain_margin,
        "k0_with_filters": row.filtered.popov,
        "k0_paper_model": row.printed.popov,
    }
    return {key: value if math.isfinite(value) else None for key, value in found.items()}


def _shown(limit: float) -> str:
    return f"{limit:.2f}" if math.isfinite(limit) else "no limit"


def _columns(*cells: str) -> str:
    return "".join(f"{cell:<15}" for cell in cells).rstrip()
