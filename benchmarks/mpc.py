"""The predictive controller against CasADi with warm-started IPOPT, on the example's problem.

Each closes its own loop around the same plant. Our time is the block's whole step, planning
included. The peer's is its solver call alone: its feedforward is worked out beforehand. Both
are CPU time, so that the longest step is not merely the one that was preempted.
"""

from collections.abc import Callable
from time import thread_time

import casadi
import numpy as np

from benchmarks.report import compare, interleave, verdict
from scanrig import Vector
from scanrig.project.loading import load
from scanrig_controllers.flat_mpc.block import FlatMpc
from scanrig_controllers.flat_mpc.feedforward import plan
from scanrig_plants.diffusion_reaction import DiffusionReaction, DiffusionReactionParameters

SCANS = 300
DISTURBED = range(80, 120)
STEP_BUDGET_US = 2000

Controller = Callable[[int, Vector], tuple[float, float]]
"""From the scan's number and the measured profile to the input, and the seconds that it took."""


class Problem:
    """The example's optimal control problem, and its closed loop."""

    def __init__(self) -> None:
        self.project = load("diffusion-mpc")
        block = self.new_block()
        self.params, self.dt = block.params, block.period
        self.limits = block.wired["u"].range
        self.steps = round(self.params.horizon / self.dt)
        self.weights = np.linspace(*self.params.error_weights, self.params.model.intervals + 1)
        change = [0, 1.0, round(self.params.transition_time / self.dt), self.params.transition]
        self.nominal = plan(self.params.model, self.dt, 2.0, [change], 0, SCANS + self.steps)

    def new_block(self, **settings: object) -> FlatMpc:
        project = self.project.changed({"blocks": {"mpc": {"params": settings}}})
        return project.new_program().runners["mpc"].block

    def close_loop(self, controller: Controller) -> dict[str, float]:
        plant = DiffusionReaction(DiffusionReactionParameters(), self.dt)
        cost, times, plant_times = 0.0, [], []
        for scan in range(SCANS):
            plant.u, seconds = controller(scan, plant.sensors)
            plant.d = -0.4 if scan in DISTURBED else 0.0
            error = plant.sensors - self.nominal.theta[:, scan]
            effort = self.params.effort_weight * (plant.u - self.nominal.u[scan]) ** 2
            cost += self.dt * (self.weights @ error**2 + effort)
            started = thread_time()
            plant.step(self.dt)
            plant_times.append(thread_time() - started)
            times.append(seconds)
        return {
            "cost": cost,
            "median": 1e6 * np.median(times),
            "longest": 1e6 * max(times),
            "plant": 1e6 * np.median(plant_times),
        }


def ours(problem: Problem, **settings: object) -> Controller:
    block = problem.new_block(**settings)

    def control(scan: int, profile: Vector) -> tuple[float, float]:
        block.setpoint, block.y, block.profile = 2.0, float(profile[0]), profile
        started = thread_time()
        block.step(scan * problem.dt, problem.dt)
        seconds = thread_time() - started
        assert not block.solve_failed
        return block.u, seconds

    return control


def symbolic_rates(problem: Problem, theta: casadi.SX, u: casadi.SX) -> casadi.SX:
    """Equations (6a) to (6c), node by node, with no disturbance."""
    model = problem.params.model
    (p0, p1), (q0, q1), (r0, r1) = model.storage, model.diffusion, model.reaction
    last, h, nu = model.intervals, 1 / model.intervals, model.convection
    rates = []
    for k in range(last + 1):
        q = q0 + q1 * theta[k]
        if k == 0:
            transport = 2 * q * (theta[1] - theta[0]) / h**2
        elif k < last:
            a, b = theta[k + 1] - theta[k], theta[k] - theta[k - 1]
            transport = (q * (a - b) + q1 * a * b) / h**2 - nu * (a + b) / (2 * h)
        else:
            b, g = theta[k] - theta[k - 1], model.transfer * (u - theta[k]) / q
            transport = (2 * q * (h * g - b) + q1 * (2 * h * g - b) * b) / h**2 - nu * g
        rates.append((transport + (r0 + r1 * theta[k]) * theta[k]) / (p0 + p1 * theta[k]))
    return casadi.vertcat(*rates)


