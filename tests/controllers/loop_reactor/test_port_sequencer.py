import numpy as np
import pytest

import scanrig
from scanrig_controllers.loop_reactor.port_sequencer import PortSequencer, PortSequencerParameters


def ports(velocity, steps):
    block, seen = PortSequencer(PortSequencerParameters(units=6), 2.0), []
    block.velocity = velocity
    for dt in steps:
        block.step(0.0, dt)
        seen.append(block.port)
    return block, np.array(seen)


def test_every_switch_falls_on_the_scan_nearest_to_its_exact_time():
    _, seen = ports(1.2139e-3, [2.0] * 20_000)
    switches = np.flatnonzero(np.diff(seen)) + 1
    exact = np.arange(1, switches.size + 1) / (6 * 1.2139e-3)
    assert switches.size == 291
    assert np.abs(2.0 * switches - exact).max() <= 1.0
    assert seen[switches[:7]].tolist() == [2, 3, 4, 5, 6, 1, 2]


def test_after_an_overrun_it_catches_up_port_by_port():
    _, seen = ports(1 / 600, [2.0, 600 + 310.0, 2.0, 2.0, 2.0, 2.0])
    assert seen.tolist() == [1, 2, 3, 4, 4, 4]


@pytest.mark.parametrize("velocity", [0.0, -1.0])
def test_it_never_runs_backwards(velocity):
    assert (ports(velocity, [2.0] * 100)[1] == 1).all()


def test_more_than_one_port_per_scan_raises_an_alarm_and_skips_none():
    block, seen = ports(0.2, [2.0] * 30)
    assert block.too_fast
    assert set(np.diff(seen) % 6) <= {0, 1}


def test_after_manual_the_chosen_port_gets_a_whole_turn_and_the_velocity_has_not_moved():
    simulation = scanrig.Simulation(scanrig.load("loop-reactor-ring"))
    simulation.run(100)
    simulation.set("sequencer.mode", "manual")
    for port in (2, 3, 4):
        simulation.set("feed_port", port)
        simulation.run(300)
        assert simulation["feed_port"] == port
    simulation.set("sequencer.mode", "auto")
    began = simulation.time
    assert simulation.run_until("feed_port != 4", 200) - began == pytest.approx(122.5, abs=1)
    assert simulation["feed_port"] == 5
    assert simulation["switch_velocity"] == 1.36e-3


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("blocks.sequencer.params.units=7", "must hold the ports 1 to 7"),
        ("tasks.control.period=200s", "less than one scan.*111 s"),
    ],
)
def test_settings_that_cannot_work_are_refused(setting, reason):
    with pytest.raises(scanrig.InputError, match=reason):
        scanrig.load("loop-reactor-ring", settings=[setting])
