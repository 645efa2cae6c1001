"""A control loop on a node-opcua server, behind a proxy that spoils the answers."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from scanrig.core.scan import scan
from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from scanrig.drivers.links import Links
from scanrig.project.loading import load
from tests.drivers.opcua.skid import connected, reading, until
from tests.peers.opcua_proxy import FAULTS, TIMEOUT, Proxy

SAFE = 5.0
PROJECT = f"""
format = 1
name = "skid"
tasks.control.period = "100ms"
devices.plc = {{ url = "opc.tcp://127.0.0.1", timeout = {TIMEOUT}, write = "on_change" }}
tags.temp = {{ input = "plc", node = "nsu=urn:acme;s=TT101" }}
tags.heater = {{ output = "plc", node = "nsu=urn:acme;s=Heater", safe = {SAFE} }}

[blocks.double]
type = "formula"
inputs = {{ x = "temp" }}
outputs = {{ out = "heater" }}
params = {{ expr = "2 * x" }}
"""
BOTH_WAYS = pytest.mark.parametrize("subscribe", [None, 0.05], ids=["polled", "subscribed"])


class Loop:
    """Scans, in lock-step at first, and notes every temperature that came as usable."""

    def __init__(self, project):
        self.believed = []
        self.in_real_time = False
        self._now = 0.0
        self._program = project.new_program()
        self.links = Links(project.spec, project.folder, lambda: self._now)

    async def step(self):
        self._now += 0.1
        news = self.links.take(self._now) if self.in_real_time else await self.links.read(self._now)
        self.believed += [n.value for n in news if n.tag == "temp" and n.quality.level != "bad"]
        outputs = scan(self._program, self._now, ["control"], news).outputs
        if self.in_real_time:
            self.links.send(outputs)
        else:
            await self.links.write(outputs)
        return outputs["heater"]

    async def until_heater_is(self, plc, value):
        await until(self.step, lambda now: now == value == plc("get", id="Heater")["value"])

    async def until_confirmed(self, value):
        """A write that timed out may have arrived, but it has cost the session."""
        await until(self.step, lambda now: now == value and not self.links.delivery(()).shortfalls)


@asynccontextmanager
async def loop_on(url, folder, **keys):
    (folder / "skid.toml").write_text(PROJECT)
    keys = {key: value for key, value in keys.items() if value}
    loop = Loop(load(folder / "skid.toml", [{"devices": {"plc": {"url": url, **keys}}}]))
    try:
        yield loop
    finally:
        await loop.links.stop(None)


@BOTH_WAYS
@pytest.mark.parametrize("fault", FAULTS)
def test_a_spoilt_answer_is_never_believed_and_control_resumes(plc, tmp_path, fault, subscribe):
    async def ride_out():
        async with (
            Proxy(plc.port) as proxy,
            loop_on(proxy.url, tmp_path, subscribe=subscribe) as loop,
        ):
            await loop.until_heater_is(plc, 75)
            proxy.fault, loop.believed = fault, []
            plc("set", id="TT101", value=20)
            assert [await loop.step(), await loop.step()] == [SAFE, SAFE]
            assert loop.believed == []
            plc("set", id="TT101", value=30)
            proxy.fault = None
            await loop.until_heater_is(plc, 60)
            assert set(loop.believed) == {30}

    asyncio.run(ride_out())


@BOTH_WAYS
def test_a_delay_within_the_timeout_does_no_harm(plc, tmp_path, subscribe):
    async def ride_out():
        async with (
            Proxy(plc.port) as proxy,
            loop_on(proxy.url, tmp_path, subscribe=subscribe, timeout=30) as loop,
        ):
            proxy.fault = "delay"
            assert [await loop.step() for _ in range(3)] == [75] * 3

    asyncio.run(ride_out())


@BOTH_WAYS
def test_in_real_time_an_outage_makes_the_output_safe_and_then_writes_it_again(
    plc, tmp_path, subscribe
):
    async def ride_out():
        async with (
            Proxy(plc.port) as proxy,
            loop_on(proxy.url, tmp_path, subscribe=subscribe) as loop,
        ):
            proxy.fault, loop.in_real_time = "silence", True
            await loop.links.start()
            assert await loop.step() == SAFE
            for _ in range(2):
                proxy.fault = None
                await loop.until_heater_is(plc, 75)
                proxy.fault = "silence"
                await until(loop.step, lambda heater: heater == SAFE)
                plc("set", id="Heater", value=0)

    asyncio.run(ride_out())


def test_a_flapping_link_does_not_use_up_the_sessions_of_the_server(plc):
    async def flap():
        async with (
            Proxy(plc.port) as proxy,
            connected(proxy.url, {"t": reading("TT101")}) as driver,
        ):
            for _ in range(5):
                proxy.fault = "reset"
                for step in (driver.read, driver.connect):
                    with pytest.raises(LinkError):
                        await step()
                proxy.fault = None
                await driver.connect()
                assert await driver.read() == {"t": (37.5, GOOD)}
            return plc("count")["sessions"]

    assert asyncio.run(flap()) == 1


def test_a_subscription_that_falls_silent_is_noticed_though_reads_are_answered(plc, tmp_path):
    async def stall():
        async with loop_on(plc.url, tmp_path, subscribe=0.05) as loop:
            await loop.until_confirmed(75)
            plc("stall")
            await until(loop.step, lambda heater: heater == SAFE)
            plc("set", id="TT101", value=30)
            await loop.until_heater_is(plc, 60)

    asyncio.run(stall())


def test_a_reboot_with_reordered_namespaces_reaches_no_other_node(plc, tmp_path):
    async def reboot():
        async with (
            loop_on(plc.url, tmp_path) as polled,
            loop_on(plc.url, tmp_path, subscribe=0.05) as subscribed,
        ):
            for loop in (polled, subscribed):
                await loop.until_confirmed(75)
            await asyncio.to_thread(plc.boot, reordered=True)
            for loop in (polled, subscribed):
                # The heater is written on change, and the reboot has cleared it.
                plc("set", id="Heater", value=0)
                assert await loop.step() == SAFE
                await loop.until_heater_is(plc, 75)
                assert set(loop.believed) == {37.5}

    asyncio.run(reboot())
    assert plc("get", id="decoy") == {"value": -1}
