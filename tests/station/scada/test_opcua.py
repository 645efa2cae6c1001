"""The controller's OPC UA server, as node-opcua and a stock asyncua client see it."""

import asyncio
import shutil
import socket

import pytest
from asyncua import ua

from scanrig.core.commands import Acknowledge, Force, Set
from scanrig.core.errors import InputError, RunError
from scanrig.core.values import GOOD, bad
from scanrig.drivers.driver import LinkError
from scanrig.drivers.opcua.certificates import ensure_identity
from scanrig.messaging.messages import Actor
from scanrig.records.users import FILE, Users
from tests.drivers.opcua.server.plant import item, stock_client
from tests.drivers.opcua.skid import connected
from tests.peers.node_opcua import PASSWORD, run_client
from tests.station.scada.hosting import OPCUA, Host, until

ADMIN = Actor("root", "engineer", "cli")
SECURE = {"scada": {"opcua": {"secure": True}}}
DOUBLE = ua.VariantType.Double


@pytest.fixture(scope="module")
def open_host(tmp_path_factory):
    with Host(tmp_path_factory.mktemp("state"), OPCUA) as host:
        yield host


@pytest.fixture
def host(open_host):
    (open_host.folder / FILE).unlink(missing_ok=True)
    return open_host.reset()


def node(name):
    return ua.NodeId(name, 2)


def read(host, *names):
    async def read():
        async with stock_client(host.url) as client:
            return await client.read_attributes([client.get_node(node(name)) for name in names])

    return [(data.Value.Value, data.StatusCode.name) for data in host.run(read())]


async def send(client, *items):
    return [code.name for code in await client.uaclient.write(ua.WriteParameters(list(items)))]


def write(host, *items, user=None, password=PASSWORD):
    async def write():
        async with stock_client(host.url, user, password) as client:
            return await send(client, *items)

    return host.run(write())


def test_node_opcua_browses_reads_writes_and_subscribes(host, tmp_path):
    host.scan(temp=70.0)
    writes = [
        ["/tank/setpoint", "Double", 30.5],
        ["/tank/stir", "Boolean", True],
        ["/tank/setpoint", "Double", 41],
        ["/tank/heater", "Double", 5],
        ["/tank/temperature/mode", "UInt16", 0],
    ]
    seen = host.call(run_client, tmp_path, url=host.url, writes=writes, analog="/tank/temp")
    assert seen["writes"] == ["Good", "Good", "BadOutOfRange", "BadNotWritable", "BadNotWritable"]
    who = "anonymous", "operator", "opcua 127.0.0.1"
    assert host.orders == [("setpoint", 30.5, *who), ("stir", True, *who)]
    values = {path.removeprefix("/tank/"): found["value"] for path, found in seen["nodes"].items()}
    expected = {"temp": 70, "recipe": [1, 1], "temperature/mode": 1, "system/control": 2}
    expected |= {"alarm/too_warm": True, "alarm/too_warm/state": 1, "interlock/overheated": False}
    assert {path: values[path] for path in expected} == expected
    assert {found["status"] for found in seen["nodes"].values()} == {"Good"}
    assert seen["nodes"]["/tank/temperature/mode"]["definition"] == "MultiStateDiscreteType"
    # The device holds tenths in an int16. The SCADA gets degrees.
    assert seen["analog"]["engineeringUnitsRange"] == {"low": 0, "high": 150}
    assert (seen["nodes"]["/tank/temp"]["type"], seen["reported"]) == ("Double", 70)


def test_a_code_comes_with_its_words(host):
    async def word(name):
        async with stock_client(host.url) as client:
            variable = client.get_node(node(name))
            words = await (await variable.get_child("0:EnumStrings")).read_value()
            return words[await variable.read_value()].Text

    host.scan(temp=70.0)
    host.scan(Acknowledge(), Set(name="temperature.mode", value="manual"))
    names = "alarm.too_warm.state", "temperature.mode", "system.control"
    assert [host.run(word(name)) for name in names] == ["acknowledged", "manual", "running"]


