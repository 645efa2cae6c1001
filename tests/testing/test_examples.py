import pytest

from scanrig.project.examples import examples
from scanrig.testing.files import find
from tests.processes import scanrig
from tests.testing.trials import verdicts


def failed(path, *settings):
    return {name: it for name, it in verdicts(path, *settings).items() if it.status != "passed"}


@pytest.mark.parametrize(
    "path",
    [path for example in examples() for path in find([example])],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_every_example_ships_with_test_files_that_pass(path):
    assert not failed(path)


@pytest.mark.parametrize(
    ("interlock", "file", "expectation"),
    [
        ("no_heat_when_jacket_hot", "test-hot-jacket", "hot_water_is_cut_off"),
        ("no_heat_when_overheated", "test-overheating", "hot_water_stays_off"),
    ],
)
def test_a_copy_of_the_bioreactor_fails_without_an_interlock(
    tmp_path, interlock, file, expectation
):
    scanrig("init", "bioreactor", tmp_path)
    project, path = tmp_path / "bioreactor.toml", tmp_path / "bioreactor" / f"{file}.toml"
    assert not failed(path)
    paragraphs = project.read_text("utf-8").split("\n\n")
    kept = [it for it in paragraphs if not it.startswith(f"[interlocks.{interlock}]")]
    project.write_text("\n\n".join(kept), "utf-8")
    assert expectation in failed(path)


@pytest.mark.parametrize(
    "gain", ["temperature.params.kp=1000", "jacket.params.kp=1000", "jacket.params.kp=0.001"]
)
def test_the_bioreactor_fails_with_an_absurd_gain(gain):
    assert failed(*find(["bioreactor/test-load"]), f"blocks.{gain}")


@pytest.mark.parametrize(
    ("setting", "expectation"),
    [
        ('interlocks.receiver_high.when="false"', "trips_on_high_level"),
        ('interlocks.overload.reset_when="true"', "trip_stands_until_reset"),
        ('interlocks.supply_low.delay="3s"', "trips_on_low_supply"),
        ('blocks.stops.params.expr="alarm_word != 0"', "stop_stops_it"),
        ('blocks.inlet.inputs.open="pump_healthy"', "no_restart_without_start"),
    ],
)
def test_the_skids_acceptance_test_finds_a_flaw_in_its_logic(setting, expectation):
    assert expectation in failed(*find(["transfer-skid/test-acceptance"]), setting)


@pytest.mark.parametrize("scans", [8, 16])
def test_the_skids_acceptance_test_allows_the_time_that_its_clauses_allow(scans):
    assert not failed(*find(["transfer-skid/test-acceptance"]), f"scenario.delay_scans={scans}")


def test_the_skids_own_logic_has_nothing_to_do_with_the_device_of_an_outside_plc(tmp_path):
    (path := tmp_path / "test-idle.toml").write_text(
        'project = "transfer-skid"\nscenario = { duration = 1, events = [] }\n'
        'expect.unasked.never = "device.plc.online"\n'
        'expect.linked.eventually = "device.io.online"\n'
    )
    assert not failed(path)
    said = scanrig("test", path, "--via", "modbus")
    assert "io.offline" in said.stdout
    assert "plc.offline" not in said.stdout and "refused" not in said.stdout + said.stderr
