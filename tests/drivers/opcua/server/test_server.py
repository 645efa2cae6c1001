"""The server, as asyncua's client, our driver and a node-opcua client see it."""

import asyncio
import socket
import struct

import numpy as np
import psutil
import pytest
from asyncua import ua
from cryptography import x509

from scanrig.core.errors import InputError, NotPermitted, RunError
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, bad, uncertain
from scanrig.drivers.driver import LinkError
from scanrig.drivers.opcua.certificates import ensure_identity
from scanrig.drivers.opcua.server.server import OpcUaServer
from scanrig.drivers.server import Client, ServedDevice
from tests.drivers.opcua.server.plant import METER, SKID, Plant, item, stock_client
from tests.drivers.opcua.skid import connected, settled, until
from tests.peers.node_opcua import run_client

Type = ua.VariantType


@pytest.fixture(scope="module")
def open_plant():
    with Plant() as plant:
        plant.unpublished = plant.read()
        yield plant


@pytest.fixture
def plant(open_plant):
    return open_plant.reset()


def test_a_tag_is_bad_until_it_is_published(plant):
    assert {q for _, q in plant.unpublished.values()} == {bad("BadWaitingForInitialData")}


def test_the_driver_reads_raw_values_at_each_kind_of_address(plant):
    found = plant.read()
    assert {quality for _, quality in found.values()} == {GOOD}
    assert found.pop("profile")[0].tolist() == [0, 1, 2]
    assert [value for value, _ in found.values()] == [37.5, True, 0.1, 420, 0.0625]


@pytest.mark.parametrize(
    ("name", "published", "read"),
    [
        ("temp", (1.0, uncertain("saturated")), (1.0, uncertain("Uncertain"))),
        ("temp", (1.0, bad("a broken wire")), (0.0, bad("Bad"))),
        ("temp", (1.0, bad("BadSensorFailure")), (0.0, bad("BadSensorFailure"))),
        ("temp", (1.0, bad("BadNodeIdUnknown")), (0.0, bad("Bad"))),
        ("temp", (1.0, bad("BadNodeIdInvalid")), (0.0, bad("Bad"))),
        ("temp", (1.0, bad("Good")), (0.0, bad("Bad"))),
        ("temp", (float("nan"), GOOD), (0.0, bad("BadOutOfRange"))),
        ("temp", (np.float64(2), GOOD), (2.0, GOOD)),
        ("temp", (3, GOOD), (3.0, GOOD)),
        ("temp.forced", (np.False_, GOOD), (False, GOOD)),
        ("level", (1e9, GOOD), (32767, uncertain("UncertainEngineeringUnitsExceeded"))),
    ],
)
def test_quality_travels_as_status_and_no_value_is_dropped(plant, name, published, read):
    plant.run(plant.server.publish({name: published, "not_served": published}))
    assert plant.read()[name] == read


def test_a_write_arrives_whole_in_engineering_units_and_reads_back(plant):
    async def write():
        async with connected(plant.url, SKID) as driver:
            values = {"heater": 0.1, "speed": 500.0, "moves": np.ones(2), "valve": True}
            return await driver.write(values), (await driver.read())["readback"]

    assert plant.run(write()) == ({}, (np.float32(0.1), GOOD))
    [(values, client)] = plant.written
    assert values.pop("moves").tolist() == [1, 1]
    # As a float32, 0.1 lies above the range that ends at 0.1.
    assert (values, client) == ({"heater": 0.1, "speed": 15, "valve": True}, Client("127.0.0.1"))


def test_each_wrong_write_is_refused_alone(plant):
    text = ua.LocalizedText("x"), Type.LocalizedText
    refused = [
        (item("heater", float("nan"), Type.Float), "BadOutOfRange"),
        (item("heater", 0.11, Type.Float), "BadOutOfRange"),
        (item("speed", -1, Type.Int16), "BadOutOfRange"),
        (item("moves", [0.0, 2.0], Type.Double), "BadOutOfRange"),
        (item("moves", [0.0, float("inf")], Type.Double), "BadOutOfRange"),
        (item("heater", [0.0], Type.Float), "BadTypeMismatch"),
        (item("heater", "0", Type.String), "BadTypeMismatch"),
        (item("heater", None, Type.Null), "BadTypeMismatch"),
        (item("moves", [0.0], Type.Double), "BadTypeMismatch"),
        (item("moves", [0.0, 0.0], Type.Double, IndexRange="0:1"), "BadWriteNotSupported"),
        (item("heater", 0.0, Type.Float, ua.StatusCodes.Bad), "BadWriteNotSupported"),
        (item("temp", 1.0, Type.Float), "BadNotWritable"),
        (item("heater", *text, attribute=ua.AttributeIds.DisplayName), "BadNotWritable"),
        (item(ua.NodeId(ua.ObjectIds.Server_NamespaceArray), [""], Type.String), "BadNotWritable"),
        (item("nothing", 1.0, Type.Float), "BadNodeIdUnknown"),
    ]
    statuses = plant.write(*(each for each, _ in refused), item("valve", True, Type.Boolean))
    assert statuses == [*(status for _, status in refused), "Good"]
    assert [values for values, _ in plant.written] == [{"valve": True}]


