"""The design of a loop reactor's switch-velocity control."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from scanrig import Project, RunError
from scanrig_controllers.design.plots import loop_reactor_panels
from scanrig_controllers.design.pulses import PulseModel, pulse_reading, stable_pulses
from scanrig_controllers.design.sampled_loop import Sampled, SampledLoop
from scanrig_controllers.loop_reactor.switch_velocity import SwitchVelocity

# Close together on the short front, and wider apart on the long tail.
POSITIONS = (np.r_[1:40, 40:200:4] / 200).tolist()
MAX_LAPS_PER_SAMPLE = 100


class Place(NamedTuple):
    """How a sensor at one position meets the three conditions of Theorem 2."""

    position: float
    first_response: float
    leading_zero: float
    alpha: float

    def admits(self, sign: float) -> bool:
        """Whether the theorem holds for a gain of this sign."""
        return sign * self.first_response > 0 and self.leading_zero < 1 and abs(self.alpha) < 1


class LoopReactorDesign:
    """The window, the pulse at the setpoint, and the sampled loop around that pulse."""

    def __init__(self, project: Project, name: str, block: SwitchVelocity) -> None:
        self.gain = block.params.gain
        self.sign = math.copysign(1, self.gain)
        self.setpoint = _setpoint(project, block)
        self.model = model = _model(project)
        self.pulses = stable_pulses(model)
        if not self.pulses:
            raise RunError("no switch velocity keeps a pulse alive: the feed is too lean or cold")
        self.window = self.pulses[0].velocity, self.pulses[-1].velocity
        sensor = model.sensor(model.sensor_position)
        self.readings = [float(sensor @ pulse.state) for pulse in self.pulses]

        self.pulse = pulse_reading(model, self.pulses, self.setpoint, self.sign)
        if self.pulse is None:
            return
        units = block.wired["pv"].length or 1
        self.period = block.params.sample_period or 1 / (units * self.pulse.velocity)
        if self.period * self.pulse.velocity > MAX_LAPS_PER_SAMPLE:
            raise project.error(
                f"blocks.{name}.params.sample_period",
                f"is over {MAX_LAPS_PER_SAMPLE} laps of the pulse, the most that a design takes",
            )
        matrix, drive = model.jacobian(*self.pulse)
        plant = Sampled.of(matrix.toarray(), drive, self.period)
        self.loop = SampledLoop(plant, sensor)
        self.largest_gain = self.loop.largest_gain(self.sign)
        self.place = _place(plant, model, model.sensor_position)
        self.places = [_place(plant, model, position) for position in POSITIONS]

    def admissible(self) -> list[tuple[float, float]]:
        """The stretches of the loop on which a sensor meets Theorem 2."""
        runs = groupby(self.places, lambda place: place.admits(self.sign))
        stretches = [list(run) for admitted, run in runs if admitted]
        return [(run[0].position, run[-1].position) for run in stretches]

    def warnings(self) -> Iterator[str]:
        """What is wrong with the project's settings."""
        if self.pulse is None:
            yield (
                f"No stable pulse reads the setpoint {self.setpoint:g}. "
                f"Choose one from {min(self.readings):.3f} to {max(self.readings):.3f}."
            )
            return
        if not self.gain:
            yield "The gain is zero, so the loop is open."
        elif not self.largest_gain:
            yield "The gain has the wrong sign for this sensor and pulse."
        elif self.loop.radius(self.gain) >= 1:
            yield f"The loop is unstable. Keep the gain short of {self.largest_gain:.3g}."
        if not self.place.admits(self.sign):
            yield "The sensor is not at an admissible position."

    def panels(self) -> list[Callable[[Any], None]]:
        """What draws each panel of the plot."""
        return loop_reactor_panels(self)

    def figures(self) -> dict[str, Any]:
        """The result, as JSON holds it."""
        at_setpoint = None
        if self.pulse is not None:
            at_setpoint = {
                "switch_velocity": self.pulse.velocity,
                "sample_period": self.period,
                "closed_loop_radius": self.loop.radius(self.gain),
                "largest_stable_gain": self.largest_gain,
                "alpha": self.place.alpha,
                "leading_zero": self.place.leading_zero,
                "admissible_sensor_positions": self.admissible(),
            }
        return {
            "design": "loop_reactor",
            "gain": self.gain,
            "setpoint": self.setpoint,
            "sensor_position": self.model.sensor_position,
            "window": self.window,
            "setpoint_range": (min(self.readings), max(self.readings)),
            "at_setpoint": at_setpoint,
        }

    def lines(self) -> Iterator[tuple[str, str]]:
        """The result, as labels and values."""
        yield "Window of switch velocities", "{:.4e} to {:.4e} loops/s".format(*self.window)
        yield "Setpoints with a pulse", f"{min(self.readings):.3f} to {max(self.readings):.3f}"
        if self.pulse is None:
            return
        stretches = ", ".join(f"{low:g} to {high:g}" for low, high in self.admissible())
        yield f"Pulse at setpoint {self.setpoint:g}", f"{self.pulse.velocity:.4e} loops/s"
        yield "Sample period", f"{self.period:.4g} s"
        yield "Admissible sensor positions", stretches or "none"
        yield (
            f"Sensor at {self.place.position:g}",
            f"leading zero {self.place.leading_zero:.4f}, alpha {self.place.alpha:.3f}",
        )
        yield f"Closed-loop radius at k = {self.gain:g}", f"{self.loop.radius(self.gain):.5f}"
        yield "Largest stable gain", f"{self.largest_gain:.3g}"


def _place(plant: Sampled, model: PulseModel, position: float) -> Place:
    loop = SampledLoop(plant, model.sensor(position))
    return Place(position, loop.first_response, float(np.abs(loop.zeros()).max()), loop.asymptote())


def _model(project: Project) -> PulseModel:
    plant, params = project.plant()
    if not hasattr(plant, "moving_frame"):
        raise project.error("plant.type", "this is no loop reactor: it has no moving_frame method")
    model: PulseModel = plant.moving_frame(params)
    return model


def _setpoint(project: Project, block: SwitchVelocity) -> float:
    if block.wired["sp"].constant is not None:
        return block.sp
    tag = block.wired["sp"].tag
    initial = project.document["tags"].get(tag, {}).get("initial")
    if initial is None:
        raise project.error(f"tags.{tag}", 'the design needs a setpoint; add an "initial" value')
    return float(initial)
