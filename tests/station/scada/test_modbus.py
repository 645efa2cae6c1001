"""The controller's Modbus server, as mbpoll sees it."""

import asyncio
import math
import socket
import struct
from urllib.parse import urlsplit

import pytest

from scanrig.core.commands import Force, Run, Set
from scanrig.core.errors import InputError
from scanrig.core.values import bad
from scanrig.messaging import mirror as mirror_module
from scanrig.station.scada import outlet
from tests.peers.libmodbus import mbpoll
from tests.station.scada.hosting import MODBUS, Host, until

GOOD, FORCED, UNCERTAIN, BAD = 192, 216, 64, 0
NO_CODE = 65535
LOCAL = ("modbus", "operator", "modbus 127.0.0.1")


@pytest.fixture
def host(tmp_path):
    with Host(tmp_path, MODBUS) as host:
        yield host


def poll(host, table, address, *values, **options):
    return host.call(mbpoll, host.url, table, address, *values, **options)


def write_feed_from(source, url):
    """The exception code, or None. mbpoll cannot choose its own address."""
    parts = urlsplit(url)
    with socket.create_connection((parts.hostname, parts.port), 30, (source, 0)) as link:
        link.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 6, 2, 123))
        reply = link.recv(64)
    return reply[8] if reply[7] & 0x80 else None


def test_tags_modes_and_alarms_lie_at_their_registers(host):
    assert poll(host, "3:float", 0) == [25]
    assert poll(host, 3, 2, count=3) == [GOOD, round(10 * host.mirror.read("heater")[0]), GOOD]
    assert poll(host, 3, 10, count=3) == [2, 1, 0]
    assert poll(host, 1, 0, count=2) == [0, 0]
    host.scan(Set(name="temperature.mode", value="manual"), Run(do="stop"), temp=95.0)
    assert poll(host, 3, 10, count=3) == [1, 0, 1]
    assert poll(host, 1, 0, count=2) == [1, 1]


def test_a_write_is_an_order_for_the_number_that_was_typed(host):
    poll(host, "4:float", 0, 37.2)
    poll(host, 4, 2, 3)
    poll(host, 0, 0, 1)
    poll(host, 4, 10, 4, 5)
    written = [("setpoint", 37.2), ("feed", 0.3), ("stir", True), ("recipe", [4, 5])]
    assert host.orders == [(*pair, *LOCAL) for pair in written]
    assert poll(host, "4:float", 0) == [37.2]


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (("4:float", 0, 40.1), "Illegal data value"),
        (("4:float", 0, "nan"), "Illegal data value"),
        ((4, 2, 501), "Illegal data value"),
        ((4, 3, NO_CODE), "Illegal data value"),
        ((4, 1, 0), "Illegal data address"),
        ((4, 5, 0), "Illegal data address"),
    ],
    ids=["out of range", "NaN", "scaled out of range", "no value", "half a float", "no tag"],
)
def test_a_wrong_write_orders_nothing(host, request_, answer):
    with pytest.raises(OSError, match=answer):
        poll(host, *request_)
    assert host.orders == []


def test_a_tag_that_is_not_writable_is_read_only_in_a_holding_register(tmp_path):
    registers = {"heater": "holding:20", "temperature": {"mode": "holding:22"}}
    with Host(tmp_path, MODBUS, {"scada": {"modbus": {"registers": registers}}}) as host:
        host.scan(Set(name="temperature.mode", value="manual"))
        for request in (("4:float", 20, 50), (4, 22, 1)):
            with pytest.raises(OSError, match="Illegal data address"):
                poll(host, *request)


def test_the_client_hears_that_an_order_was_refused_or_lost(host):
    host.refusals["setpoint"] = InputError("not now")
    with pytest.raises(OSError, match="Illegal data value"):
        poll(host, "4:float", 0, 30)
    assert poll(host, "4:float", 0) == [37]
    host.go_down()
    with pytest.raises(OSError, match="server failure"):
        poll(host, 4, 2, 1)


