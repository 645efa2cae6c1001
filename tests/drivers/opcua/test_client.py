"""The driver against a node-opcua server."""

import asyncio
import time
from pathlib import Path

import numpy as np
import pytest

from scanrig.core.values import GOOD, bad, uncertain
from scanrig.drivers.driver import LinkError
from scanrig.drivers.links import Links
from scanrig.drivers.opcua import client, cyclic, session
from tests.drivers.bench import in_a_loop, project_of
from tests.drivers.opcua.skid import connected, read_once, reading, settled, until, writing
from tests.programs import free_port

BOTH_WAYS = pytest.mark.parametrize("subscribe", [None, 0.05], ids=["polled", "subscribed"])


def test_nodes_are_found_by_id_and_by_browse_path(plc):
    tags = {
        "by_id": reading("TT101"),
        "by_path": reading("/Skid/TT101"),
        "from_the_root": reading("/Objects/Skid/TT101"),
        "by_number": reading("nsu=urn:acme;i=4711"),
        "escaped": reading("/Skid/Füll&/stand"),
        "valve": reading("Valve", type="bool"),
        "profile": reading("Profile", length=3),
    }
    found = read_once(plc.url, tags)
    assert {quality for _, quality in found.values()} == {GOOD}
    assert found.pop("profile")[0].tolist() == [1, 2, 3]
    assert found.pop("valve")[0] is False
    assert [value for value, _ in found.values()] == [37.5, 37.5, 37.5, 7, 7]


@BOTH_WAYS
def test_a_wrong_tag_is_bad_with_its_reason_and_spoils_no_other(plc, subscribe):
    wrong = {
        "the server has no node nsu=urn:acme;s=TT999": reading("TT999"),
        'no namespace "urn:acne"; did you mean "urn:acme"?': reading("nsu=urn:acne;s=TT101"),
        '/Skid has no node "TT1O1"; did you mean "TT101"?': reading("/Skid/TT1O1"),
        "/Skid is not a variable": reading("/Skid"),
        "the node holds a String, not a number": reading("Recipe"),
        "the node holds an array of 3; set length = 3": reading("Profile"),
        "the node holds one value, not 2": reading("TT101", length=2),
    }
    found = read_once(plc.url, wrong | {"right": reading("TT101")}, subscribe=subscribe)
    assert found.pop("right") == (37.5, GOOD)
    assert {name: quality for name, (_, quality) in found.items()} == {r: bad(r) for r in wrong}


@BOTH_WAYS
def test_status_codes_become_quality(plc, subscribe):
    expected = {
        "UncertainSensorNotAccurate": uncertain("UncertainSensorNotAccurate"),
        "BadSensorFailure": bad("BadSensorFailure"),
        "GoodLocalOverride": GOOD,
        "UncertainLastUsableValue": bad("UncertainLastUsableValue"),
        "UncertainInitialValue": bad("UncertainInitialValue"),
        "Good": GOOD,
    }

    async def follow():
        async with connected(plc.url, {"t": reading("TT101")}, subscribe=subscribe) as driver:
            await settled(driver)
            for value, (status, quality) in enumerate(expected.items()):
                plc("set", id="TT101", value=value, status=status)
                shown = 0 if quality.level == "bad" else value
                await until(driver.read, {"t": (shown, quality)}.__eq__)

    asyncio.run(follow())


def test_a_write_has_the_type_of_the_node_and_no_timestamp(plc):
    tags = {name: writing(name) for name in ("Heater", "Speed", "Step")}
    tags |= {"Valve": writing("Valve", False), "Profile": writing("Profile", length=3)}
    values = {"Heater": 12.5, "Speed": -2.6, "Step": 4.0, "Valve": True, "Profile": np.ones(3)}

    async def write():
        async with connected(plc.url, tags) as driver:
            return await driver.write(values)

    assert asyncio.run(write()) == {}
    assert [tuple(plc("get", id=name).values()) for name in tags] == [
        (12.5, "Float"),
        (-3, "Int16"),
        (4, "Byte"),
        (True, "Boolean"),
        ([1, 1, 1], "Double"),
    ]