@pytest.mark.parametrize(
    ("refusal", "status"),
    [
        (NotPermitted("viewers may not"), "BadUserAccessDenied"),
        (InputError("the block is in auto"), "BadInvalidState"),
        (RunError("control is down"), "BadNoCommunication"),
        (KeyError("a fault"), "BadInternalError"),
    ],
)
def test_a_write_that_the_owner_refuses_changes_nothing(plant, refusal, status):
    plant.refusal = refusal
    assert plant.write(item("heater", 0.0, Type.Float)) == [status]
    assert plant.read()["readback"] == (0.0625, GOOD)


def test_there_is_no_administrator(plant):
    async def log_in():
        async with stock_client(plant.url, "admin", "anything"):
            pass

    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        plant.run(log_in())


def test_a_part_of_a_vector_can_be_read(plant):
    async def read():
        async with stock_client(plant.url) as client:
            node = ua.NodeId(7, await client.get_namespace_index("urn:acme"))
            parts = [ua.ReadValueId(node, 13, part) for part in ("1:2", "2", "5", "x")]
            return await client.uaclient.read(ua.ReadParameters(NodesToRead=parts))

    found = [data.Value.Value or data.StatusCode.name for data in plant.run(read())]
    assert found == [[1, 2], [2], "BadIndexRangeNoData", "BadIndexRangeInvalid"]


@pytest.mark.parametrize("subscribe", [None, 0.02])
def test_an_offline_device_fails_and_the_other_goes_on(plant, subscribe):
    async def level_of(driver):
        try:
            return (await driver.read())["temp"][1].level
        except LinkError:
            return "bad"

    async def go_offline():
        async with (
            connected(plant.url, SKID, subscribe=subscribe) as skid,
            connected(plant.url, METER) as meter,
        ):
            await settled(skid)
            plant.server.set_online("skid", False)
            await until(lambda: level_of(skid), "bad".__eq__)
            assert await meter.read() == {"flow": (2, GOOD)}
            for step in (skid.write({"valve": True}), skid.connect()):
                with pytest.raises(LinkError, match="BadNoCommunication"):
                    await step
            plant.server.set_online("skid", True)
            await skid.connect()
            assert (await skid.read())["temp"] == (37.5, GOOD)

    plant.run(go_offline())
    assert plant.written == []


def test_lock_step_reads_each_value_with_the_loop_paused_in_between(plant):
    connection = connected(plant.url, SKID)
    driver = plant.run(connection.__aenter__())
    for step in range(20):
        plant.run(plant.server.publish({"loop.pid.sp": (step / 3, GOOD)}))
        assert plant.run(driver.read())["loop.pid.sp"] == (step / 3, GOOD)
        assert plant.run(driver.write({"valve": step % 2 == 1})) == {}
    plant.server.set_online("skid", False)
    with pytest.raises(LinkError):
        plant.run(driver.read())
    plant.server.set_online("skid", True)
    assert plant.run(driver.read())["temp"] == (37.5, GOOD)
    assert driver._session._client.session_timeout == 600_000
    plant.run(connection.__aexit__(None, None, None))
    assert [values["valve"] for values, _ in plant.written] == [False, True] * 10


def test_a_node_opcua_client_browses_it_with_units_and_ranges(plant, tmp_path):
    writes = [["/skid/speed", "Int16", 1000], ["/skid/temp", "Float", 1]]
    job = {"url": plant.url, "writes": writes, "analog": "/skid/temp"}
    seen = plant.run(asyncio.to_thread(run_client, tmp_path, **job))
    nodes, analog = seen["nodes"], seen["analog"]
    assert nodes["/skid/temp"] == {
        "id": "ns=2;s=temp",
        "value": 37.5,
        "type": "Float",
        "status": "Good",
        "definition": "AnalogItemType",
    }
    assert analog["engineeringUnitsRange"] == {"low": 0, "high": 150}
    assert analog["engineeringUnits"]["displayName"]["text"] == "°C"
    assert analog["engineeringUnits"]["unitId"] == seen["celsius"]["unitId"]
    paths = (
        "/skid/temp/forced",
        "/skid/loop/pid/sp",
        "/Tank/Level",
        "/skid/profile",
        "/meter/flow",
    )
    assert [nodes[path]["value"] for path in paths] == [True, 0.1, 420, [0, 1, 2], 2]
    assert (seen["writes"], seen["reported"]) == (["Good", "BadNotWritable"], 37.5)
    assert [values for values, _ in plant.written] == [{"speed": 20}]


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"opc.tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(RunError, match=f"cannot listen on {url}: Address already in use"):
            asyncio.run(OpcUaServer(url, {}).start())


