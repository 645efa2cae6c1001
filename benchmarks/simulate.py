"""`simulate bioreactor` against python-control on the same loop, in CPU time for each scan.

The peer is spared what it can be: it has only two systems, the plant and the whole cascade, and no
quality, interlocks, valve group or alarms.

Then the whole command `simulate fermenter`, by the wall clock. Its start-up is the time that the
same command takes for two scans.
"""

import json
import math
import subprocess
import sys
from time import monotonic, process_time

import control
import numpy as np

from benchmarks.report import compare, interleave, verdict
from scanrig import Simulation, load

SCANS = 2 * 3600
"""Of one second each. The setpoint steps down half-way."""
FED_BATCH_SPEED = 5000
CORE, JACKET, WALL, FLOW, LOSS = 40 * 4180, 8 * 4180, 334.4, 0.25 * 4180, 3.0
MEDIA = (17.0, 60.0)
SMOOTHING = -math.expm1(-1 / 5)


def reactor(time, state, inputs, _):
    (core, jacket), (valve, hot) = state.tolist(), inputs.tolist()
    medium = MEDIA[round(hot)] + 0.5 * math.sin(math.tau * time / 600)
    through_wall = WALL * (jacket - core)
    return (
        core + (through_wall + 20 - LOSS * (core - 22)) / CORE,
        jacket + (FLOW * valve / 100 * (medium - jacket) - through_wall) / JACKET,
    )


def cascade(state, inputs):
    """The next state, and the outputs."""
    core, jacket, integral, hot, dwell = state.tolist()
    setpoint, core_temp, jacket_temp = inputs.tolist()
    core += SMOOTHING * (core_temp - core)
    jacket += SMOOTHING * (jacket_temp - jacket)
    error = setpoint - core
    raw = (1 + 99 * (1 - 1 / math.cosh(0.2 * error))) * (error + integral) + setpoint
    demand = min(max(raw, 20.0), 42.0)
    wanted, span = 3.5 * (demand - jacket), MEDIA[round(hot)] - jacket
    margin, dwell = max(0.02 * abs(span), 0.5), max(dwell - 1, 0)
    way = (wanted > max(span, 0) + margin) - (wanted < min(span, 0) - margin)
    if way and 0 <= hot + way <= 1 and not dwell:
        hot, dwell = hot + way, 30
        span = MEDIA[round(hot)] - jacket
    elif (raw - demand) * error <= 0 and way * error <= 0:
        integral += 2e-3 * error
    valve = 100 * min(max(wanted * span / max(span * span, 0.25), 0.0), 1.0)
    return (core, jacket, integral, hot, dwell), (valve, hot)


def closed_loop() -> control.InterconnectedSystem:
    plant = control.nlsys(reactor, inputs=2, outputs=2, states=2, dt=1, name="plant")
    controller = control.nlsys(
        lambda _, state, inputs, params: cascade(state, inputs)[0],
        lambda _, state, inputs, params: cascade(state, inputs)[1],
        inputs=3,
        outputs=2,
        states=5,
        dt=1,
        name="cascade",
    )
    return control.interconnect(
        [plant, controller],
        connections=[["plant.u", "cascade.y"], ["cascade.u[1:]", "plant.y"]],
        # The setpoint, and the noise that is added to both measurements.
        inplist=["cascade.u"],
        outlist=["plant.y", "cascade.y"],
    )


def against_python_control() -> None:
    project, loop, time = load("bioreactor"), closed_loop(), np.arange(SCANS + 1.0)
    setpoint = np.where(time < 3600, 37.0, 20.0)
    inputs = np.vstack([setpoint, np.random.default_rng(1).normal(0, 0.02, (2, len(time)))])
    core = {}

    def ours() -> dict[str, float]:
        began = process_time()
        core["ours"] = Simulation(project).run(SCANS)["plant.core_temp"]
        return {"scan": 1e6 * (process_time() - began) / SCANS}

    def peer() -> dict[str, float]:
        began = process_time()
        response = control.input_output_response(loop, time, inputs, [37, 37, 37, 37, 0, 1, 0])
        core["peer"] = response.outputs[0]
        return {"scan": 1e6 * (process_time() - began) / SCANS}

    mine, theirs = interleave(ours, peer)
    compare("simulate bioreactor, against python-control", mine["scan"], theirs["scan"], "µs", 0.25)
    apart = np.abs(core["ours"] - core["peer"]).max()
    verdict("  the two core temperatures differ by", f"{apart:.3f} K", "≤ 0.1 K", apart <= 0.1)


def simulate_fermenter(*options: str) -> dict[str, float]:
    command = [sys.executable, "-m", "scanrig", "simulate", "fermenter", "--json", *options]
    began = monotonic()
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    took, result = monotonic() - began, json.loads(printed)
    states = [event["state"] for event in result["events"] if event["kind"] == "sequence"]
    return {"took": took, "speed": result["duration"] / took, "complete": "complete" in states}


def fed_batch() -> None:
    whole, start_up = interleave(
        simulate_fermenter, lambda: simulate_fermenter("--set=scenario.duration=5s")
    )
    assert whole["complete"], "the scenario no longer reaches the harvest"
    verdict(
        "simulate fermenter, a fed-batch, against real time",
        f"{whole['speed']:,.0f}×: {whole['took']:.1f} s, with {start_up['took']:.1f} s of start-up",
        f"≥ {FED_BATCH_SPEED:,}×",
        whole["speed"] >= FED_BATCH_SPEED,
    )


def main() -> None:
    against_python_control()
    fed_batch()


if __name__ == "__main__":
    main()
