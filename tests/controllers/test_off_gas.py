import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.controllers.wiring import one_block
from tests.racks import BAD

OUR, CER, VOLUME = 150.0, 165.0, 3.0
LITRES_PER_MINUTE = VOLUME * 22.414 / 60_000


def analyser(params=""):
    return one_block("off_gas", "air oxygen nitrogen o2 co2 volume", "our cer rq", params)


def leaving(air, oxygen, nitrogen=0):
    """O2, CO2 and all the gas that the culture leaves, in L/min."""
    o2 = 0.2095 * air + oxygen - OUR * LITRES_PER_MINUTE
    co2 = 0.0004 * air + CER * LITRES_PER_MINUTE
    return o2, co2, air + oxygen + nitrogen + (CER - OUR) * LITRES_PER_MINUTE


def steady(rack, air=4, oxygen=0, nitrogen=0, dry=100):
    o2, co2, gas = leaving(air, oxygen, nitrogen)
    flows = {"air": air, "oxygen": oxygen, "nitrogen": nitrogen}
    return rack.scan(**flows, o2=dry * o2 / gas, co2=dry * co2 / gas, volume=VOLUME)


@pytest.mark.parametrize("flows", [(4, 0, 0), (2.4, 3.6, 0), (2, 0, 2)])
@pytest.mark.parametrize("water", [0, 3])
def test_the_balance_gives_back_what_the_culture_breathed(flows, water):
    rack = steady(analyser(f"water = {water}"), *flows, dry=100 - water)
    assert [rack["our"], rack["cer"], rack["rq"]] == pytest.approx([OUR, CER, 1.1])


@pytest.mark.parametrize(("headspace", "least", "most"), [(2, 0, 0.03), (0, 1, 9)])
def test_a_step_of_enrichment_is_not_taken_for_uptake_given_the_headspace(headspace, least, most):
    rack = steady(analyser(f"headspace = {headspace}, smoothing = 120"), air=6).scan(300)
    o2, co2, gas = leaving(4, 2)
    first = [rack["o2"], rack["co2"]]
    mixing = solve_ivp(
        lambda _, y: (100 * np.array([o2, co2]) - gas * y) / 2 / 60,
        (0, 300),
        first,
        t_eval=np.arange(1, 301),
        rtol=1e-9,
    )
    readings = mixing.y.T + np.random.default_rng(6).normal(0, 0.01, (300, 2))
    ours = [rack.scan(air=4, oxygen=2, o2=o2, co2=co2)["our"] for o2, co2 in readings.tolist()]
    assert least < np.abs(np.array(ours) / OUR - 1).max() < most


@pytest.mark.parametrize(
    ("inputs", "reason"),
    [
        ({"air": 0}, "no gas is flowing"),
        ({"air": 0, "oxygen": 4}, "too little inert gas for a balance"),
        ({"volume": 0}, "the vessel is empty"),
        ({"o2": BAD}, "wire break"),
    ],
)
def test_with_no_balance_to_draw_the_rates_are_bad_and_the_block_has_not_failed(inputs, reason):
    rack = steady(analyser("smoothing = 60")).scan(3, **inputs)
    assert (rack.quality("our").level, rack.quality("our").reason) == ("bad", reason)
    assert rack.alarm("b.failed") == "normal"
    assert steady(rack)["our"] == pytest.approx(OUR)


def test_a_culture_that_hardly_breathes_has_no_quotient():
    assert analyser().scan(air=4, oxygen=0, nitrogen=0, o2=20.949, co2=0.05, volume=3)["rq"] == 0
