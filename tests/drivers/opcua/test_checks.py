"""Addresses, and what is found wrong without a connection."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scanrig.core.schema.devices import DeviceSpec
from scanrig.drivers.opcua.addresses import BrowsePath, NodeName, parse_address, parse_url
from scanrig.drivers.opcua.driver import check
from tests.drivers.opcua.skid import reading, writing

URL = "opc.tcp://127.0.0.1"
PINNED = {"server_certificate": "s", "certificate": "c", "private_key": "k"}
NAMES = st.text("ab/&;%3B=é", min_size=1, max_size=8)
IDENTIFIERS = NAMES | st.integers(1, 2**32 - 1) | st.uuids() | st.binary(min_size=1, max_size=8)


@settings(derandomize=True, deadline=None)
@given(
    st.builds(NodeName, NAMES, IDENTIFIERS)
    | st.builds(BrowsePath, st.lists(NAMES, min_size=1, max_size=3).map(tuple))
)
def test_an_address_reads_back_as_it_was_written(address):
    assert parse_address(str(address)) == address


def test_a_url_gets_the_standard_port():
    assert str(parse_url("opc.tcp://[::1]/UA/Plc")) == "opc.tcp://[::1]:4840/UA/Plc"


@pytest.mark.parametrize(
    ("node", "fix"),
    [
        ("ns=3;s=TT101", 'write "nsu=URI;s=TT101"'),
        ("TT101", "write a node id like"),
        ("nsu=urn:acme;i=TT101", 'a name goes after "s="'),
        ("nsu=urn:acme;g=12", "takes a GUID"),
        ("/", "a browse path is like"),
        ("/Skid//TT101", "a browse path is like"),
        ("/a" * 33, "at most 32 steps"),
        ("s=" + "a" * 5000, "limit of 4096"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_node_gets_its_fix(node, fix):
    tag = reading("x").model_copy(update={"node": node})
    [(key, message)] = check("plc", DeviceSpec(url=URL), {"t": tag})
    assert key == "tags.t.node"
    assert fix in message


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"url": "opc.tcp://plc:http"}, "url"),
        ({"url": "opc.tcp://me:hunter2@plc"}, "url"),
        ({"user": "me", "password_file": "p"}, "server_certificate"),
        ({"certificate": "c", "private_key": "k"}, "server_certificate"),
        ({"server_certificate": "s"}, "certificate"),
        (PINNED | {"user": "me"}, "user"),
        (PINNED | {"password_file": "p"}, "user"),
        (PINNED | {"user": "me", "password_env": "hunter2!"}, "password_env"),
        (PINNED | {"user_certificate": "u"}, "user_private_key"),
    ],
)
def test_half_a_security_setting_is_refused_and_no_secret_repeated(keys, key):
    [problem] = check("plc", DeviceSpec(**{"url": URL} | keys), {})
    assert problem.key == f"devices.plc.{key}"
    assert "hunter2" not in problem.message


def test_two_outputs_may_not_share_a_node_but_an_input_may_read_one_back():
    tags = {"a": writing("X"), "back": reading("X"), "b": writing("X")}
    assert [key for key, _ in check("plc", DeviceSpec(url=URL), tags)] == ["tags.b.node"]