def test_a_wrong_url_or_node_is_bad_input():
    with pytest.raises(InputError, match="expected a URL"):
        OpcUaServer("opc.tcp://:4840", {})
    device = ServedDevice({"t": TagSpec(node="ns=2;s=t")}, frozenset(), None)
    with pytest.raises(InputError, match=r"tags\.t\.node"):
        OpcUaServer("opc.tcp://127.0.0.1:0", {"skid": device})


def test_a_monitored_index_range_reports_its_elements_and_only_their_changes(plant):
    ranges = ["1:2", "0", "7", "x"]
    reports = {index_range: [] for index_range in ranges}

    def note(result):
        for notification in result.NotificationMessage.NotificationData:
            for it in notification.MonitoredItems:
                seen = it.Value.Value.Value or it.Value.StatusCode.name
                reports[ranges[it.ClientHandle]].append(seen)

    async def watch():
        async with stock_client(plant.url) as client:
            profile = ua.NodeId(7, await client.get_namespace_index("urn:acme"))
            asked = ua.CreateSubscriptionParameters(20, 1000, 10, PublishingEnabled=True)
            made = await client.uaclient.create_subscription(asked, note)
            items = [
                ua.MonitoredItemCreateRequest(
                    ua.ReadValueId(profile, ua.AttributeIds.Value, index_range),
                    ua.MonitoringMode.Reporting,
                    ua.MonitoringParameters(ClientHandle=handle, QueueSize=9),
                )
                for handle, index_range in enumerate(ranges)
            ]
            results = await client.uaclient.create_monitored_items(
                ua.CreateMonitoredItemsParameters(made.SubscriptionId, ItemsToCreate=items)
            )
            await plant.server.publish({"profile": (np.array([0.0, 1, 5]), GOOD)})
            await until(lambda: asyncio.sleep(0), lambda _: len(reports["1:2"]) == 2)
            return [result.StatusCode.name for result in results]

    assert plant.run(watch()) == ["Good"] * 3 + ["BadIndexRangeInvalid"]
    assert reports == {"1:2": [[1, 2], [1, 5]], "0": [[0]], "7": ["BadIndexRangeNoData"], "x": []}


@pytest.mark.parametrize(
    ("asked", "granted"),
    [
        ((0, 0, 0), (20, 500, 1)),
        ((-1, 600, 10), (20, 600, 10)),
        ((float("nan"), 600, 10), (20, 600, 10)),
        ((1000, 5, 20), (1000, 60, 20)),
        ((float("inf"), 1, 2**32 - 1), (3_600_000, 15000, 5000)),
        ((500, 100, 10), (500, 100, 10)),
    ],
    ids=str,
)
def test_the_interval_lifetime_and_keep_alive_of_a_subscription_are_revised(plant, asked, granted):
    async def subscribe():
        async with connected(plant.url, {}) as driver:
            request = ua.CreateSubscriptionRequest()
            request.Parameters = ua.CreateSubscriptionParameters(*asked)
            return (await driver._session.call(request, ua.CreateSubscriptionResponse)).Parameters

    it = plant.run(subscribe())
    revised = it.RevisedPublishingInterval, it.RevisedLifetimeCount, it.RevisedMaxKeepAliveCount
    assert revised == granted


def test_the_server_states_each_buffer_for_its_own_direction(plant):
    async def greet():
        url = plant.url.encode()
        reader, writer = await asyncio.open_connection("127.0.0.1", int(url.split(b":")[-1]))
        receive, send = 8192, 16384
        hello = struct.pack("<7I", 32 + len(url), 0, receive, send, 0, 0, len(url))
        writer.write(b"HELF" + hello + url)
        acknowledge = await reader.readexactly(28)
        writer.close()
        return struct.unpack_from("<2I", acknowledge, 12)

    assert plant.run(greet()) == (16384, 8192)


@pytest.mark.parametrize("host", ["0.0.0.0", "::"])
def test_a_certificate_for_every_address_names_the_machines_own(tmp_path, host):
    certificate = ensure_identity(tmp_path, "server", host).certificate
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    named = set(map(str, names.get_values_for_type(x509.IPAddress)))
    up = [it for name, it in psutil.net_if_addrs().items() if psutil.net_if_stats()[name].isup]
    assert host not in named
    assert named >= {it.address for each in up for it in each if it.family == socket.AF_INET}
