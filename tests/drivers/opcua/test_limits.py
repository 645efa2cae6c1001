"""The driver against a node-opcua server that is small, full, or has a wrong clock."""

import asyncio
import struct
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from scanrig.drivers.opcua import client, session
from scanrig.drivers.opcua.keys import OpcUaDevice
from tests.drivers.bench import Loop, in_a_loop, project_of
from tests.drivers.bench import until as holds
from tests.drivers.opcua.skid import connected, node, reading, settled, until
from tests.peers.opcua_proxy import Proxy

TEMP = {"t": reading("TT101")}
MANY = {f"t{i}": reading(f"N{i % 25}") for i in range(1000)}
MANY_VALUES = {f"t{i}": (i % 25, GOOD) for i in range(1000)}
SMALL = {"maxMessageSize": 16384, "receiveBufferSize": 8192, "sendBufferSize": 8192}


@pytest.mark.parametrize(
    ("transport", "subscribe"),
    [
        (SMALL, None),
        (SMALL, 0.2),
        ({"receiveBufferSize": 8192, "maxChunkCount": 2}, None),
        ({"receiveBufferSize": 8192}, None),
        ({"sendBufferSize": 8192}, None),
    ],
    ids=["size", "size-subscribed", "chunks", "receive-buffer", "send-buffer"],
)
@in_a_loop
async def test_the_limits_of_the_acknowledge_are_kept_from_the_first_try(plc, transport, subscribe):
    plc("quirks", batch=1000, transport=transport)
    tags = dict(list(MANY.items())[: 400 if subscribe else None])
    async with connected(plc.url, tags, subscribe=subscribe, timeout=10) as driver:
        assert await settled(driver) == {name: MANY_VALUES[name] for name in tags}


@in_a_loop
async def test_a_batch_stays_halved_when_a_server_hangs_up_over_a_limit_that_it_hid(plc):
    plc("quirks", batch=1000, transport=SMALL)

    def hide_the_limit(frame):
        return frame[:20] + bytes(8) if frame.startswith(b"ACK") else frame

    async with Proxy(plc.port) as proxy:
        proxy.rewrite = hide_the_limit
        driver = client.OpcUaClient(OpcUaDevice(url=proxy.url, timeout=10), MANY, Path())
        with pytest.raises(LinkError):
            await driver.connect()
        await driver.connect()
        assert await driver.read() == MANY_VALUES
        await driver.close()


@in_a_loop
async def test_a_report_may_cross_a_renewal_though_the_servers_clock_is_two_hours_behind(plc):
    renewals = []

    def turn_the_clock_back(frame):
        if not frame.startswith(b"OPN"):
            return frame
        # The answer ends with the token's CreatedAt, its lifetime and an empty nonce.
        (created,) = struct.unpack("<q", frame[-16:-8])
        assert abs(created / 1e7 - 11_644_473_600 - time.time()) < 600
        # The report of this change leaves before the server has seen the new token in use.
        renewals.append(plc("set", id="TT101", value=len(renewals) + 1))
        return frame[:-16] + struct.pack("<q", created - 2 * 3600 * 10**7) + frame[-8:]

    async with Proxy(plc.port) as proxy:
        proxy.rewrite = turn_the_clock_back
        async with connected(proxy.url, TEMP, subscribe=0.05) as driver:
            await settled(driver)
            proxy.lag = 0.25
            for count in (2, 3, 4):
                driver._session._renew_at = 0
                await until(driver.read, {"t": (count, GOOD)}.__eq__)
            proxy.lag = 0


@in_a_loop
async def test_inputs_are_polled_until_the_server_has_room_for_a_subscription(plc, monkeypatch):
    monkeypatch.setattr(client, "SUBSCRIBE_AGAIN_SECONDS", 0.05, raising=False)
    plc("quirks", subscriptions=0)
    async with connected(plc.url, TEMP, subscribe=0.05) as driver:
        plc("set", id="TT101", value=21)
        assert await driver.read() == {"t": (21, GOOD)}
        assert plc("count")["subscriptions"] == 0
        plc("quirks")
        assert await settled(driver) == {"t": (21, GOOD)}
        assert plc("count")["subscriptions"] == 1