def test_the_status_tells_how_far_to_trust_a_value(host):
    host.scan(Force(name="feed", value=3), temp=151.0)
    assert read(host, "temp", "feed") == [(151, "Uncertain"), (3, "GoodLocalOverride")]
    host.scan(temp=0.0, quality=bad("no link"), online=False)
    assert read(host, "temp", "heater") == [(None, "Bad"), (0, "Uncertain")]
    host.go_down()
    names = "setpoint", "temperature.mode", "alarm.too_warm", "alarm.too_warm.state"
    assert read(host, *names) == [(None, "BadNoCommunication")] * 4
    assert read(host, "system.control") == [(0, "Good")]
    assert write(host, item("setpoint", 30.0, DOUBLE)) == ["BadNoCommunication"]


def test_each_item_of_a_write_gets_its_own_result(host):
    host.refusals["feed"] = InputError("not now")
    items = item("feed", 1.0, DOUBLE), item("setpoint", 21.0, DOUBLE)
    assert write(host, *items) == ["BadInvalidState", "Good"]
    assert read(host, "feed", "setpoint") == [(0, "Good"), (21, "Good")]


def test_a_forced_tag_reads_as_its_force_after_a_write(host):
    host.scan(Force(name="setpoint", value=25))
    assert write(host, item("setpoint", 30.0, DOUBLE)) == ["Good"]
    assert read(host, "setpoint") == [(25, "GoodLocalOverride")]


def test_a_deadband_hides_neither_a_slow_drift_nor_a_bad_status(host):
    reports = []

    class Handler:
        def datachange_notification(self, _node, value, data):
            reports.append((value, data.monitored_item.Value.StatusCode.name))

    async def reported():
        return reports[-1:] == [(27, "Good")]

    async def watch():
        async with stock_client(host.url) as client:
            subscription = await client.create_subscription(20, Handler())
            await subscription.deadband_monitor(client.get_node(node("temp")), 1.0, queuesize=20)
            steps = [(25.5, GOOD), (26.0, GOOD), (26.5, GOOD), (0.0, bad("")), (27.0, GOOD)]
            for temp, quality in steps:
                host.scan(temp=temp, quality=quality)
                await asyncio.sleep(0.01)
            await until(reported)

    host.run(watch())
    assert reports == [(25, "Good"), (26.5, "Good"), (None, "Bad"), (27, "Good")]


def test_once_there_are_users_a_write_needs_an_operator(host):
    for name, role in (("olga", "operator"), ("vera", "viewer")):
        Users(host.folder).add(name, role, PASSWORD, ADMIN)
    change = item("setpoint", 30.0, DOUBLE)
    results = [write(host, change, user=user) for user in (None, "vera", "olga")]
    assert results == [["BadUserAccessDenied"], ["BadUserAccessDenied"], ["Good"]]
    assert host.orders == [("setpoint", 30, "olga", "operator", "opcua 127.0.0.1")]
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        write(host, change, user="olga", password="not the one")


def test_a_session_ends_when_its_user_gets_a_new_password(host):
    users = Users(host.folder)
    users.add("olga", "operator", PASSWORD, ADMIN)

    async def outstay():
        async def ended():
            try:
                await client.get_node(node("temp")).read_value()
            except ua.uaerrors.BadSessionNotActivated:
                return True

        async with stock_client(host.url, "olga", PASSWORD) as client:
            users.set_password("olga", "another one", ADMIN)
            with pytest.raises(ua.UaStatusCodeError, match=r"AccessDenied|NotActivated"):
                await send(client, item("setpoint", 30.0, DOUBLE))
            await until(ended)

    host.run(outstay())
    assert host.orders == []


def test_only_a_change_of_what_it_serves_restarts_it(host):
    host.reload({"blocks": {"temperature": {"params": {"kp": 3.0}}}})
    assert not host.service.outdated()
    assert read(host, "temp") == [(25, "Good")]
    host.reload({"tags": {"temp": {"unit": "K"}}})
    assert host.service.outdated()
    assert read(host, "temp") == [(None, "BadNoCommunication")]


