import pytest
from pydantic import ValidationError
from scipy.optimize import brentq

from scanrig_plants.fed_batch.culture import Culture
from scanrig_plants.fed_batch.plant import FedBatch, FedBatchParameters

HOUR = 3600
# With no heat made or lost, the broth stays at 37 °C without control.
ISOTHERMAL = {"heat_of_respiration": 0, "loss": 0}
DENSE = {"initial_biomass": 10, "initial_glucose": 20}


def vessel(params=None, **members):
    plant = FedBatch(FedBatchParameters(**ISOTHERMAL | (params or {})))
    for name, value in ({"stirrer": 800, "air": 4} | members).items():
        setattr(plant, name, value)
    return plant


def after(plant, seconds):
    plant.step(seconds)
    return plant


def test_the_rates_have_their_check_values():
    # So little time passes that the broth stays at S = 10, A = 0 and O = 0.1.
    plant = vessel({"initial_biomass": 1, "initial_glucose": 10}, stirrer=0)
    plant.dissolved_oxygen = 100 * 0.1 / 0.2095
    hours = 1e-7
    plant.step(hours * HOUR)
    changes = [10 - plant.glucose, plant.acetate, plant.biomass - 1]
    found = [*(change / hours for change in changes), plant.our, plant.cer]
    assert found == pytest.approx([1.2438, 0.1592, 0.5091, 13.137, 15.787], rel=1e-3)


@pytest.mark.parametrize(
    ("temp", "ph", "factor"),
    [(37, 7, 1), (30, 7, 0.7024), (37, 6, 0.875), (47, 7, 0), (4, 7, 0), (37, 3.9, 0), (37, 10, 0)],
)
def test_temperature_and_ph_slow_the_cells(temp, ph, factor):
    assert Culture(FedBatchParameters()).activity(temp, ph) == pytest.approx(factor, abs=1e-4)


