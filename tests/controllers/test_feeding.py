import math

import numpy as np
import pytest

from scanrig.core.commands import Force, Unforce
from tests.controllers.wiring import BOOL, CONTACT, PUMP, one_block
from tests.racks import BAD

START = (0.2 / 0.51 + 0.04) * 54


def feed(out=PUMP):
    params = "concentration = 500, biomass_yield = 0.51, maintenance = 0.04"
    tags = {"run": CONTACT, "pause": CONTACT, "out": out}
    rack = one_block("exponential_feed", "run pause growth_rate biomass", "out cells", params, tags)
    return rack.scan(run=True, pause=False, growth_rate=0.2, biomass=27)


def test_the_feed_follows_the_exponential_whatever_becomes_of_the_biomass_input():
    rack = feed().scan(900, biomass=99).restarted().scan(900, biomass=BAD)
    assert rack["out"] == pytest.approx(START * math.exp(0.1))


def test_a_new_growth_rate_counts_from_now():
    rack = feed().scan(900).scan(900, growth_rate=0.4)
    assert rack["out"] == pytest.approx((0.4 / 0.51 + 0.04) * 54 * math.exp(0.05 + 0.1))


def test_the_curve_waits_while_nothing_is_fed_and_begins_again_with_run():
    rack = feed().scan(900)
    before = pytest.approx(rack["out"], rel=2e-4)
    assert rack.scan(300, pause=True)["out"] == 0
    assert rack.scan(pause=False)["out"] == before
    assert rack.do(Force(name="out", value=0)).scan(300).do(Unforce()).scan()["out"] == before
    assert rack.scan(300, growth_rate=BAD).scan(growth_rate=0.2)["out"] == before
    assert rack.scan(run=False).scan(run=True)["out"] == pytest.approx(START)


def test_the_curve_ends_at_the_top_of_the_pump():
    rack = feed(PUMP + ", range = [0, 23.5]").scan(900)
    assert (rack["out"], rack["cells"]) == pytest.approx((23.5, 27 * 23.5 / START), rel=1e-4)


class Bottle:
    """A pump that gives 85 % of what it is told, from a bottle on a noisy balance."""

    def __init__(self):
        params = 'per = "1h", density = 1.2, empty = 300, portion = 10, jump = 2'
        tags = {"out": PUMP, "weighing": BOOL}
        self.rack = one_block("loss_of_weight", "sp weight", "out flow weighing", params, tags)
        self.weight, self.delivery, self.noise = 900.0, 0.85, np.random.default_rng(5)

    def run(self, seconds, shown=lambda weight: weight):
        """The true rate in each second."""
        rates = []
        for _ in range(seconds):
            self.rack.scan(sp=300, weight=shown(self.weight + self.noise.normal(0, 0.1)))
            rates.append(self.rack["out"] * self.delivery)
            self.weight -= 1.2 * rates[-1] / 3600
        return rates


@pytest.fixture
def bottle():
    bottle = Bottle()
    bottle.run(1000)
    return bottle


TRUE = pytest.approx(300, rel=0.01)


def test_a_worn_pump_is_trimmed_to_the_true_rate(bottle):
    assert all(rate == TRUE for rate in bottle.run(600))
    assert bottle.rack["flow"] == TRUE


def test_the_rate_rides_through_a_hand_a_bottle_change_a_top_up_and_a_dead_balance(bottle):
    rates = bottle.run(10, lambda weight: weight + 40) + bottle.run(200)
    rates += bottle.run(300, lambda _: 0.0)
    assert (bottle.rack["weighing"], bottle.rack["alarm.b.bottle_empty"]) == (False, True)
    bottle.weight = 1500
    rates += bottle.run(200)
    for _ in range(200):
        bottle.weight += 1
        rates += bottle.run(1)
    rates += bottle.run(200) + bottle.run(200, lambda _: BAD) + bottle.run(300)
    assert all(rate == TRUE for rate in rates)
    assert (bottle.rack["weighing"], bottle.rack["alarm.b.bottle_empty"]) == (True, False)
    assert bottle.rack.alarm("b.wrong_flow") == "normal"


def test_a_blocked_tube_alarms_and_does_not_race_the_pump(bottle):
    bottle.delivery = 0.0
    bottle.run(600)
    assert bottle.rack.alarm("b.wrong_flow") == "unacknowledged"
    assert bottle.rack["out"] < 1.1 * 300 / 0.85
    assert bottle.rack["flow"] < 3


def test_a_pump_that_is_held_is_not_blamed(bottle):
    bottle.rack.do(Force(name="out", value=0))
    bottle.run(600)
    bottle.rack.do(Unforce())
    assert all(rate == TRUE for rate in bottle.run(300))
    assert bottle.rack.alarm("b.wrong_flow") == "normal"
