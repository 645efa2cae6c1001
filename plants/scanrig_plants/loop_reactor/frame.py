"""Eqs. 5.1 to 5.3, in the frame that moves with the feed: their steps, Jacobian and pulses."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from scanrig import Vector
from scanrig_plants.loop_reactor.bed import BedParameters, Conditions, Tridiagonal, preheated

EXTINCT_BELOW = 0.5
RELAXING_LAPS = 25
NEWTON_ITERATIONS = 12


class FrameModel:
    """Central differences. A state is y at n periodic nodes, then x at the n + 1 from feed to exit.

    The feed enters y as a point source. Eq. 5.3 would make x periodic as well, which halves the
    heat; x has Danckwerts conditions instead.
    """

    def __init__(self, params: BedParameters) -> None:
        self.params = params
        n, speed = params.cells, params.gas_velocity
        self.positions = np.arange(n) / n
        self.sensor_position = params.sensor_position
        self.thermal_velocity = params.thermal_velocity

        same = sparse.eye_array(n, format="csc")
        ahead = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
        self._same = same
        self._slope: sparse.csc_array = sparse.csc_array((ahead - ahead.T) * (n / 2))
        self._feed = np.zeros(n)
        self._feed[0] = speed * n / params.lewis
        conduction = (ahead + ahead.T - 2 * same) * (n * n / params.heat_peclet / params.lewis)
        self._carry = sparse.csc_array(
            conduction - self.thermal_velocity * self._slope - sparse.diags_array(self._feed)
        )

        spread, flow = n * n / params.mass_peclet, speed * n / 2
        gas = Tridiagonal(
            np.full(n, -spread - flow), np.full(n + 1, 2 * spread), np.full(n, flow - spread)
        )
        # Ghost nodes: x' = Pe V x at the feed, and x' = 0 at the exit.
        gas.main[0] += 4 * flow + speed * speed * params.mass_peclet
        gas.upper[0] = gas.lower[-1] = -2 * spread
        self._gas = gas
        bands = [band.tolist() for band in gas]
        self._gas_matrix = sparse.diags_array(bands, offsets=[-1, 0, 1], format="csc")

        # The node at the feed is also the one at the exit, and takes half the heat of each.
        self._unroll = sparse.csc_array(sparse.vstack([same, same[[0]]]))
        self._gather = sparse.csc_array(self._unroll.T * np.r_[0.5, np.ones(n - 1), 0.5])
        self._factors: tuple[tuple[float, float], SuperLU[np.float64]] | None = None

    def advance(
        self, y: Vector, x: Vector, velocity: float, dt: float, conditions: Conditions
    ) -> tuple[Vector, Vector]:
        """One step, implicit in all but the temperature in the rate."""
        if self._factors is None or self._factors[0] != (velocity, dt):
            matrix = self._same / dt - self._carry - velocity * self._slope
            self._factors = (velocity, dt), splu(matrix)
        heat, inlet, activity = conditions
        constant = activity * self.params.rate_constant(np.concatenate((y, y[:1])))
        x = self._gas.solve(constant + 1 / dt, constant + x / dt)
        rate = constant * (1 - x)
        rate[0] = (rate[0] + rate[-1]) / 2
        source = y / dt + heat / self.params.lewis * rate[:-1]
        source[0] += self._feed[0] * inlet
        return self._factors[1].solve(source), x

    def rates(self, state: Vector, velocity: float) -> Vector:
        """The state's time derivative."""
        params, (y, x) = self.params, self.split(state)
        rate = params.rate_constant(np.append(y, y[0])) * (1 - x)
        heating = params.heat_of_reaction / params.lewis * (self._gather @ rate)
        carried = self._carry @ y + velocity * (self._slope @ y)
        warming = carried + self._feed * params.inlet_temperature + heating
        return np.concatenate((warming, rate - self._gas_matrix @ x))

    def jacobian(self, state: Vector, velocity: float) -> tuple[sparse.csc_array, Vector]:
        """A and P of eq. 5.5: the derivatives of `rates` by the state and by the velocity."""
        params, (y, x) = self.params, self.split(state)
        gamma, along = params.activation_energy, np.append(y, y[0])
        constant = params.rate_constant(along)
        # Eq. 5.10.
        by_y = (
            sparse.diags_array(constant * (1 - x) * (gamma / (gamma + along)) ** 2) @ self._unroll
        )
        by_x = sparse.diags_array(-constant)
        heating = params.heat_of_reaction / params.lewis * self._gather
        blocks = [
            [self._carry + velocity * self._slope + heating @ by_y, heating @ by_x],
            [by_y, by_x - self._gas_matrix],
        ]
        by_velocity = np.concatenate((self._slope @ y, np.zeros(x.size)))
        return sparse.block_array(blocks, format="csc"), by_velocity

    def sensor(self, position: float) -> Vector:
        """H of eq. 5.12: the row that reads y at a position from a state."""
        n = self.params.cells
        node, share = divmod(position * n, 1.0)
        row = np.zeros(2 * n + 1)
        row[int(node) % n], row[(int(node) + 1) % n] = 1 - share, share
        return row

    def split(self, state: Vector) -> tuple[Vector, Vector]:
        """y and x."""
        return state[: self.params.cells], state[self.params.cells :]

    def pulse(self, velocity: float) -> Vector | None:
        """The steady pulse that a preheated bed relaxes to, or None if it goes out."""
        found = _pulse(self.params, velocity)
        return None if found is None else found.copy()


@lru_cache(maxsize=32)
def _pulse(params: BedParameters, velocity: float) -> Vector | None:
    frame = FrameModel(params)
    y, x = preheated(frame.positions), np.zeros(params.cells + 1)
    dt = params.longest_step / 2
    nominal = Conditions(params.heat_of_reaction, params.inlet_temperature)
    # Relaxing finds the stable pulse, but its last digits take 1e5 s. Newton's method adds those.
    for _ in range(8):
        for _ in range(round(RELAXING_LAPS / params.thermal_velocity / dt)):
            y, x = frame.advance(y, x, velocity, dt, nominal)
        if x[-1] < EXTINCT_BELOW:
            return None
        if (steady := _settle(frame, np.concatenate((y, x)), velocity)) is not None:
            return steady
    return None


def _settle(frame: FrameModel, state: Vector, velocity: float) -> Vector | None:
    for _ in range(NEWTON_ITERATIONS):
        change = splu(frame.jacobian(state, velocity)[0]).solve(frame.rates(state, velocity))
        size = np.abs(change).max()
        # A long jump may land on the unstable pulse, or on the cold state.
        if not size < 0.5:
            return None
        state = state - change
        if size < 1e-9:
            return state
    return None
