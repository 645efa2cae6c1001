"""The panels of each design's plot. Each draws on the matplotlib axes that it is given."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from scanrig_controllers.design.cascade import CascadeDesign
    from scanrig_controllers.design.loop_reactor import LoopReactorDesign

_MODELS = {"built": "as built", "filtered": "with filters", "printed": "paper's model"}


def cascade_panels(design: CascadeDesign) -> list[Callable[[Any], None]]:
    """The Popov plot, and the largest safe boost against the valve's lag."""
    return [partial(_with_legend, panel, design) for panel in (_popov_plot, _boost_against_lag)]


def loop_reactor_panels(design: LoopReactorDesign) -> list[Callable[[Any], None]]:
    """The window of velocities and, where the setpoint has a pulse, the loop around that."""
    panels = [_window, _pulse, _root_locus, _theorem] if design.pulse else [_window]
    return [partial(_with_legend, panel, design) for panel in panels]


def _with_legend(panel: Callable[[Any, Any], None], design: object, axis: Any) -> None:
    panel(axis, design)
    axis.legend(loc="upper left" if panel in (_popov_plot, _root_locus) else "best")


def _popov_plot(axis: Any, design: CascadeDesign) -> None:
    chosen = design.chosen
    omega = design.frequencies(chosen.lag)[::5]
    for model, label in _MODELS.items():
        values = design.response(model, chosen.lag)(omega)
        axis.plot(values.real, omega * values.imag, label=label)
    heights = np.array(axis.get_ylim())
    edge = -1 / chosen.built.popov
    axis.plot(edge + chosen.built.slope * heights, heights, "k--", label="Popov line")
    axis.plot(
        -1 / design.outer.max_boost, 0, "rx", label=f"−1 / k0, k0 = {design.outer.max_boost:g}"
    )
    axis.axhline(0, color="grey", linewidth=0.6)
    axis.set(
        title=f"Popov plot at a valve lag of {chosen.lag:g} s",
        xlabel="Re W",
        ylabel="ω Im W, 1/s",
        ylim=heights,
    )


def _boost_against_lag(axis: Any, design: CascadeDesign) -> None:
    lags = np.geomspace(1, max(300, design.chosen.lag), 25)
    rows = [design.at_lag(lag) for lag in lags]
    for model, label in _MODELS.items():
        axis.loglog(lags, [getattr(row, model).popov for row in rows], label=label)
    axis.axhline(design.outer.max_boost, color="red", linestyle=":", label="the project's k0")
    axis.set(title="Largest safe k0", xlabel="Valve lag, s", ylabel="k0")
    for scale in (axis.xaxis, axis.yaxis):
        scale.set_major_formatter("{x:g}")
        scale.set_minor_formatter("")


def _window(axis: Any, design: LoopReactorDesign) -> None:
    axis.axvspan(*(1e3 * edge for edge in design.window), color="C2", alpha=0.12, label="window")
    axis.plot([1e3 * pulse.velocity for pulse in design.pulses], design.readings, label="pulses")
    axis.margins(x=0.12)
    axis.axhline(design.setpoint, color="red", linestyle=":", label="setpoint")
    axis.set(
        title="Stable pulses",
        xlabel="Switch velocity, loops per 1000 s",
        ylabel="Temperature at the sensor",
    )


def _pulse(axis: Any, design: LoopReactorDesign) -> None:
    model, pulse = design.model, design.pulse
    assert pulse is not None
    axis.plot(model.positions, [model.sensor(z) @ pulse.state for z in model.positions])
    axis.plot(model.sensor_position, design.setpoint, "rx", label="sensor")
    _shade_admissible(axis, design)
    axis.set(title="The pulse at the setpoint", xlabel="Position", ylabel="Temperature")


def _root_locus(axis: Any, design: LoopReactorDesign) -> None:
    loop, turn = design.loop, np.linspace(0, 2 * np.pi, 721)
    reach = design.sign * 1.5 * max(abs(design.largest_gain), abs(design.gain))
    locus = np.concatenate([loop.roots(gain) for gain in np.linspace(0, 1, 120) ** 2 * reach])
    axis.plot(np.cos(turn), np.sin(turn), color="grey", linewidth=0.8)
    for roots, style, size, label in (
        (locus, "C0.", 2, f"k from 0 to {reach:.2g}"),
        (loop.roots(0.0), "kx", 5, "poles"),
        (loop.zeros(), "C2o", 3, "zeros"),
        (loop.roots(design.gain), "r+", 8, f"k = {design.gain:g}"),
    ):
        axis.plot(roots.real, roots.imag, style, markersize=size, label=label)
    # The roots that matter crowd near 1, the more so the shorter the period.
    height = min(1.2, 1.2 * max(np.abs(locus[locus.real > 0.5].imag).max(initial=0.0), 0.01))
    axis.set(
        title=f"Root locus, sampled every {design.period:.4g} s",
        xlabel="Re z",
        ylabel="Im z",
        xlim=(1 - 2 * height, 1 + 0.6 * height),
        ylim=(-height, height),
    )


def _theorem(axis: Any, design: LoopReactorDesign) -> None:
    positions = [place.position for place in design.places]
    axis.plot(positions, [place.leading_zero for place in design.places], label="leading zero")
    axis.plot(positions, [abs(place.alpha) for place in design.places], label="|α|")
    axis.axhline(1, color="grey", linewidth=0.8)
    _shade_admissible(axis, design)
    axis.set(title="Both must be below 1", xlabel="Sensor position", xscale="log", ylim=(0.4, 1.4))
    axis.xaxis.set_major_formatter("{x:g}")


def _shade_admissible(axis: Any, design: LoopReactorDesign) -> None:
    for count, stretch in enumerate(design.admissible()):
        axis.axvspan(*stretch, color="C2", alpha=0.15, label=None if count else "admissible")
