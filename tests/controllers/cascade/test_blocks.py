"""The three blocks of the cascade, as the batch reactor wires them, without the plant."""

import pytest

import scanrig
from scanrig.core.commands import Force, Unforce
from scanrig_controllers.cascade.nonlinear_pi import boost
from tests.racks import BAD, Rack

UNFILTERED = {f"blocks.{name}_filter.params.time_constant": 0 for name in ("core", "jacket")}


def reactor(*overlays, **selector):
    settings = UNFILTERED | {f"blocks.selector.params.{k}": v for k, v in selector.items()}
    return Rack(scanrig.load("batch-reactor", overlays, settings).new_program())


def asking(rack, demand):
    return rack.do(Force(name="inlet_demand", value=demand))


def media(rack, count=1, **inputs):
    """The initial of the open medium in each scan, or "-"."""
    scans = [rack.scan(**inputs).outputs for _ in range(count)]
    return "".join(next((k[0] for k, v in each.items() if v is True), "-") for each in scans)


@pytest.mark.parametrize(
    ("error", "gain"), [(0, 1), (1, 2.9475), (-5, 35.8426), (10, 73.6856), (1e6, 100)]
)
def test_the_boost_has_the_papers_values_and_never_overflows(error, gain):
    assert boost(error, 100, 0.2) == pytest.approx(gain, abs=5e-5)


def test_the_two_loops_follow_the_papers_equations():
    rack = reactor().scan(core_temp=19, jacket_temp=30)
    assert rack["jacket_setpoint"] == pytest.approx(2.9475 * 5 + 20, abs=1e-3)
    assert rack["inlet_demand"] == pytest.approx(30 + 2 * (rack["jacket_setpoint"] - 30))
    assert rack["valve"] == pytest.approx(100 * (rack["inlet_demand"] - 30) / (140 - 30))


def test_the_outer_integral_stops_at_the_jackets_limit():
    rack = reactor().scan(600, core_temp=0, jacket_temp=100)
    assert (rack["jacket_setpoint"], rack.block("temperature").integral) == (140, 0)


def test_a_change_of_gain_or_mode_does_not_bump_the_jacket_setpoint():
    rack = reactor().scan(9, core_temp=19, jacket_temp=30)
    before = rack["jacket_setpoint"]
    assert rack.set("temperature.kp", 10).scan()["jacket_setpoint"] == pytest.approx(before)
    rack.set("temperature.mode", "manual").set("jacket_setpoint", 70).scan(60)
    assert rack.set("temperature.mode", "auto").scan()["jacket_setpoint"] == pytest.approx(70)


@pytest.mark.parametrize(("open_valve", "shut_valve"), [("hot", "cold"), ("cold", "hot")])
def test_the_valve_does_not_bump_when_the_selector_returns_from_manual(open_valve, shut_valve):
    rack = reactor().scan(core_temp=20, jacket_temp=30).set("selector.mode", "manual")
    rack.set(f"{shut_valve}_valve", False).set(f"{open_valve}_valve", True).set("valve", 40)
    rack.scan(600).set("selector.mode", "auto").scan()
    assert (rack[f"{open_valve}_valve"], rack["valve"]) == (True, pytest.approx(40))


@pytest.mark.parametrize(("demand", "seen"), [(24.9, "cc"), (25.1, "-h"), (1.1, "cc"), (0.9, "-g")])
def test_a_switch_needs_the_demand_to_pass_the_dead_zone(demand, seen):
    rack = asking(reactor(band=4), 15).scan(31, core_temp=20, jacket_temp=21)
    assert media(asking(rack, demand), 2) == seen


def test_the_valve_stays_finite_where_the_jacket_is_as_cold_as_the_medium():
    assert asking(reactor(), 4).scan(core_temp=20, jacket_temp=5)["valve"] == 0


def test_the_way_from_glycol_to_steam_dwells_on_cold_water():
    rack = asking(reactor(), -50).scan(40, core_temp=20, jacket_temp=20)
    assert media(rack) + media(asking(rack, 100), 33) == "g-" + "c" * 29 + "-hh"


def test_the_selector_keeps_the_glycol_rule_even_without_the_interlock():
    idle = {"interlocks": {"no_glycol_when_warm": {"when": "false", "reset_when": "true"}}}
    rack = asking(reactor(idle, first_medium="glycol"), -50)
    assert media(rack, 40, core_temp=29.9, jacket_temp=20) == "g" * 40
    assert media(rack, 2, core_temp=30) == "-c"
    assert media(rack, 60, core_temp=29) == "c" * 60
    assert media(rack, 2, core_temp=28.9) == "-g"
    assert not rack.scan(core_temp=30)["glycol_valve"]


def test_the_selector_follows_a_medium_that_was_forced_open():
    rack = asking(reactor(), 100).do(Force(name="glycol_valve", value=True))
    assert media(rack, 60, core_temp=20, jacket_temp=20) == "g" * 60
    assert rack["valve"] == 0
    assert media(rack.do(Unforce(name="glycol_valve")), 34) == "g-" + "c" * 29 + "-hh"


def test_a_lost_poll_does_not_change_the_medium():
    rack = asking(reactor(), -50).scan(40, core_temp=20, jacket_temp=20)
    assert media(rack, core_temp=BAD) + media(rack, 2, core_temp=20) == "-gg"


def test_a_medium_that_is_kept_shut_stops_the_integral_one_way_only():
    rack = reactor().do(Force(name="hot_valve", value=False))
    rack.scan(3600, core_temp=19, jacket_temp=19)
    assert (rack["valve"], rack.block("temperature").integral) == (0, pytest.approx(0, abs=0.01))
    rack.scan(60, core_temp=20.5, jacket_temp=20.5)
    assert rack.block("temperature").integral < -0.05
    rack.scan(2, core_temp=22, jacket_temp=22)
    assert (rack["cold_valve"], rack["valve"] > 0) == (True, True)


def test_the_alarm_sounds_when_glycol_is_barred_and_the_core_still_rises():
    rack = reactor().scan(60, core_temp=35, jacket_temp=10)
    cores = (34, 34.4, 34.6, 40, 39.6, 39.4)
    seen = [rack.scan(core_temp=core)["alarm.selector.cooling_locked_out"] for core in cores]
    assert seen == [False, False, True, True, True, False]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"hot_temp": 0}, "must rise"),
        ({"glycol_starts_below": 31}, "must not lie above"),
        ({"glycol_temp": None}, "or do neither"),
    ],
)
def test_media_that_cannot_work_are_refused(params, message):
    with pytest.raises(scanrig.InputError, match=message):
        reactor(**params)
