"""The `[scada]` table."""

import subprocess
import sys

import pytest

from scanrig.core.errors import InputError
from scanrig.project.loading import load
from tests.station.scada.hosting import MODBUS, TANK, Host

ANY = {"registers": {"temp": "30001"}}


def scada(**tables):
    return load(TANK, [{"scada": tables}]).spec.scada


def test_nothing_is_served_unless_asked_for(tmp_path):
    with Host(tmp_path) as host:
        assert (host.urls, host.service.outdated()) == ([], False)
        host.reload(MODBUS)
        assert host.service.outdated()


def test_the_service_imports_no_bus_library():
    code = "import sys, scanrig.station.scada.service; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"asyncua", "pymodbus"}.isdisjoint(modules)


def test_both_servers_are_on_loopback_by_default():
    spec = scada(opcua={}, modbus=ANY)
    assert (spec.opcua.listen, spec.modbus.listen) == ("127.0.0.1:4850", "127.0.0.1:5502")


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.9", "[::1]", "localhost"])
def test_loopback_needs_no_login_and_takes_writes(host):
    spec = scada(opcua={"listen": f"{host}:1"}, modbus=ANY | {"listen": f"{host}:2"})
    assert (spec.needs_users, spec.modbus.lets_write("127.0.0.1")) == (False, True)


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "gateway", "localhost.example"])
def test_any_other_address_needs_a_login_and_a_list_of_writers(host):
    listen = {"listen": f"{host}:1"}
    assert scada(opcua=listen).needs_users
    with pytest.raises(InputError, match="needs encryption and a login"):
        scada(opcua=listen | {"secure": False})
    clients = "127.0.0.1", "192.0.2.7", "2001:db8::1", "unknown"
    assert not any(map(scada(modbus=ANY | listen).modbus.lets_write, clients))
    listed = scada(modbus=ANY | listen | {"writers": ["192.0.2.7"]}).modbus
    assert [client for client in clients if listed.lets_write(client)] == ["192.0.2.7"]


def test_an_empty_list_of_writers_holds_on_loopback_too():
    assert not scada(modbus=ANY | {"writers": []}).modbus.lets_write("127.0.0.1")


@pytest.mark.parametrize(
    "listen", ["502", ":502", "a", "a:70000", "opc.tcp://a:1", "a@127.0.0.1:1", "a..b:1", "[::1:1"]
)
def test_listen_is_an_address_and_a_port(listen):
    with pytest.raises(InputError, match=r"scada\.opcua\.listen: write it as ADDRESS:PORT"):
        scada(opcua={"listen": listen})


@pytest.mark.parametrize("writer", ["scada-pc", "192.0.2.7/24", "*"])
def test_a_writer_is_an_address_or_a_network(writer):
    with pytest.raises(InputError, match=r"writers\[0\]: expected an IP address"):
        scada(modbus=ANY | {"writers": [writer]})


def tenths(**keys):
    return {"temp": {"register": "30001", "type": "int16", "scale": 0.1} | keys}


@pytest.mark.parametrize(
    ("registers", "message"),
    [
        ({}, 'registers: is missing; list what to serve, like temp = "40001"'),
        ({"tmp": "30001"}, 'registers.tmp: no tag, mode or alarm "tmp"; did you mean "temp"?'),
        ({"temp": "3001"}, 'registers.temp: "3001" is no register'),
        ({"temp": "10001"}, 'registers.temp: "10001" is a single bit; use a register'),
        ({"temp": "input:65535"}, "registers.temp: the value runs past the end"),
        ({"temp": "30001", "feed": 30002}, 'registers.feed: overlaps "temp", which takes 30001 to'),
        ({"stir": {"register": "40001", "type": "int16"}}, "registers.stir: is a bool"),
        ({"temp": {"registr": "30001"}}, 'did you mean "register"?'),
        (tenths(quality="30001"), 'registers.temp.quality: overlaps "temp"'),
        (tenths(quality="10001"), 'registers.temp.quality: "10001" is a single bit'),
        (tenths(type="bool"), "registers.temp.type: it is a number"),
        (tenths(scale=0.001), "registers.temp.type: int16 cannot hold its range, 0 to 150000"),
        (tenths(invalid=[65535]), "registers.temp.invalid: int16 cannot hold 65535"),
        (tenths(invalid=[0]), "registers.temp.invalid: 0 lies within its range"),
    ],
)
def test_a_wrong_register_map_is_refused_with_its_key(registers, message):
    with pytest.raises(InputError) as refusal:
        scada(modbus={"registers": registers})
    assert message in str(refusal.value)