def test_each_failed_write_has_its_reason_and_nothing_wraps(plc):
    values = {"Speed": 40000.0, "TT101": 1.0, "Heater": float("nan"), "Recipe": 1.0, "N1": 5.0}

    async def write():
        async with connected(plc.url, {name: writing(name) for name in values}) as driver:
            return await driver.write(values)

    assert asyncio.run(write()) == {
        "Speed": "clamped to fit the node's type, Int16",
        "TT101": "BadNotWritable",
        "Heater": "not a finite number",
        "Recipe": "nsu=urn:acme;s=Recipe holds no number",
    }
    assert [plc("get", id=name)["value"] for name in ("Speed", "Heater", "N1")] == [32767, 0, 5]


@BOTH_WAYS
@pytest.mark.parametrize("stated", [True, False], ids=["stated", "unstated"])
def test_batches_keep_within_the_limits_of_the_server(plc, subscribe, stated, monkeypatch):
    if not stated:
        monkeypatch.setattr(session, "_LIMITS", dict.fromkeys(session._LIMITS, 2**31))
    tags = {f"in{i}": reading(f"/Bank/N{i}") for i in range(25)}
    tags |= {f"out{i}": writing(f"N{i}") for i in range(25)}
    expected = {f"in{i}": (100.0 + i, GOOD) for i in range(25)}
    refused_before = plc("count")["rejected"]

    async def write_and_read():
        async with connected(plc.url, tags, subscribe=subscribe) as driver:
            assert await driver.write({f"out{i}": 100.0 + i for i in range(25)}) == {}
            await until(driver.read, expected.__eq__)

    asyncio.run(write_and_read())
    assert (plc("count")["rejected"] == refused_before) == stated


def test_a_subscribed_input_is_not_polled(plc, monkeypatch):
    async def follow():
        async with connected(plc.url, {"t": reading("TT101")}, subscribe=0.05) as driver:
            await settled(driver)
            asked, read = set(), cyclic.read
            monkeypatch.setattr(
                cyclic, "read", lambda s, items: asked.update(items) or read(s, items)
            )
            plc("set", id="TT101", value=21)
            await until(driver.read, {"t": (21, GOOD)}.__eq__)
            return asked

    assert asyncio.run(follow()) == {client._STATE}


def test_an_older_report_does_not_make_a_bad_input_good_again(plc):
    async def follow():
        async with connected(plc.url, {"t": reading("TT101")}, subscribe=0.5) as driver:
            await until(lambda: asyncio.sleep(0), lambda _: driver._subscription._first)
            plc("set", id="TT101", value=0, status="BadSensorFailure")
            return [(await driver.read())["t"][1] for _ in range(3)]

    assert asyncio.run(follow()) == [bad("BadSensorFailure")] * 3


def test_a_node_that_the_server_would_sample_too_slowly_is_polled(plc):
    tags = {"slow": reading("Slow"), "t": reading("TT101")}

    async def follow():
        async with connected(plc.url, tags, subscribe=0.05) as driver:
            await settled(driver)
            plc("set", id="Slow", value=2)
            return await driver.read()

    assert asyncio.run(follow())["slow"] == (2, GOOD)


@BOTH_WAYS
def test_a_node_that_comes_and_goes_is_followed_with_its_new_type(plc, subscribe, monkeypatch):
    monkeypatch.setattr(client, "SEARCH_AGAIN_SECONDS", 0.05)
    tags = {"in": reading("Late"), "out": writing("Late")}
    plc("add", id="Late", type="Float", value=1)

    async def follow():
        async with connected(plc.url, tags, subscribe=subscribe) as driver:
            assert await settled(driver) == {"in": (1, GOOD)}
            plc("remove", id="Late")
            await until(driver.read, lambda found: found["in"][1].level == "bad")
            plc("add", id="Late", type="Int16", value=2)
            await until(lambda: driver.write({"out": 3.0}), {}.__eq__)
            await until(driver.read, {"in": (3, GOOD)}.__eq__)

    try:
        asyncio.run(follow())
        assert plc("get", id="Late") == {"value": 3, "type": "Int16"}
    finally:
        plc("remove", id="Late")


