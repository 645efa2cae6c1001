"""The ASCII driver against instruments that misbehave."""

import asyncio
from pathlib import Path
from time import monotonic

import pytest

from scanrig.drivers import UNCONFIRMED, LinkError
from scanrig.drivers.link import Link
from scanrig.drivers.valve_gate import ValveGate
from tests.drivers.ascii.instrument import driver_of, instrument, project, talking, values
from tests.drivers.bench import in_a_loop, until

TWO = {"a": {"input": "it", "ask": "A?"}, "b": {"input": "it", "ask": "B?"}}
SHORT = 0.4
"""A timeout that is meant to pass."""


def output(**keys):
    return {"output": "it", "safe": 0} | keys


@in_a_loop
async def test_a_late_reply_is_not_the_next_tags_value_even_over_a_new_connection(tmp_path):
    # The reply that was owed comes just when the first command is sent anew.
    replies = {"A?": [b"1\r\n", b"2\r\n1\r\n", b"1\r\n"], "B?": [b"", b"2\r\n"]}
    async with talking(tmp_path, replies, TWO, timeout=SHORT) as (_, driver):
        with pytest.raises(LinkError, match=r'no answer to "B\?" within 0.4 s'):
            await driver.read()
        await driver.close()
        await driver.connect()
        assert values(await driver.read()) == {"a": 1, "b": 2}


@in_a_loop
async def test_an_instrument_that_is_one_reply_behind_gives_no_values(tmp_path):
    async with talking(tmp_path, {"A?": [b"", b"1\r\n"], "B?": b""}, TWO, timeout=SHORT) as (_, it):
        for _ in range(2):
            with pytest.raises(LinkError, match="no answer"):
                await it.read()


@in_a_loop
async def test_an_unasked_line_that_looks_like_a_reply_voids_the_poll(tmp_path):
    replies = {"A?": [b"99\r\n", b"1\r\n"], "B?": [b"1\r\n2\r\n", b"2\r\n"]}
    async with talking(tmp_path, replies, TWO) as (it, driver):
        assert values(await driver.read()) == {"a": 1, "b": 2}
        assert it.commands == ["A?", "B?"] * 2


@in_a_loop
async def test_banners_old_lines_and_the_tail_of_a_line_are_no_replies(tmp_path):
    replies = {"A?": b"34\r\nREADY\r\n\r\n1\r\n", "B?": b"2\r\n"}
    async with talking(tmp_path, replies, TWO, settle=0) as (it, driver):
        driver.traffic = []
        await until(lambda: it.writers)
        it.say(b"77\r\n12.")
        await until(lambda: driver.traffic)
        assert values(await driver.read()) == {"a": 1, "b": 2}


@in_a_loop
async def test_a_failure_is_bad_in_the_instruments_words_and_spares_the_others(tmp_path):
    replies = {"A?": [b"E 7\r\n", b"what\x1b\r\n"], "B?": b"2\r\n"}
    keys = {"failures": {r"E \d": "see the manual"}, "timeout": SHORT}
    async with talking(tmp_path, replies, TWO, **keys) as (_, driver):
        for reason in (
            'the instrument says "E 7": see the manual',
            r'no value in the reply "what\x1b"',
        ):
            assert values(await driver.read()) == {"a": reason, "b": 2}


@in_a_loop
async def test_a_wrong_terminator_is_named(tmp_path):
    async with talking(tmp_path, {"A?": b"1\r"}, TWO, timeout=SHORT) as (_, driver):
        with pytest.raises(LinkError, match=r'only "1\\x0d"; check the terminator'):
            await driver.read()


@in_a_loop
async def test_neither_an_explosive_pattern_nor_a_flood_holds_it_up(tmp_path):
    tags = {"a": {"input": "it", "ask": "A?", "match": r"(?:(?:x+)+)+y(\d)"}}
    flood = b"x" * 1000 + b"\r\n" + b"z" * 100_000 + b"y1\r\n" + b"0\r\n" * 50_000
    async with talking(tmp_path, {"A?": flood + b"x" * 1000 + b"\r\nxy5\r\n"}, tags) as (_, driver):
        assert values(await driver.read()) == {"a": 5}


@in_a_loop
async def test_a_stream_is_read_from_its_second_line_and_goes_bad_when_it_ends(tmp_path):
    tags = {"w": {"input": "it", "match": r"([-+]?) *([\d.]+) g"}}
    keys = {"failures": {"High": "overload"}, "timeout": 2 * SHORT}
    async with talking(tmp_path, {}, tags, **keys) as (it, driver):
        await until(lambda: it.writers)
        it.say(b"4.5 g\r\n")
        reading = asyncio.create_task(driver.read())
        await asyncio.sleep(0.05)
        it.say(b"-   1234.5 g  \r\n-   12")
        assert values(await reading) == {"w": -1234.5}
        driver.traffic = []
        it.say(b"34.5 g\r\n  High  \r\n")
        await until(lambda: driver.traffic)
        assert values(await driver.read()) == {"w": 'the instrument says "High": overload'}
        await asyncio.sleep(2.1 * SHORT)
        with pytest.raises(LinkError, match="nothing has come"):
            await driver.read()