@in_a_loop
async def test_a_node_that_is_found_late_or_again_is_subscribed_to_once(plc, monkeypatch):
    monkeypatch.setattr(client, "SEARCH_AGAIN_SECONDS", 0.05)

    def is_reported(found):
        return found == {"in": (value, GOOD)} and getattr(driver._subscription, "values", None)

    async with connected(plc.url, {"in": reading("Late")}, subscribe=0.05) as driver:
        for value in (1, 2, 3):
            plc("add", id="Late", type="Float", value=value)
            try:
                await until(driver.read, is_reported, 20)
                assert plc("count")["items"] == 1
            finally:
                plc("remove", id="Late")


async def cut(proxy, driver):
    proxy.fault = "reset"
    for step in (driver.read, driver.connect):
        with pytest.raises(LinkError):
            await step()
    proxy.fault = None


@in_a_loop
async def test_ten_link_cuts_leave_one_session_on_a_server_that_counts_its_tokens(plc, monkeypatch):
    # On a busy machine, an answer may be older than the slack when it is read.
    monkeypatch.setattr(session, "CLOCK_SLACK", 30, raising=False)
    plc("quirks", counted=True)
    async with Proxy(plc.port) as proxy, connected(proxy.url, TEMP) as driver:
        for _ in range(10):
            await cut(proxy, driver)
            await driver.connect()
        assert await driver.read() == {"t": (37.5, GOOD)}
        assert plc("count")["sessions"] == 1


@in_a_loop
async def test_a_counted_token_that_went_to_another_client_in_a_reboot_is_left_alone(plc):
    plc("quirks", counted=True)
    async with Proxy(plc.port) as proxy, connected(proxy.url, TEMP) as driver:
        await cut(proxy, driver)
        await asyncio.to_thread(plc.boot)
        async with connected(plc.url, TEMP) as other:
            token = other._session._client.uaclient.session.authentication_token
            assert [old.token for old in driver._session._abandoned] == [token]
            await driver.connect()
            assert await other.read() == await driver.read() == {"t": (37.5, GOOD)}


def test_a_reboot_is_noticed_though_the_server_states_the_same_start_each_time():
    start = datetime(1970, 1, 1, tzinfo=UTC)
    assert session._Boot(start, 100.9).is_same_as(session._Boot(start, 100.0))
    assert not session._Boot(start, 160.0).is_same_as(session._Boot(start, 100.0))


@in_a_loop
async def test_a_cut_link_leaves_outputs_unconfirmed_until_they_are_written_anew(plc):
    tags = {
        "heater": {"output": "plc", "node": node("Heater"), "safe": 0},
        "speed": {"output": "plc", "node": node("Speed"), "safe": 0, "write": "on_change"},
    }

    def on_the_device():
        return {name: plc("get", id=name.title())["value"] for name in tags}

    def failed():
        shortfalls = loop.links.delivery(()).shortfalls
        return {name for name, it in shortfalls.items() if not it.pending}

    async with Proxy(plc.port) as proxy:
        project = project_of({"plc": {"url": proxy.url, "timeout": 30}}, tags, period=0.05)
        async with Loop(project) as loop:
            loop.overrides = running = {"heater": 100.0, "speed": 30.0}
            await holds(lambda: loop.links.delivery(()).confirmed == running)
            proxy.fault, loop.overrides = "reset", running | {"heater": 0.0}
            await holds(lambda: failed() == tags.keys() and not loop.health("online", "plc"))
            assert loop.links.delivery(()).confirmed == on_the_device() == running
            plc("set", id="Speed", value=0)
            proxy.fault = None
            await holds(lambda: not loop.links.delivery(tags).shortfalls)
            assert loop.links.delivery(()).confirmed == on_the_device() == loop.overrides
