"""The quasilinear diffusion–convection–reaction system of Utz, Graichen and Kugi."""

import math

import numpy as np
from pydantic import Field
from scipy.linalg.lapack import dgttrf, dgttrs

from scanrig import Duration, Parameters, Plant, Vector, input_port, output_port, state

# The root that makes the two-stage Rosenbrock method L-stable with the smaller error.
_GAMMA = 1 - math.sqrt(0.5)


class DiffusionReactionParameters(Parameters):
    """Parameters of the diffusion–convection–reaction system. Position and θ are scaled."""

    storage: tuple[float, float] = (1.2, 0.05)
    """[p0, p1] of the storage coefficient p = p0 + p1 θ, dimensionless."""
    diffusion: tuple[float, float] = (1.0, -0.05)
    """[q0, q1] of the diffusion coefficient q = q0 + q1 θ, in 1/s."""
    reaction: tuple[float, float] = (1.0, 0.2)
    """[r0, r1] of the reaction coefficient r = r0 + r1 θ, in 1/s."""
    convection: float = Field(0.1, ge=0)
    """The velocity ν towards the actuator, in 1/s."""
    transfer: float = Field(1.0, gt=0)
    """The transfer coefficient β between the input and the end z = 1, in 1/s."""
    initial_y: float = 1.0
    """The plant starts on the steady profile with this output, dimensionless."""
    bounds: tuple[float, float] = (-15.0, 15.0)
    """A runaway stops at these values of θ, short of where p or q would vanish (assumed)."""
    intervals: int = Field(100, ge=3, le=5000)
    """The number N of grid intervals."""
    sensor_count: int = Field(11, ge=2, le=1001)
    """The number of evenly spaced sensors, with one at each end."""
    max_step: Duration = Field(0.005, ge=1e-6)
    """The longest step of the integrator."""


class DiffusionReaction(Plant):
    """A diffusion–convection–reaction system, driven at one end and measured at the other."""

    params: DiffusionReactionParameters

    u: float = input_port("The value beyond the end z = 1")
    d: float = input_port("Disturbance: the gradient at z = 0", default=0.0)
    y: float = output_port("θ at z = 0")
    sensors: Vector = output_port("θ at each sensor, from z = 0 to 1")
    profile: Vector = output_port("θ at each node, from z = 0 to 1")
    theta: Vector = state(None, "θ at each node")

    def configure(self) -> None:
        params = self.params
        low, high = params.bounds
        if low >= high:
            raise ValueError('"bounds" goes from low to high, like [-15, 15]')
        for key, (base, slope) in (("storage", params.storage), ("diffusion", params.diffusion)):
            if min(base + slope * low, base + slope * high) <= 0:
                raise ValueError(
                    f'"{key}" must be positive for θ from {low:g} to {high:g}; '
                    'change it, or narrow "bounds"'
                )
        least_diffusion = min(params.diffusion[0] + params.diffusion[1] * x for x in (low, high))
        needed = params.convection / (2 * least_diffusion)
        if params.intervals <= needed:
            raise ValueError(
                "the grid is too coarse for this convection, and the profile would oscillate; "
                f'raise "intervals" above {needed:.0f}'
            )
        self._nodes = np.linspace(0, 1, params.intervals + 1)
        self._sensor_positions = np.linspace(0, 1, params.sensor_count)

    def reset(self) -> None:
        params = self.params
        (q0, q1), (r0, r1), h = params.diffusion, params.reaction, 1 / params.intervals
        drift, (low, high) = params.convection * h / 2, params.bounds
        theta, rise = [params.initial_y], 0.0
        while low <= (value := theta[-1]) <= high and len(theta) <= params.intervals:
            q, source = q0 + q1 * value, h * h * (r0 + r1 * value) * value
            if len(theta) == 1:
                rise = -source / (2 * q)
            else:
                rise = ((q + drift) * rise - source) / (q + q1 * rise - drift)
            theta.append(value + rise)
        if not low <= value <= high:
            raise ValueError('the steady profile for "initial_y" leaves "bounds"; change either')
        self._publish(np.array(theta))

    def step(self, dt: float) -> None:
        count = max(1, math.ceil(dt / self.params.max_step - 1e-9))
        theta = self.theta
        for _ in range(count):
            theta = self._advance(theta, dt / count)
        self._publish(theta)

    def rates(self, theta: Vector) -> Vector:
        """The time derivative at each node, for the present inputs: equations (6a) to (6c)."""
        params, h = self.params, 1 / self.params.intervals
        (p0, p1), (q0, q1), (r0, r1) = params.storage, params.diffusion, params.reaction
        q = q0 + q1 * theta
        # One mirrored node beyond each end carries the boundary condition.
        rises = np.empty(theta.size + 1)
        rises[1:-1] = theta[1:] - theta[:-1]
        rises[0] = 2 * h * self.d - rises[1]
        rises[-1] = 2 * h * params.transfer * (self.u - theta[-1]) / q[-1] - rises[-2]
        ahead, behind = rises[1:], rises[:-1]
        squared = ahead * behind
        squared[0] = (h * self.d) ** 2
        spread = (q * (ahead - behind) + q1 * squared) / h**2
        carried = params.convection / (2 * h) * (ahead + behind)
        rates: Vector = (spread - carried + (r0 + r1 * theta) * theta) / (p0 + p1 * theta)
        return rates

    def _advance(self, theta: Vector, dt: float) -> Vector:
        """One step of ROS2. It is of second order with any Jacobian, so transport's is enough."""
        params, h = self.params, 1 / self.params.intervals
        scale = _GAMMA * dt / (params.storage[0] + params.storage[1] * theta)
        spread = scale * (params.diffusion[0] + params.diffusion[1] * theta) / h**2
        carried = scale * params.convection / (2 * h)
        below, diagonal, above = -(spread + carried)[1:], 1 + 2 * spread, (carried - spread)[:-1]
        above[0], below[-1] = -2 * spread[0], -2 * spread[-1]
        end_slope = (theta[-1] - theta[-2]) / h
        diagonal[-1] += 2 * scale[-1] * (params.transfer + params.diffusion[1] * end_slope) / h
        factors = dgttrf(below, diagonal, above)[:5]
        first = dgttrs(*factors, self.rates(theta))[0]
        midway = (theta + dt * first).clip(*params.bounds)
        second = dgttrs(*factors, self.rates(midway) - 2 * first)[0]
        later: Vector = theta + dt * (1.5 * first + 0.5 * second)
        return later.clip(*params.bounds)

    def _publish(self, theta: Vector) -> None:
        self.theta = self.profile = theta
        self.y = float(theta[0])
        self.sensors = np.interp(self._sensor_positions, self._nodes, theta)
