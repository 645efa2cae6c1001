"""Integers, states, push buttons and constants, on every way into a running station."""

import json
import re
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.sync import Client as OpcUaClient
from playwright.sync_api import expect
from pymodbus.client import ModbusTcpClient

from scanrig.records.history import History
from tests.processes import scanrig
from tests.programs import wait_until
from tests.station.web.stations import station

FILLER = Path(__file__).parents[1] / "filler" / "filler.toml"


@pytest.fixture(scope="module")
def filler(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with station("demo", FILLER, "--state", folder, "--speed", 5) as it:
        it.folder = folder
        it.cli = lambda do, *more: scanrig(do, FILLER, *more, "--state", folder).stdout
        it.urls = json.loads(it.cli("status", "--json"))["urls"]
        yield it


def modbus_at(url):
    return ModbusTcpClient("127.0.0.1", port=int(url.rpartition(":")[2]), timeout=30)


def test_people_get_names_and_the_history_gets_indexes(filler):
    assert filler.cli("set", "stage", "filling") == "stage: idle → filling\n"
    assert filler.cli("get", "stage") == "filling\n"
    assert filler.cli("get", "port") == "1\n"
    tag = {"value": 1, "state": "filling", "quality": "good", "reason": ""}
    assert filler.read("tags/stage") == tag
    assert filler.command("force", name="drive", value="fault")["after"] == "fault"
    lines = filler.cli("status")
    assert re.search(r"Forces\n +drive +fault", lines)
    assert re.search(r"route +fill\b", lines)
    filler.command("unforce")
    assert filler.put("/api/tags/port", json={"value": 2.5}).status_code == 422
    changes = [
        (it["before"], it["after"]) for it in filler.read("audit") if it["outcome"] == "done"
    ]
    assert ("idle", "filling") in changes
    wait_until(lambda: list(History(filler.folder).rows(["stage"]))[-1][1] == 1)


def test_a_modbus_master_writes_an_index_and_presses_a_button(filler):
    presses = filler.value("presses")
    with modbus_at(next(url for url in filler.urls if url.startswith("modbus"))) as master:
        assert not master.write_register(0, 2).isError()
        assert master.read_holding_registers(0).registers == [2]
        assert master.write_register(0, 3).exception_code == 3
        fraction = master.convert_to_registers(2.5, master.DATATYPE.FLOAT32)
        assert master.write_registers(1, fraction).exception_code == 3
        assert not any(master.write_coil(0, down).isError() for down in (True, False))
    assert filler.read("tags/stage")["state"] == "full"
    wait_until(lambda: filler.value("presses") == presses + 1 and not filler.value("go"))


def test_an_opc_ua_client_finds_the_names_beside_the_index(filler):
    url = next(url for url in filler.urls if url.startswith("opc"))
    # By default the client gives up on a server that takes a second over its health check.
    with OpcUaClient(url, 30, watchdog_intervall=30) as client:
        stage = client.get_node("ns=2;s=stage")
        names = stage.get_child("0:EnumStrings").read_value()
        assert [name.Text for name in names] == ["idle", "filling", "full"]
        stage.write_value(ua.DataValue(ua.Variant(0, ua.VariantType.UInt16)))
        with pytest.raises(ua.UaStatusCodeError):
            stage.write_value(ua.DataValue(ua.Variant(3, ua.VariantType.UInt16)))
    assert filler.read("tags/stage")["state"] == "idle"


def test_the_plants_server_refuses_a_position_that_the_valve_does_not_have(filler):
    url = re.search(r"plant answers at (modbus://[\d.:]+)", filler.process.output)[1]
    with modbus_at(url) as outsider:
        assert outsider.read_input_registers(2).registers == [1]
        assert outsider.write_register(2, 3).exception_code == 3
        assert not outsider.write_register(2, 0).isError()


def test_a_page_has_a_choice_a_button_and_a_fixed_setpoint(filler, visit):
    page = visit(filler.url)
    plate = page.get_by_role("complementary", name="Faceplate")

    page.get_by_role("button", name="Level loop").click()
    expect(plate.locator(".sp")).to_contain_text("40.0")
    expect(plate).to_contain_text("Fixed at 40 in the project file")
    plate.get_by_text("Other inputs").click()
    expect(plate.locator(".constant")).to_have_text("feedforwardconstant5")

    page.goto(f"{filler.url}/#/tags")
    page.get_by_role("button", name="stage", exact=True).click()
    plate.get_by_role("group", name="stage").get_by_role("button", name="filling").click()
    expect(page.locator("[data-tag=route]")).to_have_text("fill")

    page.get_by_role("button", name="medium", exact=True).click()
    plate.get_by_role("combobox", name="medium").select_option("caustic wash")
    assert filler.value("medium") == 0
    plate.get_by_role("button", name="Set", exact=True).click()
    expect(plate.locator("[data-tag=medium]")).to_have_text("caustic wash")

    presses = int(filler.value("presses"))
    page.get_by_role("button", name="go", exact=True).click()
    plate.get_by_role("button", name="Press").click()
    expect(page.locator("[data-tag=presses]")).to_have_text(str(presses + 1))

    page.goto(f"{filler.url}/#/trends?tag=stage&tag=level")
    expect(page.locator(".legend").first).to_contain_text("filling")
