import pytest

from scanrig import InputError
from scanrig.core.commands import Act, Force, Run, Unforce
from tests.controllers.wiring import BOOL, COIL, CONTACT, one_block
from tests.racks import BAD

RESET = Act(name="b.reset")


def device(kind, inputs, params):
    tags = dict.fromkeys(inputs.split(), CONTACT) | {"out": COIL, "confirmed": BOOL}
    rack = one_block(kind, inputs, "out confirmed", params, tags)
    return rack.scan(**{port: port == "closed" for port in inputs.split()})


def motor():
    return device("motor", "run running fault", "start_time = 3, stop_time = 4, dropout = 2")


def valve(switches="opened closed", params=""):
    return device("on_off_valve", "open " + switches, "travel_time = 3" + params)


def raised(rack):
    alarms = rack.block("b").declared("alarm")
    return [name for name in alarms if rack[f"alarm.b.{name}"]]


def test_a_motor_is_confirmed_only_by_its_feedback():
    rack = motor()
    assert rack.record("confirmed", 3, run=True) == [False] * 3
    assert (rack.scan(running=True)["confirmed"], raised(rack.scan(9))) == (True, [])
    assert not rack.scan(run=False)["confirmed"]


def test_a_motor_that_does_not_start_stays_off_until_a_reset():
    rack = motor()
    assert rack.record("out", 5, run=True) == [True, True, True, False, False]
    rack = rack.restarted().scan(9)
    assert (rack["out"], rack["confirmed"], raised(rack)) == (False, False, ["failed_to_start"])
    assert raised(rack.do(RESET).scan(2).scan(9, running=True)) == []
    assert rack["out"]


def test_a_running_motor_survives_a_flicker_and_trips_on_a_loss():
    rack = motor().scan(run=True).scan(3, running=True).scan(running=False).scan(running=True)
    assert raised(rack) == []
    assert (raised(rack.scan(2, running=False)), rack["out"]) == (["tripped"], False)


def test_a_fault_of_the_drive_must_end_before_a_reset():
    rack = motor().scan(run=True).scan(running=True).scan(fault=True)
    with pytest.raises(InputError, match="still reports a fault"):
        rack.do(RESET)
    assert not rack.scan(fault=False)["out"]
    assert rack.do(RESET).scan()["out"]


def test_a_welded_contactor_alarms():
    rack = motor().scan(run=True).scan(running=True).scan(4, run=False)
    assert (raised(rack), raised(rack.scan())) == ([], ["failed_to_stop"])
    assert raised(rack.scan(running=False)) == []


def test_a_motor_that_is_kept_off_by_something_else_has_not_failed():
    rack = motor().scan(run=True).scan(running=True)
    rack.do(Force(name="out", value=False)).scan().scan(20, running=False)
    assert not rack["confirmed"]
    rack.do(Unforce()).scan(2).scan(running=True)
    rack.do(Run(do="stop")).scan(20, running=False).do(Run(do="start")).scan(2).scan(running=True)
    assert (raised(rack), rack["out"]) == ([], True)


def guarded_motor():
    coil = COIL + ', resume = "last", manual = true'
    tags = {"run": CONTACT, "running": CONTACT, "out": coil, "level": 'input = "io"'}
    dry = '[interlocks.dry]\nwhen = "level < 1"\nforce = { out = false }'
    return one_block("motor", "run running", "out", tags=tags, more=dry)


def test_a_motor_that_an_interlock_stops_on_bad_data_has_not_failed():
    rack = guarded_motor().scan(level=5, run=True, running=False).scan(2, running=True)
    rack.scan(level=BAD).scan(20, running=False)
    assert (raised(rack), rack["out"]) == ([], False)
    rack.scan(2, level=5).scan(9, running=True)
    assert (raised(rack), rack["out"]) == ([], True)


def test_a_motor_in_a_timed_run_has_not_failed_to_stop():
    rack = guarded_motor().scan(2, level=5, run=False, running=False)
    rack.do(Act(name="out.run_for", args={"duration": 60})).scan().scan(20, running=True)
    assert (raised(rack), rack["out"]) == ([], True)


def test_a_motor_runs_on_unconfirmed_while_its_feedback_is_bad():
    rack = motor().scan(run=True).scan(running=True).scan(20, running=BAD)
    assert (rack["out"], rack["confirmed"], raised(rack)) == (True, False, [])


def test_a_motor_is_watched_in_manual_too():
    rack = motor().set("b.mode", "manual").set("out", True).scan(5)
    assert raised(rack) == ["failed_to_start"]


@pytest.mark.parametrize("switches", ["opened", "closed", "opened closed"])
def test_a_valve_that_sticks_alarms_until_it_arrives(switches):
    def at(is_open):
        return {port: (port == "opened") == is_open for port in switches.split()}

    rack = valve(switches)
    assert (raised(rack.scan(3, open=True)), raised(rack.scan())) == ([], ["failed_to_open"])
    assert (raised(rack.scan(**at(True))), rack["confirmed"]) == ([], True)
    assert raised(rack.scan(4, open=False)) == ["failed_to_close"]
    assert raised(rack.scan(**at(False))) == []


def test_a_valve_with_both_switches_made_is_in_neither_place():
    assert raised(valve().scan(9, opened=True)) == ["failed_to_close"]


def test_a_valve_may_shut_on_a_failure_until_a_reset():
    rack = valve(params=', on_failure = "close"').scan(20, open=True)
    assert (rack["out"], rack["confirmed"], raised(rack)) == (False, False, ["failed_to_open"])
    assert rack.do(RESET).scan()["out"]


def test_a_valve_without_a_switch_is_refused():
    with pytest.raises(InputError, match="needs a limit switch"):
        valve("")