def test_a_reload_that_adds_a_tag_and_an_alarm_keeps_the_clients(tmp_path):
    reports = []
    more = {"tags": {"new": {"initial": 1.0, "writable": True}}}
    more["alarms"] = {"much": {"when": "new > 5"}}

    class Handler:
        def datachange_notification(self, _node, value, _data):
            reports.append(value)

    async def reported():
        return reports[-1:] == [26]

    async def stay():
        async with stock_client(host.url) as client:
            subscription = await client.create_subscription(20, Handler())
            await subscription.subscribe_data_change(client.get_node(node("temp")), queuesize=9)
            host.reload(more)
            assert not host.service.outdated()
            host.scan(temp=26.0)
            await until(reported)
            assert await send(client, item("new", 7.0, DOUBLE)) == ["Good"]
            paths = ["2:tank", "2:new"], ["2:tank", "2:alarm", "2:much", "2:state"]
            return [await (await client.nodes.objects.get_child(it)).read_value() for it in paths]

    with Host(tmp_path, OPCUA) as host:
        assert host.run(stay()) == [7, 1]
        assert reports == [25, 26]
        host.reload()
        assert host.service.outdated()


def test_a_secure_server_takes_only_an_encrypted_login(tmp_path):
    state = tmp_path / "state"
    state.mkdir()
    with pytest.raises(InputError, match="scanrig users add"), Host(state, OPCUA, SECURE):
        pass
    Users(state).add("olga", "operator", PASSWORD, ADMIN)
    with Host(state, OPCUA, SECURE) as host:
        ensure_identity(tmp_path, "client")
        shutil.copy(tmp_path / "client.der", state / "opcua" / "trusted")
        keys = {"certificate": "client.der", "private_key": "client.key"}
        keys["server_certificate"] = "state/opcua/server.der"

        async def connect(**keys):
            async with connected(host.url, {}, tmp_path, **keys):
                pass

        for given, why in (({}, "needs encryption"), (keys, "check the user")):
            with pytest.raises(LinkError, match=why):
                host.run(connect(**given))
        job = {"url": host.url, "user": "olga", "password": PASSWORD, "analog": "/tank/temp"}
        job |= {"trusted": str(state / "opcua" / "trusted" / "node.pem")}
        seen = host.call(run_client, tmp_path, writes=[["/tank/feed", "Double", 2]], **job)
        assert seen["writes"] == ["Good"]
        assert host.orders == [("feed", 2, "olga", "operator", "opcua 127.0.0.1")]


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        with (
            pytest.raises(RunError, match=f"{listen}: Address already in use"),
            Host(tmp_path, {"scada": {"opcua": {"listen": listen}}}),
        ):
            pass


def test_scaled_tags_are_served_in_engineering_units_with_their_units_and_ranges(tmp_path):
    wire = {"input": "skid", "type": "uint16"}
    tags = {
        "level": {"register": "30011", "raw_range": [4000, 20000], "range": [0, 2.5], "unit": "m"},
        "cold": {
            "register": "30012",
            "scale": 0.5,
            "offset": -80,
            "range": [-80, 20],
            "unit": "°C",
        },
    }

    async def properties(name):
        async with stock_client(host.url) as client:
            found = await client.get_node(node(name)).get_properties()
            span, unit = [await it.read_value() for it in found]
            return span.Low, span.High, unit.DisplayName.Text

    with Host(tmp_path, OPCUA, {"tags": {k: wire | it for k, it in tags.items()}}) as host:
        host.scan(Force(name="level", value=1.25), Force(name="cold", value=-20.25))
        assert [value for value, _ in read(host, "level", "cold")] == [1.25, -20.25]
        assert [host.run(properties(name)) for name in tags] == [(0, 2.5, "m"), (-80, 20, "°C")]
