"""The habits of cheap gateways and devices, judged by what reaches the units behind them.

These habits are matters of timing, so most of the tests run in virtual time.
"""

import asyncio
import socket
import struct
from contextlib import suppress
from itertools import product
from pathlib import Path
from time import monotonic

import pytest

from scanrig.drivers import GOOD, LinkError
from scanrig.drivers.links import Links
from scanrig.project.devices import check_devices
from tests.drivers.bench import (
    PATIENT,
    Loop,
    actuator,
    connected,
    in_a_loop,
    project_of,
    sensor,
    until,
)
from tests.drivers.virtual_time import in_virtual_time
from tests.peers.faulty_modbus import FaultyDevice
from tests.processes import running

HEATING, SAFE = (74,), (5,)
WAYS_TO_WAIT = [
    {"meanwhile": meanwhile, "reports": reports, "waits": waits}
    for meanwhile, reports, waits in product(("queues", "busy", "drops"), (True, False), (1.5, 2.9))
]
SAFE_WITHIN = {1: 13, 2: 19}
"""The seconds that docs/modbus.md promises, by the number of dead units."""
TWO_HEATERS = """
format = 1
name = "two"
tasks.control.period = "250ms"
runtime.watchdog = "30s"
devices.v1 = {{ url = "{url}", unit_id = 1 }}
devices.v2 = {{ url = "{url}", unit_id = 2 }}
tags.one = {{ output = "v1", register = "40001", type = "uint16", initial = 74, safe = 5 }}
tags.two = {{ output = "v2", register = "40001", type = "uint16", initial = 74, safe = 5 }}
"""


class Gateway(FaultyDevice):
    """Units that read 37, behind a gateway with one serial line."""

    def __init__(self, rtu=False, **habits):
        super().__init__(rtu)
        self.second_client = "refused"
        """Or it "replaces" the first."""
        self.idle_limit = self.deaf_for = self.byte_time = None
        self.answers_once = self.resets = False
        self.dead, self.waits = set(), 1.5
        self.reports = True
        """After waiting for a dead unit, it answers with exception 11."""
        self.meanwhile = "queues"
        """Or it "drops" the requests that come while it waits, or says that it is "busy"."""
        vars(self).update(habits)
        self.dead_asked, self.gaps = 0, []
        self._free_at = self._replied = 0.0
        self._queue = asyncio.Lock()
        for number in range(1, 5):
            self.units[number].put("input", 0, ">H", 37)

    def written(self, number):
        return [request.values for request in self.units[number].asked(6)]

    async def _serve(self, reader, writer):
        self.accepted += 1
        others = [it for it in self.connections.values() if not it.is_closing()]
        if others and self.second_client == "refused":
            writer.close()
            return
        for other in others:
            other.close()
        self.connections[asyncio.current_task()] = writer
        opened = monotonic()
        with suppress(OSError, asyncio.IncompleteReadError):
            while not writer.is_closing():
                request = await asyncio.wait_for(self._receive(reader), self.idle_limit)
                if monotonic() >= opened + (self.deaf_for or 0):
                    async with self._queue:
                        await self._forward(writer, *request)
                if self.answers_once:
                    break
        if self.resets and not writer.is_closing():
            linger = struct.pack("ii", 1, 0)
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.close()
        del self.connections[asyncio.current_task()]

    async def _forward(self, writer, transaction, number, pdu):
        def refuse(code):
            if not writer.is_closing():
                writer.write(transaction + b"\0\0\0\3" + bytes([number, pdu[0] | 0x80, code]))

        if (left := self._free_at - monotonic()) > 0:
            if self.meanwhile != "queues":
                return refuse(6) if self.meanwhile == "busy" else None
            await asyncio.sleep(left)
        if number in self.dead:
            self.dead_asked += 1
            self._free_at = monotonic() + self.waits
            if self.reports:
                asyncio.get_running_loop().call_later(self.waits, refuse, 11)
            return None
        if self.byte_time:
            self.gaps.append(monotonic() - self._replied)
            await asyncio.sleep((8 + 5 + 2 * pdu[4]) * self.byte_time)
        self._replied = monotonic()
        return await self._answer(writer, transaction, number, pdu)


def vessels(gateway, count, output=(), period=0.05, **keys):
    """Each unit's heater is twice its temperature, and 5 when safe."""
    devices, tags, blocks = {}, {}, {}
    for n in range(1, count + 1):
        devices[f"v{n}"] = {"url": gateway.url, "unit_id": n} | keys
        tags[f"temp{n}"] = sensor("input:0", "uint16", f"v{n}")
        tags[f"level{n}"] = sensor("input:500", "uint16", f"v{n}")
        tags[f"heater{n}"] = actuator("holding:0", "uint16", f"v{n}", safe=5, **dict(output))
        ports = {"inputs": {"x": f"temp{n}"}, "outputs": {"out": f"heater{n}"}}
        blocks[f"double{n}"] = {"type": "formula", "params": {"expr": "2 * x"}} | ports
    return project_of(devices, tags, period, blocks=blocks)


