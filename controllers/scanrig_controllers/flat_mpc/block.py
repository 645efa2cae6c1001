"""The two-degrees-of-freedom controller: flat feedforward, and predictive feedback around it."""

import math
from typing import Any

import numpy as np

from scanrig import Block, Limit, Vector, alarm, input_port, output_port, state
from scanrig_controllers.flat_mpc import parameters
from scanrig_controllers.flat_mpc.feedforward import Nominal, is_sound, plan
from scanrig_controllers.flat_mpc.horizon import Horizon
from scanrig_controllers.flat_mpc.kalman import KalmanFilter

# A ramped or noisy setpoint is taken up this often per transition, which bounds a scan's work.
_MOST_CHANGES = 20
_REHEARSED_ITERATIONS = 2


class FlatMpc(Block):
    """Flat feedforward and constrained predictive control of a diffusion-like process.

    In manual its filter keeps running, and `reference` follows y. After a hold that is longer than
    the horizon, it plans anew from the measured y.
    """

    params: parameters.FlatMpcParameters

    setpoint: float = input_port("Where y is to go", feedback=True, shown_as="sp")
    y: float = input_port("The measured output, at z = 0", shown_as="pv")
    profile: Vector = input_port("Evenly spaced measurements from z = 0 to 1", default=None)

    u: float = output_port("The input at z = 1", manipulated=True)
    reference: float = output_port("The planned path of y")
    feedforward: float = output_port("The part of u that the plan calls for")
    estimate: Vector = output_port("The profile that the controller acts on")
    disturbance: float = output_port("The estimate of d, while the Kalman filter runs")

    solve_failed: bool = alarm("The optimiser failed; the last plan is being followed")
    plan_failed: bool = alarm("No smooth path leads to the setpoint; stepping", priority="medium")

    origin: float = state(0.0, "When scan 0 of the plan was", unit="s")
    stepped_at: float | None = state(None, "When the block last ran", unit="s")
    closed_at: float = state(0.0, "When the loop was last closed", unit="s")
    held: bool = state(False, "Something else set u in the last scan")
    handover: list[float] = state([], "When u was last held, and at what")
    target: float = state(0.0, "Where the plan ends")
    changes: list[list[Any]] = state([], "The changes of setpoint that are under way")
    planned_from: int = state(0, "The first scan of the stretch that has been planned")
    stepping_until: int = state(0, "The scan at which a failed transition would have ended")
    moves: list[float] = state([], "What is left of the last optimal u, from this scan on")
    guess: Vector = state(None, "The u over the horizon that the next solve starts from")
    errors: Vector = state(None, "The predicted errors over the horizon")
    filtered: Vector = state(None, "The Kalman filter's estimate")
    covariance: Vector = state(None, "Its covariance")
    offset: float = state(0.0, "The part of d that is corrected for")
    mismatch: Vector = state(None, "How far the measured profile lastingly is from the estimate")

    def configure(self) -> None:
        params, model, period = self.params, self.params.model, self.period
        self._steps = parameters.count_scans(
            "horizon", params.horizon, period, parameters.HORIZON_SCANS
        )
        self._patience = max(self._steps, 10) * period
        self._choose_feedback()
        self._choose_limits()
        ends = self._range_of("setpoint") or (0.0, 0.0)
        with np.errstate(all="ignore"):
            for end in ends:
                parameters.check_setpoint(model, period, end)
            if params.transition != "step":
                self._scans = parameters.count_scans(
                    "transition_time", params.transition_time, period, parameters.TRANSITION_SCANS
                )
                parameters.check_transition(model, period, params.transition, self._scans, ends)
        weights = np.linspace(*params.error_weights, model.intervals + 1)
        self._horizon = Horizon(
            model, period, self._steps, weights, params.terminal_factor, params.effort_weight
        )
        self._filter = KalmanFilter(
            model, params.sensor_noise, params.process_noise, params.disturbance_drift
        )
        self._stretch: tuple[object, Nominal] | None = None

    def reset(self) -> None:
        nodes = self.params.model.intervals + 1
        self.estimate, self.mismatch = np.zeros(nodes), np.zeros(nodes)
        self.guess, self.errors = np.zeros(self._steps), np.zeros((nodes, self._steps))
        # A covariance of zero says that the filter has yet to start.
        self.filtered, self.covariance = np.zeros(nodes + 1), np.zeros((nodes + 1, nodes + 1))
        self._rehearse()

    def _rehearse(self) -> None:
        """Solve once, for nothing. A first solve is slow, and the first step has to plan too."""
        with np.errstate(all="ignore"):
            rest = plan(self.params.model, self.period, 0.0, [], 0, self._steps)
            far_off = np.full_like(self.errors, self._high - self._low)
            self._horizon.improve(rest, far_off, self.guess, 0.0, self._box, _REHEARSED_ITERATIONS)

    def needs(self, port: str) -> bool:
        return port != "profile" or self._feedback == "profile"

    def track(self, port: str, applied: Any, limit: Limit) -> None:
        if port == "u":
            self.u, self.held = float(applied), limit is Limit.HELD
            self.pass_up("setpoint", self.y, limit)

    def step(self, now: float, dt: float) -> None:
        gap = math.inf if self.stepped_at is None else now - self.stepped_at
        lost = not 0 <= gap <= self._patience
        manual = self.mode == "manual"
        held, self.held = self.held or manual, False
        if held or (lost and self.stepped_at is not None):
            self.handover = [now, self.u]
        if not held:
            self.closed_at = now
        self.stepped_at = now
        # Overflow is caught by looking at the results, which a status would not guarantee.
        with np.errstate(all="ignore"):
            self._observe(None if lost else gap)
            is_open = manual or (held and (lost or now - self.closed_at > self._patience))
            if lost or is_open:
                self._start_from_rest(now)
            if is_open:
                self.pass_up("setpoint", self.y, Limit.HELD)
            else:
                self._control(now, 0 if lost else round(gap / self.period))

    def _observe(self, elapsed: float | None) -> None:
        """Set `estimate`, `disturbance` and `offset`. `elapsed` is None after a long gap."""
        removes_offset = self.params.offset_removal and self._feedback != "none"
        if self._feedback == "output" or removes_offset:
            self._run_filter(elapsed)
        elif self.covariance[0, 0]:
            self.covariance, self.disturbance = np.zeros_like(self.covariance), 0.0
        follow = (elapsed or 0.0) / (self.params.offset_time + (elapsed or 1.0))
        self.offset += follow * (removes_offset * self.disturbance - self.offset)
        if self._feedback == "profile":
            measured = np.interp(self._nodes, self._sensors, self.profile)
            # At rest this leaves the filter's profile, which agrees with the model. Without it,
            # a wrong model would still leave an offset.
            if removes_offset:
                surprise = measured - self.filtered[:-1] - self.mismatch
                most = self._filter.gate(self.covariance)
                self.mismatch = self.mismatch + follow * surprise.clip(-most, most)
            else:
                self.mismatch = (1 - follow) * self.mismatch
            self.estimate = measured - self.mismatch
        elif self._feedback == "output":
            self.estimate = self.filtered[:-1]

    def _run_filter(self, elapsed: float | None) -> None:
        belief = self.filtered, self.covariance
        if elapsed is None or not self.covariance[0, 0]:
            belief = self._filter.start(self.y, self.offset)
        else:
            count = max(1, round(elapsed / self.period))
            for _ in range(count):
                belief = self._filter.predict(*belief, self.u, elapsed / count)
            belief = self._filter.correct(*belief, self.y)
        if not (self.params.model.holds_for(belief[0][:-1]) and np.isfinite(belief[1]).all()):
            belief = self._filter.start(self.y, 0.0)
            if not np.isfinite(belief[0]).all():
                raise ValueError(f"the model does not hold at y = {self.y:g}")
        self.filtered, self.covariance = belief
        self.disturbance = float(self.filtered[-1])

    def _start_from_rest(self, now: float) -> None:
        """Drop the plan, so that the next one leads from the measurement to the setpoint."""
        self.origin, self.planned_from, self.stepping_until, self.changes = now, 0, 0, []
        self.target = self.reference = self.y
        self.errors, self.moves = np.zeros_like(self.errors), []
        self.guess = np.full(self._steps, self.u)
        self.solve_failed = self.plan_failed = False

    def _control(self, now: float, scans_passed: int) -> None:
        model = self.params.model
        nominal = self._nominal(round((now - self.origin) / self.period))
        self.reference = float(nominal.theta[0, 0])
        if self.offset:
            shift = model.steady(self.target, self.offset) - model.steady(self.target)
            nominal = Nominal(
                nominal.theta + shift[:-1, None], nominal.u + shift[-1], nominal.rates
            )
        self.feedforward = float(nominal.u[0])
        low, high = self._bounds(now)

        self.moves = self.moves[scans_passed:]
        if self._feedback == "none":
            self.estimate, self.moves, self.solve_failed = nominal.theta[:, 0], [], False
        else:
            self._optimise(nominal, (low, high), scans_passed)
        move = self.moves[0] if self.moves else self.feedforward
        self.u = float(min(max(move, low[0]), high[0]))
        if self.u >= self._high - 1e-9:
            self.pass_up("setpoint", self.y, Limit.HIGH)
        elif self.u <= self._low + 1e-9:
            self.pass_up("setpoint", self.y, Limit.LOW)

    def _optimise(self, nominal: Nominal, bounds: tuple[Vector, Vector], scans_passed: int) -> None:
        """Replace `moves`, or leave the rest of the last ones if the solve fails."""
        later = np.minimum(np.arange(self._steps) + scans_passed, self._steps - 1)
        errors, guess = self.errors.take(later, axis=1), self.guess[later]
        errors[:, 0] = self.estimate - nominal.theta[:, 0]
        better = self._horizon.improve(
            nominal, errors, guess, self.offset, bounds, self.params.max_iterations
        )
        if better is None:
            # The guess may be what made it fail.
            self.errors, self.guess = np.zeros_like(errors), nominal.u.clip(*bounds)
            self.solve_failed = True
            return
        # A search that ran out of iterations goes on in the next scan.
        self.errors, (self.guess, optimal) = better
        self.solve_failed = not optimal
        if optimal:
            self.moves = self.guess.tolist()

    def _nominal(self, scan: int) -> Nominal:
        """The plan over the horizon. It is worked out two horizons at a time."""
        params, steps = self.params, self._steps
        latest = self.changes[-1] if self.changes else None
        may_change = not latest or scan - latest[0] >= latest[2] / _MOST_CHANGES
        if self.setpoint != self.target and may_change:
            change = self.setpoint - self.target
            self.target, self.planned_from = self.setpoint, scan
            if params.transition == "step":
                self.changes = []
            else:
                self.changes = [*self.changes, [scan, change, self._scans, params.transition]]
        elif scan - self.planned_from > steps:
            self.planned_from = scan
        if self.planned_from == scan:
            self.changes = [change for change in self.changes if change[0] + change[2] > scan]

        request = (self.target, self.changes, self.planned_from, 2 * steps)
        if self._stretch is None or self._stretch[0] != request:
            stretch = plan(params.model, self.period, *request)
            if not is_sound(params.model, stretch):
                if not self.changes:
                    raise ValueError(f"the model has no steady state at y = {self.target:g}")
                self.changes, self.stepping_until = [], scan + self.changes[-1][2]
                return self._nominal(scan)
            self._stretch = request, stretch
        self.plan_failed = scan < self.stepping_until
        return self._stretch[1].part(scan - self.planned_from, steps)

    def _bounds(self, now: float) -> tuple[Vector, Vector]:
        """The limits of u over the horizon. After a hold they open from the held value."""
        if self.handover and not 0 <= now - self.handover[0] < self.params.transfer_time:
            self.handover = []
        if not self.handover:
            return self._box
        since, value = self.handover
        ahead = now - since + self.period * np.arange(self._steps)
        opened = np.minimum(ahead / self.params.transfer_time, 1.0)
        return value + opened * (self._low - value), value + opened * (self._high - value)

    def _choose_feedback(self) -> None:
        wire, nodes = self.wired.get("profile"), self.params.model.intervals + 1
        self._feedback = self.params.feedback or ("profile" if wire else "output")
        if self._feedback != "profile":
            return
        if wire is None:
            raise ValueError('feedback = "profile" needs a tag on the input "profile"')
        if (wire.length or 1) < nodes:
            raise ValueError(
                f'the grid of sensors is too coarse: "{wire.tag}" has {wire.length} values for '
                f'the model\'s {nodes} nodes; lower "intervals", or set feedback = "output"'
            )
        self._nodes, self._sensors = np.linspace(0, 1, nodes), np.linspace(0, 1, wire.length or 1)

    def _choose_limits(self) -> None:
        tag = self._range_of("u") or (-math.inf, math.inf)
        low, high = self.params.out_min, self.params.out_max
        self._low = tag[0] if low is None else max(low, tag[0])
        self._high = tag[1] if high is None else min(high, tag[1])
        if math.isinf(self._high - self._low):
            raise ValueError('u needs limits; set "out_min" and "out_max", or give its tag a range')
        if self._low >= self._high:
            raise ValueError('"out_min" must be below "out_max", within the range of the tag on u')
        self._box = np.full(self._steps, self._low), np.full(self._steps, self._high)

    def _range_of(self, port: str) -> tuple[float, float] | None:
        return self.wired[port].range if port in self.wired else None