def test_there_is_one_session_and_it_is_always_closed(plc):
    async def reconnect():
        async with connected(plc.url, {"t": reading("TT101")}, subscribe=0.05) as driver:
            for _ in range(5):
                await driver.connect()
            during = plc("count")
        await asyncio.sleep(0)
        return during, asyncio.all_tasks()

    during, tasks = asyncio.run(reconnect())
    assert (during["sessions"], during["subscriptions"]) == (1, 1)
    assert plc("count")["sessions"] == 0
    assert len(tasks) == 1


def test_an_absent_server_is_a_link_error_that_names_the_cause():
    with pytest.raises(LinkError, match="no connection: Connection refused"):
        read_once(f"opc.tcp://127.0.0.1:{free_port()}", {})


@BOTH_WAYS
def test_a_node_that_is_replaced_between_two_reads_is_followed(plc, subscribe, monkeypatch):
    monkeypatch.setattr(client, "SEARCH_AGAIN_SECONDS", 0.05)
    plc("add", id="Late", type="Float", value=1)

    async def follow():
        async with connected(plc.url, {"in": reading("Late")}, subscribe=subscribe) as driver:
            await settled(driver)
            plc("remove", id="Late")
            plc("add", id="Late", type="Float", value=2)
            return await until(driver.read, {"in": (2, GOOD)}.__eq__)

    try:
        assert asyncio.run(follow()) == {"in": (2, GOOD)}
    finally:
        plc("remove", id="Late")


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_an_input_recovers_even_if_its_fault_was_the_last_report(plc, status):
    async def follow():
        async with connected(plc.url, {"t": reading("TT101")}, subscribe=0.05) as driver:
            await settled(driver)
            plc("set", id="TT101", value=0, status=status)
            await until(driver.read, {"t": (0, bad(status))}.__eq__)
            plc("stall")
            plc("set", id="TT101", value=21)
            return await driver.read()

    assert asyncio.run(follow()) == {"t": (21, GOOD)}


def test_an_input_that_has_recovered_goes_by_the_reports_again(plc):
    async def follow():
        async with connected(plc.url, {"t": reading("TT101")}, subscribe=0.05) as driver:
            await settled(driver)
            plc("set", id="TT101", value=0, status="BadSensorFailure")
            await until(driver.read, lambda _: not driver._subscription.values)
            plc("set", id="TT101", value=21)
            return await settled(driver)

    assert asyncio.run(follow()) == {"t": (21, GOOD)}


@BOTH_WAYS
@in_a_loop
async def test_a_server_that_is_not_running_is_offline_and_confirms_no_write(plc, subscribe):
    tags = {"temp": reading("TT101"), "heater": writing("Heater", safe=5.0)}
    project = project_of({"plc": {"url": plc.url, "timeout": 30, "subscribe": subscribe}}, tags)
    for state in ("Test", "Suspended", "Failed"):
        plc("state", name="Running")
        links = Links(project, Path(), time.monotonic)
        assert {it.tag: it.value for it in await links.read(0)}["device.plc.online"]
        await links.write({"heater": 40.0})
        plc("state", name=state)
        news = {it.tag: it for it in await links.read(0)}
        assert news["temp"].quality == bad(f"the server's state is {state}, not Running")
        assert not news["device.plc.online"].value
        assert state in (await links.stop(project.safe_outputs()))["plc"]
        # The safe value is sent all the same.
        assert plc("get", id="Heater")["value"] == 5