def test_a_forced_tag_reads_as_its_force_after_a_write(host):
    host.scan(Force(name="setpoint", value=25))
    poll(host, "4:float", 0, 30)
    assert poll(host, "4:float", 0) + poll(host, 3, 20) == [25, FORCED]


def test_a_bad_or_doubtful_value_never_reads_as_good(host):
    host.scan(temp=151.0)
    assert poll(host, "3:float", 0) + poll(host, 3, 2) == [151, UNCERTAIN]
    host.scan(temp=0.0, quality=bad("no link"), online=False)
    assert math.isnan(poll(host, "3:float", 0)[0])
    assert poll(host, 3, 2, count=3) == [BAD, 0, UNCERTAIN]


def test_a_value_beyond_its_register_is_bad_and_not_the_limit(host):
    host.scan(Set(name="recipe", value=[1, 40000]))
    assert poll(host, 3, 21) == [BAD]
    with pytest.raises(OSError, match="server failure"):
        poll(host, 4, 10, count=2)


def assert_all_is_bad(host):
    assert poll(host, 3, 10, count=3) == [0, NO_CODE, NO_CODE]
    assert math.isnan(poll(host, "4:float", 0)[0])
    assert poll(host, 4, 2) + poll(host, 3, 20) == [NO_CODE, BAD]
    for table, address in ((1, 0), (0, 0), (3, 3)):
        with pytest.raises(OSError, match="server failure"):
            poll(host, table, address)


def test_all_is_bad_while_control_is_down(host):
    host.go_down()
    assert_all_is_bad(host)
    host.scan()
    assert poll(host, 3, 10, count=3) == [2, 1, 0]


def test_all_turns_bad_when_the_news_just_stops(host, monkeypatch):
    assert poll(host, 3, 10) == [2]

    async def down():
        return await asyncio.to_thread(mbpoll, host.url, 3, 10) == [0]

    with monkeypatch.context() as patch:
        patch.setattr(mirror_module, "SILENCE", 0.0)
        host.run(until(down))
        assert_all_is_bad(host)


def test_a_fault_in_the_station_takes_the_values_away(host, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(outlet, "read_all", None)
        host.scan()
        with pytest.raises(OSError, match="failed to respond"):
            poll(host, "3:float", 0)
    host.scan()
    assert poll(host, "3:float", 0) == [25]


def test_a_new_tag_moves_no_register_and_interrupts_nothing(host):
    host.scan(Set(name="temperature.mode", value="manual"))
    before = poll(host, 3, 0, count=22)
    host.reload({"tags": {"aaa": {"initial": 1.0}}})
    assert not host.service.outdated()
    assert poll(host, 3, 0, count=22) == before
    host.scan(Set(name="temperature.mode", value="manual"), temp=25.0)
    assert poll(host, "3:float", 0) + poll(host, 3, 10, count=3) == [25, 2, 0, 0]


def test_a_changed_map_is_bad_until_it_is_served_and_scanned(host):
    host.reload({"tags": {"setpoint": {"range": [20, 45]}}})
    assert host.service.outdated()
    assert_all_is_bad(host)
    host.run(host.service.stop())
    host.start()
    assert_all_is_bad(host)
    host.scan()
    poll(host, "4:float", 0, 44)
    assert (host.orders, host.service.outdated()) == ([("setpoint", 44, *LOCAL)], False)


def test_only_listed_clients_may_write(tmp_path):
    writers = {"scada": {"modbus": {"writers": ["127.0.0.2", "127.0.0.8/30"]}}}
    with Host(tmp_path, MODBUS, writers) as host:
        answers = [host.call(write_feed_from, f"127.0.0.{n}", host.url) for n in (1, 2, 9, 12)]
        assert answers == [1, None, None, 1]
        assert [order[-1] for order in host.orders] == ["modbus 127.0.0.2", "modbus 127.0.0.9"]
        assert poll(host, 4, 2) == [123]


def test_the_byte_order_and_unit_are_the_projects(tmp_path):
    with Host(tmp_path, MODBUS, {"scada": {"modbus": {"order": "CDAB", "unit_id": 7}}}) as host:
        assert poll(host, 3, 0, count=3, unit=7) == [0, 0x41C8, GOOD]