def build_solver(problem: Problem) -> casadi.Function:
    """Multiple shooting with exact sparse derivatives. A stage is [u, the next error]."""
    n, params, dt = len(problem.weights), problem.params, problem.dt
    stages = casadi.SX.sym("stages", n + 1, problem.steps)
    nominal = casadi.SX.sym("nominal", 2 * n + 1, problem.steps)
    measured = error = casadi.SX.sym("error", n)
    cost, gaps = 0, []
    for k in range(problem.steps):
        u, theta, rates = stages[0, k], nominal[1 : n + 1, k], nominal[n + 1 :, k]
        cost += dt * casadi.dot(problem.weights, error**2)
        cost += dt * params.effort_weight * (u - nominal[0, k]) ** 2
        later = error + dt * (symbolic_rates(problem, theta + error, u) - rates)
        error = stages[1:, k]
        gaps.append(error - later)
    cost += params.terminal_factor * casadi.dot(problem.weights, error**2)
    programme = {
        "x": casadi.vec(stages),
        "p": casadi.vertcat(measured, casadi.vec(nominal)),
        "f": cost,
        "g": casadi.vertcat(*gaps),
    }
    # Without the small barrier and pushes, IPOPT would throw most of its warm start away.
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_init": 1e-6}
    ipopt |= {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6}
    ipopt |= {"warm_start_mult_bound_push": 1e-6}
    options = {"print_time": False, "calc_lam_p": False, "ipopt": ipopt}
    return casadi.nlpsol("peer", "ipopt", programme, options)


def peer(problem: Problem, solver: casadi.Function) -> Controller:
    n, steps = len(problem.weights), problem.steps
    low, high = (np.tile([end, *[np.sign(end) * np.inf] * n], steps) for end in problem.limits)
    bounds = {"lbx": casadi.DM(low), "ubx": casadi.DM(high), "lbg": 0, "ubg": 0}
    start: dict[str, casadi.DM] = {}

    def control(scan: int, profile: Vector) -> tuple[float, float]:
        nominal = problem.nominal.part(scan, steps)
        columns = np.vstack((nominal.u, nominal.theta, nominal.rates))
        given = casadi.DM(np.concatenate((profile - nominal.theta[:, 0], columns.T.ravel())))
        started = thread_time()
        found = solver(p=given, **bounds, **start)
        seconds = thread_time() - started
        assert solver.stats()["success"]
        for name in ("x", "lam_x", "lam_g"):
            stages = found[name].full().reshape(steps, -1)
            start[f"{name}0"] = casadi.DM(np.vstack((stages[1:], stages[-1])).ravel())
        return float(found["x"][0]), seconds

    return control


def main() -> None:
    problem = Problem()
    solver = build_solver(problem)
    block, ipopt, from_y = interleave(
        lambda: problem.close_loop(ours(problem)),
        lambda: problem.close_loop(peer(problem, solver)),
        lambda: problem.close_loop(ours(problem, feedback="output", offset_removal=True)),
    )
    compare("MPC step, median, against IPOPT", block["median"], ipopt["median"], "µs", 0.1)
    excess = 100 * (block["cost"] / ipopt["cost"] - 1)
    figure = f"{block['cost']:.5f} against {ipopt['cost']:.5f}: {excess:+.3f} %"
    verdict("MPC closed-loop cost, against IPOPT", figure, "± 0.5 %", abs(excess) <= 0.5)
    for name, micros in (
        ("MPC step, longest, planning included", block["longest"]),
        ("MPC step from y alone, longest", from_y["longest"]),
        ("Diffusion plant step, median", block["plant"]),
    ):
        verdict(name, f"{micros:.0f} µs", f"≤ {STEP_BUDGET_US} µs", micros <= STEP_BUDGET_US)


if __name__ == "__main__":
    main()