@pytest.mark.parametrize("second_client", ["refused", "replaces"])
@in_a_loop
async def test_four_units_are_controlled_and_made_safe_over_one_connection(second_client):
    async with Gateway(second_client=second_client) as gateway:
        project, numbers = vessels(gateway, 4, timeout=PATIENT), range(1, 5)
        async with Loop(project) as loop:
            await until(lambda: all(len(gateway.written(n)) > 4 for n in numbers))
            assert {it for n in numbers for it in gateway.written(n)} == {HEATING}
        assert (loop.not_made_safe, gateway.accepted) == ({}, 1)
        assert [gateway.written(n)[-1] for n in numbers] == [SAFE] * 4
        # The supervisor and `scanrig safe` come with links of their own.
        await until(lambda: not gateway.connections)
        for n in numbers:
            gateway.units[n].requests.clear()
        assert await Links(project, Path(), monotonic).stop(project.safe_outputs()) == {}
        assert ([gateway.written(n) for n in numbers], gateway.accepted) == ([[SAFE]] * 4, 2)


@in_a_loop
async def test_a_unit_may_have_a_connection_of_its_own():
    async with (
        FaultyDevice() as it,
        connected(it.url, {}),
        connected(it.url, {}, unit_id=2, own_connection=True),
    ):
        await until(lambda: it.accepted == 2)


def assert_made_safe(gateway, sound, since, case):
    writes = gateway.units[sound].asked(6)
    assert writes, case
    assert writes[-1].values == SAFE, case
    took = next(it.time for it in writes if it.values == SAFE) - since
    assert 0 <= took <= SAFE_WITHIN[len(gateway.dead)], case


@pytest.mark.parametrize("event", ["end", "reload", "trip"])
@pytest.mark.parametrize(("sound", "dead"), [(1, {2}), (2, {1}), (3, {1, 2})], ids=str)
@in_virtual_time
async def test_a_sound_unit_goes_safe_while_its_gateway_waits_for_dead_ones(event, sound, dead):
    # At the first request nobody knows yet that a unit is dead. By the third it is offline.
    moments = [(1, 0.1), (1, 1.8), (2, 0.9), (3, 0.1)]
    for habits, (asked, later) in product(WAYS_TO_WAIT, moments):
        case = habits, asked, later
        async with Gateway(**habits) as gateway:
            project = vessels(gateway, len(dead) + 1, period=0.25)
            async with Loop(project) as loop:
                # Stale inputs must not be what takes the heater safe.
                loop.overrides = dict.fromkeys(project.safe_outputs(), 74.0)
                await loop.pass_scans(2)
                gateway.dead = dead
                await until(lambda it=gateway, asked=asked: it.dead_asked >= asked)
                await asyncio.sleep(later)
                since = monotonic()
                if event == "reload":
                    await loop.links.reconfigure(project_of({}, {}))
                if event == "trip":
                    loop.overrides = project.safe_outputs()
                    await until(lambda it=gateway: it.written(sound)[-1] == SAFE)
            assert_made_safe(gateway, sound, since, case)
            if event == "end":
                assert loop.not_made_safe.keys() == {f"v{n}" for n in dead}, case


@pytest.mark.parametrize(("sound", "dead"), [(1, {2}), (2, {1}), (3, {1, 2})], ids=str)
@in_virtual_time
async def test_the_supervisor_reaches_a_sound_unit_though_control_left_the_gateway_waiting(
    sound, dead
):
    for habits in WAYS_TO_WAIT:
        async with Gateway(dead=dead, **habits) as gateway:
            keys = {"unit_id": min(dead), "timeout": 0.1, "own_connection": True}
            async with connected(gateway.url, {}, **keys) as killed_control:
                with pytest.raises(LinkError, match="no answer"):
                    await killed_control.read()
            project, since = vessels(gateway, len(dead) + 1), monotonic()
            not_safe = await Links(project, Path(), monotonic).stop(project.safe_outputs())
            assert_made_safe(gateway, sound, since, habits)
            assert not_safe.keys() == {f"v{n}" for n in dead}, habits


@in_a_loop
async def test_a_real_run_ends_safe_behind_a_gateway_that_drops_requests_and_reports_nothing(
    tmp_path,
):
    async with Gateway(meanwhile="drops", reports=False) as gateway:
        (tmp_path / "two.toml").write_text(TWO_HEATERS.format(url=gateway.url))
        with running("run", tmp_path / "two.toml") as run:
            await until(lambda: gateway.written(1) and gateway.written(2), 120)
            gateway.dead = {2}
            await until(lambda: gateway.dead_asked)
            await asyncio.to_thread(run.end)
            assert (gateway.written(1)[0], gateway.written(1)[-1]) == (HEATING, SAFE)
            assert SAFE not in gateway.written(2)
            assert "The outputs are safe" not in run.output


@in_virtual_time
async def test_with_every_unit_dead_the_last_writes_end_before_systemd_would_kill_them():
    for habits in WAYS_TO_WAIT:
        async with Gateway(dead=set(range(1, 9)), **habits) as gateway:
            project, since = vessels(gateway, 8), monotonic()
            not_safe = await Links(project, Path(), monotonic).stop(project.safe_outputs())
            assert len(not_safe) == 8, habits
            assert monotonic() - since < 25, habits


