import pytest

from scanrig.drivers.checks import half_blind_loops
from scanrig.project.devices import check_devices
from tests.drivers.bench import actuator, project_of, sensor

URL = "modbus://127.0.0.1:5020"
SIEMENS = {"raw_range": [0, 27648], "range": [0, 150], "ne43": True}


def only_problem(tags, devices=None, **keys):
    [problem] = check_devices(project_of({"skid": {"url": URL} | keys} | (devices or {}), tags))
    return f"{problem.key}: {problem.message}"


@pytest.mark.parametrize(
    ("tag", "message"),
    [
        (sensor("40000"), 'register: references count from 1; the first is "40001"'),
        (sensor("100"), 'register: "100" is no register'),
        (sensor("holdng:1"), 'did you mean "holding"'),
        (sensor("465536"), "runs past the end"),
        (sensor("40001.16", "bool"), "bits 0"),
        (sensor("00001"), 'type: "00001" is a single bit'),
        (sensor("40001", None), "type: is missing"),
        (sensor("30002"), 'overlaps "first", which takes 30001 to 30002'),
        (actuator("30011"), "read-only input table"),
        (actuator("40001", "int16", safe=5000, scale=0.1), "safe: is 50000 on the device"),
        (sensor("40001", "int16", invalid=[0x8000]), "the same bits read as -32768"),
        (sensor("40001", ne43=True), "add raw_range"),
        (sensor("40001", scale=0), "must not be 0"),
        (actuator("40001", deadband=1), 'write = "on_change"'),
    ],
)
def test_a_wrong_tag_is_named_with_its_fix(tag, message):
    problem = only_problem({"first": sensor("30001"), "wrong": tag})
    assert problem.startswith("tags.wrong.")
    assert message in problem


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "192.168.1.20"}, "url: expected a URL"),
        ({"url": "modbus://host:99999"}, "url: the port"),
        ({"url": "modbus://[::1"}, "url: "),
        ({"url": "modbus+rtu://dev/ttyUSB0"}, "three slashes"),
        ({"url": "modbus+rtu:///dev/ttyUSB0?bauds=1"}, 'did you mean "baud"'),
        ({"url": "modbus+rtu://COM3", "unit_id": 0}, "broadcast"),
        ({"write_functions": "single"}, 'cannot write "heater" in one piece'),
        ({"max_registers": 1}, "raise the device's max_registers"),
        ({"heartbeat": "heatr"}, 'did you mean "heater"'),
        ({"watchdog": "1ms"}, "would trip between scans"),
        ({"devices": {"twin": {"url": URL}}}, "its own unit_id"),
    ],
)
def test_a_wrong_device_is_named_with_its_fix(keys, message):
    assert message in only_problem({"heater": actuator("40001")}, **keys)


def test_a_card_that_cannot_show_a_high_failure_is_a_warning():
    tags = {
        "whole": sensor("30001", "int16", **SIEMENS),
        "half": sensor("30002", "int16", **SIEMENS | {"raw_range": [6554, 32767]}),
    }
    project = project_of({"skid": {"url": URL}}, tags)
    assert not list(check_devices(project))
    assert [key for key, _ in half_blind_loops(project)] == ["tags.half.ne43"]
