"""The loop reactor with infinitely many ports, seen from its feed."""

from pydantic import Field

from scanrig import Vector, input_port, output_port
from scanrig_plants.loop_reactor.bed import Bed, BedParameters
from scanrig_plants.loop_reactor.frame import FrameModel


class LoopReactorParameters(BedParameters):
    """The bed, and the pulse that it starts from."""

    pulse_velocity: float = Field(1.25e-3, gt=0, le=1e3)
    """It starts from the steady pulse at this switch velocity, in loops per second."""


class LoopReactor(Bed):
    """A loop reactor whose feed moves continuously, in the frame of that feed."""

    params: LoopReactorParameters

    switch_velocity: float = input_port("Vsw: how fast the feed moves round", unit="loops/s")
    front_temp: float = output_port("y at the sensor, on the rising front of the pulse")

    @classmethod
    def moving_frame(cls, params: BedParameters) -> FrameModel:
        """The equations that `scanrig design` works on."""
        return FrameModel(params)

    def configure(self) -> None:
        super().configure()
        self._frame = FrameModel(self.params)
        self._sensor = self._frame.split(self._frame.sensor(self.params.sensor_position))[0]

    def reset(self) -> None:
        velocity = self.params.pulse_velocity
        pulse = self._frame.pulse(velocity)
        if pulse is None:
            raise ValueError(
                f"no pulse lasts at pulse_velocity = {velocity:g}; `scanrig design` gives the "
                "window. To upset a running reactor, disturb feed_strength or inlet_shift"
            )
        self._show(*self._frame.split(pulse))

    def step(self, dt: float) -> None:
        count, dt = self._split(dt)
        y, x, conditions = self.temperature, self.conversions, self._conditions()
        for _ in range(count):
            y, x = self._frame.advance(y, x, self.switch_velocity, dt, conditions)
        self._show(y, x)

    def _show(self, y: Vector, x: Vector) -> None:
        self.temperature, self.conversions = y, x
        self.peak, self.conversion = float(y.max()), float(x[-1])
        self.front_temp = float(self._sensor @ y)