@in_a_loop
async def test_echo_pauses_and_commands_on_connecting(tmp_path):
    replies = {"REMOTE": b"REMOTE\rOK\r", "1SP12": b"1SP12\r", "5": b"5\r7\r"}
    tags = {"speed": output(send="1SP{:d}"), "a": {"input": "it", "ask": "5"}}
    keys = {"end": b"\r", "terminator": "\r", "echo": True, "write_gap": 0.1, "connect_pause": 0.1}
    began = asyncio.get_running_loop().time()
    greeting = [{"send": "REMOTE", "reply": "OK"}]
    async with talking(tmp_path, replies, tags, on_connect=greeting, **keys) as (it, driver):
        sent = asyncio.get_running_loop().time()
        assert await driver.write({"speed": 12.2}) == {"speed": UNCONFIRMED}
        assert values(await driver.read()) == {"a": 7}
        assert it.commands == ["REMOTE", "1SP12", "5"]
        assert it.times[0] - began > 0.099 and it.times[2] - sent > 0.099


@in_a_loop
async def test_an_output_is_confirmed_only_by_a_reply_or_by_reading_it_back(tmp_path):
    replies = {"SP?": [b"25.0\r\n", b"20.0\r\n"], "V 1": b"OK\r\n", "V 2": b"NO\r\n"}
    tags = {
        "blind": output(send="P {}"),
        "valve": output(send="V {}", reply="OK"),
        "bath": output(send="SP {:.2f}", ask="SP?", write="on_change"),
    }
    async with instrument(replies) as it:
        spec = project(tmp_path, {"it": {"url": it.url, "failures": {"NO": ""}}}, tags).spec
        link = Link("it", spec.devices["it"], spec.tags, Path(), ValveGate([], monotonic))

        def doubts():
            return {k: it.reason for k, it in link.receipts.shortfalls(0, (), "", ()).items()}

        link.outbox.put({"blind": 3.0, "valve": 1.0, "bath": 25.04})
        assert await link.write(link.outbox.due())
        assert it.commands == ["P 3", "V 1", "SP 25.04", "SP?"]
        assert doubts() == {"blind": UNCONFIRMED} and not link.outbox.refused
        assert "bath" not in link.outbox.due()

        # Somebody has turned the knob.
        assert await link.read(monotonic)
        assert doubts()["bath"] == 'was sent 25.04, but the instrument says "20.0"'
        assert await link.write(link.outbox.due() | {"valve": 2.0})
        assert link.outbox.refused.keys() == {"valve", "bath"}
        assert doubts()["valve"] == 'the instrument says "NO"'
        await link.close()


@in_a_loop
async def test_addresses_share_one_connection_and_a_dead_one_spares_the_other(tmp_path):
    line = b" +014.70 +025.00 +002.00 +00%d.00 002.00 Air%s\r"
    replies = {
        "A": b"",
        "B": [b"A" + line % (9, b"") + b"B" + line % (2, b""), b"B" + line % (3, b" MOV")],
    }
    async with instrument(replies, b"\r") as it:
        keys = {"url": it.url, "profile": "alicat", "timeout": SHORT}
        devices = {name: keys | {"address": name} for name in "AB"}
        tags = {f"flow_{name}": {"input": name, "point": "mass_flow"} for name in "AB"}
        loaded = project(tmp_path, devices, tags | {"p": {"input": "B", "point": "pressure"}})
        dead, alive = driver_of(loaded, "A"), driver_of(loaded, "B")
        await asyncio.gather(dead.connect(), alive.connect())
        with pytest.raises(LinkError):
            await dead.read()
        await dead.close()
        assert dead.least_rest() > SHORT
        assert values(await alive.read()) == {"flow_B": 2, "p": 14.7}
        over = values(await alive.read())
        assert "mass flow is over its range" in over["flow_B"] and over["p"] == 14.7
        assert len(it.writers) == 1 and it.commands == ["A", "B", "B"]
        await alive.close()


@in_a_loop
async def test_an_output_that_is_never_answered_does_not_starve_the_next(tmp_path):
    tags = {name: output(send=name + "{}", reply="OK") for name in "AB"}
    async with talking(tmp_path, {"B0": b"OK\r\n"}, tags, timeout=SHORT) as (it, driver):
        for _ in range(2):
            with pytest.raises(LinkError):
                await driver.write({"A": 0.0, "B": 0.0})
        assert it.commands[:2] == ["A0", "B0"]