@pytest.mark.parametrize("dt", [2, 4 * HOUR])
def test_a_batch_without_control_has_its_check_values_at_any_scan_period(dt):
    plant = vessel()
    names = ["biomass", "glucose", "acetate", "dissolved_oxygen", "ph", "our", "offgas_co2"]
    for expected in (
        [0.751, 18.41, 0.203, 88.2, 6.852, 9.45, 0.358],
        [4.013, 10.11, 1.423, 61.7, 5.663, 30.5, 1.130],
        [5.904, 3.53, 2.987, 90.6, 4.281, 7.43, 0.384],
    ):
        for _ in range(4 * HOUR // dt):
            plant.step(dt)
        assert [getattr(plant, name) for name in names] == pytest.approx(expected, rel=0.01)


def test_a_dense_culture_without_oxygen_stays_positive_and_keeps_its_carbon():
    plant = vessel({"initial_biomass": 50, "initial_glucose": 1}, stirrer=300, feed=100, base=10)

    def carbon():
        in_broth = 0.04 * plant.biomass + (plant.glucose + plant.acetate) / 30
        return in_broth * plant.volume + plant.feed_weight / 1.18 * 0.5 / 30

    before, breathed_out = carbon(), 0
    for _ in range(360):
        plant.step(5)
        breathed_out += plant.cer * plant.volume * 5 / HOUR / 1000
        assert min(plant.dissolved_oxygen, plant.glucose) > 0
    assert plant.dissolved_oxygen < 1
    assert plant.acetate > 1
    assert plant.volume == pytest.approx(3.055)
    assert carbon() + breathed_out == pytest.approx(before, rel=1e-9)


@pytest.mark.parametrize(("pump", "millilitres"), [("base", 10), ("base", 500), ("acid", 300)])
def test_the_ph_is_the_root_of_the_charge_balance_after_any_dose(pump, millilitres):
    def charge(ph, phosphate, ammonia):
        forms = [10 ** (n * ph - pk) for n, pk in enumerate([0, 2.15, 9.01, 21.36])]
        on_phosphate = sum(n * form for n, form in enumerate(forms)) / sum(forms)
        return (
            10**-ph - 10 ** (ph - 14) + ammonia / (1 + 10 ** (ph - 9.25)) - phosphate * on_phosphate
        )

    litres = millilitres / 1000
    phosphate, ammonia = (0.3, 0.18 + 7 * litres) if pump == "base" else (0.3 + 2 * litres, 0.18)
    volume, strong = 3 + litres, -3 * charge(7, 0.1, 0.06)
    root = brentq(
        lambda ph: charge(ph, phosphate / volume, ammonia / volume) + strong / volume, 0, 14
    )
    plant = vessel({"initial_biomass": 0}, **{pump: millilitres * HOUR})
    assert after(plant, 1).ph == pytest.approx(root, abs=1e-5)


def test_respiration_warms_the_broth_and_its_jacket_by_460_kilojoules_a_mole():
    plant, millimoles = vessel(DENSE | {"heat_of_respiration": 460}), 0
    for _ in range(120):
        millimoles += after(plant, 5).our * 3 * 5 / HOUR
    stored = 4180 * (3 * (plant.core_temp - 37) + plant.jacket_temp - 37)
    assert millimoles > 30
    assert stored == pytest.approx(460 * millimoles)


def test_a_fifth_of_the_cells_grown_after_the_inducer_is_product():
    plant = after(vessel(), HOUR)
    assert plant.product == 0
    before, plant.inducer = plant.biomass, True
    after(plant, 1).inducer = False
    assert after(plant, HOUR).product == pytest.approx(3 * (plant.biomass - before) / 5)


def test_pure_oxygen_enriches_the_off_gas_and_the_broth():
    plant = after(vessel({"initial_biomass": 0}, air=3, oxygen=1), HOUR)
    assert plant.offgas_o2 == pytest.approx((3 * 20.95 + 100) / 4)
    assert plant.dissolved_oxygen == pytest.approx(100 * plant.offgas_o2 / 20.95)


def test_the_feed_leaves_its_bottle_until_that_is_empty_and_again_after_a_refill():
    plant = vessel({"initial_biomass": 0, "initial_feed": 118}, feed=80)
    assert after(plant, HOUR).feed_weight == pytest.approx(20 * 1.18)
    assert (after(plant, HOUR).feed_weight, plant.volume) == pytest.approx((0, 3.1))
    plant.refill, plant.feed_loss = 118, 0.5
    assert after(plant, HOUR).feed_weight == pytest.approx(60 * 1.18)


def test_an_empty_base_bottle_gives_nothing_and_the_spare_one_does():
    plant = after(vessel({"initial_biomass": 0}, base=60, empty_base_bottle=1), 600)
    assert (plant.volume, plant.ph) == pytest.approx((3, 7))
    plant.spare_base = True
    assert after(plant, 600).volume == pytest.approx(3.01)


def test_a_blocked_exhaust_raises_the_pressure_until_the_gas_stops():
    plant = after(vessel(), 60)
    assert (plant.pressure, plant.air_flow) == pytest.approx((0.04, 4))
    plant.blocked_exhaust = 0.9
    assert (after(plant, 600).pressure, plant.air_flow) == pytest.approx((0.4, 4))
    plant.blocked_exhaust = 1
    assert (after(plant, 600).pressure, plant.air_flow) == pytest.approx((1.5, 0))


def test_without_air_the_culture_uses_up_its_oxygen():
    plant = after(vessel(DENSE, air_loss=1), 60)
    assert (plant.air_flow, plant.dissolved_oxygen) == pytest.approx((0, 0), abs=1e-6)
    assert after(plant, HOUR).is_finite()


def test_a_fouling_probe_reads_ever_lower_until_it_is_cleaned():
    plant = vessel({"initial_biomass": 0}, do_probe_fouling=0.6)
    assert after(plant, HOUR).do_probe == pytest.approx(62, abs=0.5)
    assert plant.dissolved_oxygen == pytest.approx(100)
    plant.do_probe_fouling = 0
    assert after(plant, 600).do_probe == pytest.approx(100)


def test_probes_in_a_buffer_go_to_it_with_their_lags_and_leave_the_broth_alone():
    plant = vessel({"initial_biomass": 0}, ph_buffer=4, do_standard=0)
    assert after(plant, 15).ph_probe == pytest.approx(4 + 3 * 0.3679, abs=1e-3)
    assert after(plant, 5).do_probe == pytest.approx(36.79, abs=0.01)
    assert (plant.ph, plant.dissolved_oxygen) == pytest.approx((7, 100))


def test_foam_reaches_its_probe_and_antifoam_knocks_it_down():
    plant = after(vessel({"initial_biomass": 20, "initial_glucose": 0}), 600)
    assert plant.foam_probe
    plant.antifoam = True
    after(plant, 60).antifoam = False
    assert not after(plant, 300).foam_probe


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"growth_temps": [5, 20, 47]}, "nearer to the highest"),
        ({"reference_temp": 50}, "within growth_temps"),
        ({"growth_ph": [7, 4, 9]}, "must rise"),
        ({"oxidative_yield": 0.9}, "carbon from nothing"),
    ],
)
def test_a_culture_that_cannot_exist_is_refused(params, reason):
    with pytest.raises(ValidationError, match=reason):
        FedBatchParameters(**params)
