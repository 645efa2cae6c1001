import numpy as np
import psutil
import pytest

from scanrig import InputError, RunError, Simulation, load

QUIET = {"scenario.events": [], "plant.noise": {}}


@pytest.fixture
def heater(simulation):
    return simulation("dead-time", settings=QUIET)


def test_the_first_scan_is_at_zero_and_nothing_is_known_before_it(heater):
    assert heater["temp"] is None
    assert heater.trace["temp"].shape == (0,)
    heater.step(3)
    assert (heater.time, heater["temp"]) == (2, 20)
    assert heater.trace.time.tolist() == [0, 1, 2]


def test_a_run_in_pieces_equals_the_whole_scenario():
    whole, pieces = Simulation("dead-time"), Simulation("dead-time")
    pieces.run("90s")
    pieces.step(7)
    pieces.run_until("temp > 39", within="10min")
    assert np.array_equal(pieces.run()["power"], whole.run()["power"])
    assert whole.time == 1500
    assert whole.trace.metrics()["temperature"]["settling"] < 360


def test_the_seed_decides_the_noise():
    first, again, other = (Simulation("dead-time", seed=n).run(9)["temp"] for n in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_run_until_stops_where_the_step_response_says(heater):
    heater.force("power", 50)
    # 30 K × (1 − exp(−(t − 22.5) / 120)) passes 15 K at 105.7 s.
    assert heater.run_until("plant.output > 35", within="5min") == 106
    with pytest.raises(RunError, match="output > 51 did not hold within 10min"):
        heater.run_until("plant.output > 51", within="10min")
    assert heater.time == 706


def test_set_force_and_disturb_act_on_the_loop(heater):
    heater.set("setpoint", 50)
    heater.run("20min")
    assert heater["power"] == pytest.approx(50, abs=0.1)
    heater.disturb("load", -10, ramp="1min")
    heater.run("20min")
    assert heater["power"] == pytest.approx(60, abs=0.1)
    heater.force("power", 0)
    heater.step()
    assert heater["power"] == 0
    heater.unforce("power")
    heater.run("20min")
    assert heater["temp"] == pytest.approx(50, abs=0.1)


def test_a_broken_wire_is_nan_in_the_trace_until_the_fault_ends(heater):
    heater.step()
    name = heater.fault("wire_break", "temp")
    heater.step(2)
    assert heater["temp"] is None
    heater.end_fault(name)
    heater.step()
    assert np.isnan(heater.trace["temp"]).tolist() == [False, True, True, False]
    told = [event.text for event in heater.trace.events if event.kind == "plant"]
    assert told == ["fault temp.wire_break", "end of fault temp.wire_break"]


def test_a_latched_interlock_resets_only_once_its_cause_has_gone(simulation):
    sim = simulation("bioreactor")
    bias = sim.fault("bias", "core_temp", value=10)
    sim.run_until("interlock.no_heat_when_overheated", within="10s")
    with pytest.raises(InputError, match="cannot be reset until"):
        sim.reset("no_heat_when_overheated")
    sim.end_fault(bias)
    sim.step(5)
    assert sim["interlock.no_heat_when_overheated"]
    sim.reset("no_heat_when_overheated")
    sim.step()
    assert not sim["interlock.no_heat_when_overheated"]


def test_changing_a_vector_that_was_read_leaves_the_simulation_alone(simulation):
    sim = simulation("tubular-lambda")
    sim.step(2)
    sim["plant.temperature"][:] = -1
    assert np.array_equal(sim["plant.temperature"], sim.trace["plant.temperature"][-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sim: sim["tmp"], 'did you mean "temp"'),
        (lambda sim: sim.set("setpoint", 1000), "70"),
        (lambda sim: sim.set("temp", 30), "temp"),
        (lambda sim: sim.run("soon"), "no duration"),
        (lambda sim: sim.run("9000d"), "limit"),
        (lambda sim: sim.run_until("tmp > 1", 5), 'did you mean "temp"'),
        (lambda sim: sim.disturb("lod", 1), 'did you mean "load"'),
        (lambda sim: sim.fault("bais", "temp"), 'did you mean "bias"'),
        (lambda sim: sim.end_fault("temp.bias"), "no active fault"),
        (lambda sim: Simulation("dead-time", via="profibus"), "modbus, opcua"),
        (lambda sim: Simulation("dead-time", seed=-1), "0 or more"),
    ],
)
def test_bad_input_is_refused_and_the_simulation_goes_on(heater, call, message):
    with pytest.raises(InputError, match=message):
        call(heater)
    heater.step(2)
    assert heater.time == 1


def test_modbus_gives_the_same_trace_and_leaves_no_process():
    def play(sim):
        sim.set("setpoint", 40)
        sim.run(30)
        sim.fault("wire_break", "temp", duration=5)
        sim.disturb("load", 5)
        return sim.run(60)

    project, before = load("dead-time"), set(psutil.Process().children())
    with Simulation(project, via="modbus") as sim:
        over_the_bus = play(sim)
        (plant,) = set(psutil.Process().children()) - before
    assert not plant.is_running()
    in_memory = play(Simulation(project))
    for name in ("temp", "power"):
        np.testing.assert_allclose(over_the_bus[name], in_memory[name], atol=1e-3)
    with pytest.raises(RunError, match="closed"):
        sim.step()
