"""What is left of each example for the station, with an outside controller in control."""

import pickle

import pytest

from scanrig import load
from scanrig.project.examples import examples
from scanrig.project.outside import OutsideView
from scanrig.project.scada import check_scada


@pytest.mark.parametrize("name", examples())
def test_pages_and_mimics_name_only_what_the_station_has(name):
    view = pickle.loads(pickle.dumps(OutsideView(load(name))))
    tags = view.layout.tags
    assert not (view.layout.blocks or view.spec.interlocks)
    assert {it for it, tag in view.whole.spec.tags.items() if tag.device} <= tags.keys()
    for mimic in view.mimics().values():
        assert not [it for it in mimic.bindings if "block" in it]
        assert {it["tag"] for it in mimic.bindings if "tag" in it} <= tags.keys()
    for page in view.pages():
        lists = [*(page.trend or ()), *(names for _, names in page.groups or ())]
        assert {it.partition("[")[0] for names in lists for it in names} <= tags.keys()


def test_a_setpoint_that_the_plc_serves_keeps_its_alarms_and_its_place_on_the_mimic():
    more = {
        "devices": {"plc": {"url": "modbus://127.0.0.1:5021", "plant_connects": True}},
        "tags": {"setpoint": {"inside": "plc", "register": "40001", "type": "float32"}},
        "alarms": {
            "blind": {"when": "jacket_setpoint > 41"},
            "blind_too": {"when": "alarm.blind"},
            "seen": {"when": "alarm.too_warm and device.reactor.online"},
        },
        "scada": {
            "modbus": {"registers": {"core_temp": "30001", "temperature.mode": "30003"}},
        },
    }
    view = OutsideView(load("bioreactor", [more]))
    assert list(view.spec.alarms) == ["too_warm", "too_cold", "seen"]
    assert "plc" in view.spec.linked_devices(), "its loss would raise no alarm"
    assert "setpoint" in [it.get("tag") for it in view.mimics()["reactor"].bindings]
    assert list(view.spec.scada.modbus.registers) == ["core_temp"]
    assert not list(check_scada(view.layout))
