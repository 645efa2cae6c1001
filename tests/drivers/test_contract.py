"""What every shipped driver promises, each against its own server."""

import pytest

from scanrig import check_driver, load
from tests.drivers.bench import PATIENT, actuator, sensor

TAGS = {
    "temp": sensor("30001"),
    "level": sensor("30003", "int16", scale=0.5, range=[-10, 10]),
    "profile": sensor("30004", "float64", length=3),
    "running": sensor("10001", "bool"),
    "heater": actuator("40001", range=[0, 100]),
    "speed": actuator("40003", "int16"),
    "flows": actuator("40004", length=2),
    "pump": actuator("00001", "bool"),
}
CLAUSES = ["reads", "bad_values", "writes", "clamping", "refusals", "offline", "lost_link"]


@pytest.mark.parametrize(
    "url", ["modbus://skid.invalid", "modbus+rtu:///no/such/port", "opc.tcp://skid.invalid"]
)
def test_a_driver_keeps_the_contract(url, tmp_path):
    path = tmp_path / "skid.toml"
    path.write_text('format = 1\nname = "skid"\ntasks.control.period = 1')
    project = load(path, [{"devices": {"skid": {"url": url, "timeout": PATIENT}}, "tags": TAGS}])
    assert check_driver(project, "skid") == CLAUSES