@in_virtual_time
async def test_a_dead_unit_that_the_gateway_waits_for_leaves_its_neighbour_in_control():
    async def run(timeout=1, **habits):
        async with Gateway(**habits) as gateway:
            project = vessels(gateway, 2, timeout=timeout)
            async with Loop(project) as loop:
                await until(lambda: gateway.written(1) and gateway.written(2))
                gateway.dead = {2}
                await until(lambda: gateway.dead_asked >= 3)
                assert set(gateway.written(1)) == {HEATING}, habits
                assert (loop.health("errors", "v1"), loop.health("online", "v2")) == (0, False)
            assert (loop.not_made_safe.keys(), gateway.written(1)[-1]) == ({"v2"}, SAFE)

    others = [run(meanwhile="busy"), run(meanwhile="drops"), run(reports=False), run(timeout=2)]
    await asyncio.gather(run(), *others)


@in_virtual_time
async def test_dead_units_do_not_keep_the_safe_value_from_the_next(monkeypatch):
    monkeypatch.setattr("scanrig.drivers.links._SPARE_FINAL_TIME", 0)
    monkeypatch.setattr("scanrig.drivers.links._SHARED_FINAL_TIME", 0)
    async with Gateway(dead={1, 2, 3}, waits=0.7) as gateway:
        project = vessels(gateway, 4, timeout=0.5)
        not_safe = await Links(project, Path(), monotonic).stop(project.safe_outputs())
        assert (not_safe.keys(), gateway.written(4)) == ({"v1", "v2", "v3"}, [SAFE])


@pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])
@pytest.mark.parametrize(
    "habits",
    [{"idle_limit": 0.25}, {"idle_limit": 0.25, "resets": True}, {"answers_once": True}],
    ids=["idle", "idle-reset", "once"],
)
@in_virtual_time
async def test_a_closed_connection_is_no_outage_and_wears_no_eeprom_but_a_restart_shows(
    habits, rtu
):
    async with Gateway(rtu, **habits) as device:
        unit, poll = device.units[1], 0.5 if device.idle_limit else 0.05
        project = vessels(device, 1, {"write": "on_change"}, timeout=PATIENT, poll=poll)
        async with Loop(project) as loop:
            await until(lambda: len(unit.asked(4)) >= 7 and device.accepted >= 3)
            assert (device.written(1), loop.health("errors", "v1")) == ([HEATING], 0)
            unit.put("holding", 0, ">H", 0)
            await until(lambda: unit.get(0, ">H") == 74)
            assert device.written(1) == [HEATING] * 2
            assert all(it.value for it in loop.readings if it.tag == "device.v1.online")
        assert (loop.not_made_safe, device.written(1)[-1]) == ({}, SAFE)


@in_virtual_time
async def test_an_output_that_never_reads_back_is_not_written_at_every_poll():
    tags = {"command": actuator("holding:0", "uint16", write="on_change")}
    async with Gateway(answers_once=True) as device:
        unit = device.units[1]
        links = Links(project_of({"skid": {"url": device.url}}, tags), Path(), monotonic)
        for _ in range(6):
            await links.write({"command": 74.0})
            unit.put("holding", 0, ">H", 0)
            await links.read(0)
        await links.stop(None)
        assert device.written(1) == [HEATING] * 2


@in_virtual_time
async def test_a_device_that_needs_a_pause_after_connecting_gets_it_every_time():
    tags = {"temp": sensor("input:0", "uint16")}
    async with Gateway(deaf_for=PATIENT) as device:
        async with connected(device.url, tags, timeout=0.1) as driver:
            with pytest.raises(LinkError, match="no answer"):
                await driver.read()
        await until(lambda: not device.connections)
        device.deaf_for, device.answers_once = 0.2, True
        async with connected(device.url, tags, connect_pause="600ms") as driver:
            assert [await driver.read() for _ in range(2)] == [{"temp": (37, GOOD)}] * 2


@pytest.mark.parametrize(("query", "baud", "timeout"), [("", 9600, 0.2), ("?baud=2400", 2400, 0.5)])
@in_virtual_time
async def test_rtu_over_tcp_allows_for_the_time_on_the_serial_side(query, baud, timeout):
    tags = {"spectrum": sensor("input:0", "uint16", length=100)}
    async with Gateway(rtu=True, byte_time=10 / baud) as gateway:
        async with connected(gateway.url + query, tags, timeout=timeout) as driver:
            for _ in range(2):
                assert (await driver.read())["spectrum"][0][0] == 37
        assert min(gateway.gaps) >= 3.5 * gateway.byte_time


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"url": "modbus://127.0.0.1?baud=9600"}, "url"),
        ({"url": "modbus+rtu+tcp://127.0.0.1?baud=fast"}, "url"),
        ({"url": "modbus+rtu+tcp://127.0.0.1", "own_connection": True}, "own_connection"),
        ({"url": "modbus://127.0.0.1", "connect_pause": "1min"}, "connect_pause"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(keys, key):
    [problem] = check_devices(project_of({"skid": keys}, {}))
    assert problem.key == f"devices.skid.{key}"
