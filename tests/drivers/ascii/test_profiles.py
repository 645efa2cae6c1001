"""The shipped profiles, a user's own, and what `check` says of an ASCII instrument."""

import re
import tomllib

import pytest

from scanrig import check_driver
from scanrig.drivers import UNCONFIRMED, InputError
from scanrig.drivers.profile import SHIPPED
from tests.drivers.ascii.instrument import project, talking, values
from tests.drivers.bench import in_a_loop

NAMES = ["mt-sics", "ika-namur", "julabo", "huber-pb", "alicat"]
URL = "ascii:///no/such/port"


def reads(*points):
    return {point: {"input": "it", "point": point} for point in points}


def writes(**safe):
    return {point: {"output": "it", "point": point, "safe": it} for point, it in safe.items()}


@pytest.mark.parametrize("name", NAMES)
def test_every_point_of_a_profile_keeps_the_contract(name, tmp_path):
    profile = tomllib.loads((SHIPPED / f"{name}.toml").read_text("utf-8"))
    assert profile["tried"] is False
    tags = {}
    for key, point in profile["points"].items():
        # These three have no value of their own on the line, and are tried further down.
        if key in ("stable", "zero", "watchdog"):
            continue
        if "output" not in point:
            tags |= reads(key)
        elif point.get("type") == "bool":
            tags |= writes(**{key: False})
        else:
            tags[key] = writes(**{key: 0})[key] | {"range": [0, 100]}
    loaded = project(tmp_path, {"it": {"url": URL, "profile": name}}, tags)
    # A write that gets no reply cannot be refused.
    skip = ["refusals"] if name in ("ika-namur", "julabo") else []
    assert {"reads", "bad_values", "offline", "lost_link"} <= set(
        check_driver(loaded, "it", skip=skip)
    )


def test_a_device_with_no_profile_keeps_the_contract_polled_and_streamed(tmp_path):
    tags = {
        "bottle": {"input": "it", "ask": "SI", "match": r"S [SD] +(\S+) g"},
        "mode": {"input": "it", "ask": "M?", "states": ["off", "on"], "words": ["AUS", "EIN"]},
        "weight": {"input": "it", "match": r"N ([-+]) *(\d+,\d\d) kg", "notation": "decimal_comma"},
        "bath": {"output": "it", "send": "SP {:.1f}", "reply": "OK", "safe": 25, "range": [0, 80]},
        "speed": {"output": "it", "send": "N={}", "reply": r"N (\d+)", "type": "int16", "safe": 0},
    }
    loaded = project(tmp_path, {"it": {"url": URL, "echo": True}}, tags)
    assert len(check_driver(loaded, "it")) == 7


@in_a_loop
async def test_profiles_read_and_write_the_lines_of_the_manuals(tmp_path):
    replies = {"SI": [b"S D     -12.34 g\r\n", b"S +\r\n"], "Z": b"Z A\r\n"}
    tags = reads("weight", "stable") | writes(zero=False)
    async with talking(tmp_path, replies, tags, profile="mt-sics") as (it, driver):
        assert values(await driver.read()) == {"weight": -12.34, "stable": False}
        assert values(await driver.read())["weight"] == 'the instrument says "S +": overload'
        assert await driver.write({"zero": False}) == await driver.write({"zero": True}) == {}
        assert it.commands == ["SI", "SI", "Z"]

    replies = {"{M01****": [b"{S01FF38\r\n", b"{S01C504\r\n"]}
    replies |= dict.fromkeys(["{M00FE0C", "{M00****"], b"{S00FE0C\r\n")
    tags = reads("temperature") | writes(setpoint=20)
    async with talking(tmp_path, replies, tags, profile="huber-pb") as (it, driver):
        assert values(await driver.read()) == {"temperature": -200}
        assert "no sensor" in values(await driver.read())["temperature"]
        assert await driver.write({"setpoint": -500.0}) == {}

    replies = {"IN_PV_2": b"61.5 2\r\n", "OUT_WD1@20": b"20\r\n", "IN_NAME": b"RCT\r\n"}
    tags = reads("plate_temperature") | writes(heat=False, watchdog=False)
    keys = {"profile": "ika-namur", "heartbeat": "watchdog", "watchdog": "20s"}
    async with talking(tmp_path, replies, tags, **keys) as (it, driver):
        assert values(await driver.read()) == {"plate_temperature": 61.5}
        assert await driver.write({"heat": True, "watchdog": True}) == {"heat": UNCONFIRMED}
        assert it.commands[1:3] == ["START_1", "OUT_WD1@20"]


def test_a_users_profile_fills_in_only_what_the_project_leaves_out(tmp_path):
    (tmp_path / "pump.toml").write_text(
        'format = 1\ndriver = "ascii"\nline = { baud = 1200, stop_bits = 2 }\n'
        'device = { echo = true, timeout = "9s" }\n'
        'points.speed = { unit = "rpm", description = "Speed", output.send = "1SP{:d}" }',
        "utf-16",
    )
    tags = {"feed": {"output": "it", "point": "speed", "safe": 0, "description": "Feed"}}
    loaded = project(tmp_path, {"it": {"url": f"{URL}?baud=9600", "profile": "pump.toml"}}, tags)
    (tmp_path / "pump.toml").unlink()
    spec = loaded.changed({}).spec
    device, tag = spec.devices["it"], spec.tags["feed"]
    assert device.url == f"{URL}?baud=9600&stop_bits=2" and device.driver_keys == {"echo": True}
    assert (tag.unit, tag.description, tag.driver_keys) == ("rpm", "Feed", {"send": "1SP{:d}"})


@pytest.mark.parametrize(
    ("device", "tag", "message"),
    [
        ({"profile": "julab"}, {"ask": "A"}, 'did you mean "julabo"'),
        ({"profile": "odd.toml"}, {"ask": "A"}, 'odd.toml: points.a.aks: no key "aks"'),
        ({"profile": "julabo"}, {"point": "temp"}, 'tags.a.point: no point "temp"'),
        ({"profile": "mt-sics"}, {"point": "zero"}, "cannot be an input"),
        ({}, {"point": "weight"}, "has no profile"),
        ({"url": "ascii://host:1"}, {"ask": "A"}, "ascii+tcp://"),
        ({"terminator": r"\r\n"}, {"ask": "A"}, "double quotes"),
        ({}, {}, "tags.a.ask: is missing"),
        ({}, {"ask": "{address}?"}, "an address"),
        ({}, {"ask": "A", "match": r"(a)\1"}, "tags.a.match: not a pattern"),
        ({}, {"ask": "A", "match": r"\d+"}, "needs brackets"),
        ({}, {"input": None, "output": "it", "safe": 0, "send": "GO"}, "one place for the value"),
        ({}, {"input": None, "output": "it", "safe": 0, "send": "{:>9999}"}, "is no format"),
    ],
)
def test_a_mistake_is_refused_with_its_fix(device, tag, message, tmp_path):
    (tmp_path / "odd.toml").write_text('format = 1\ndriver = "ascii"\npoints.a.aks = "A"')
    with pytest.raises(InputError, match=re.escape(message)):
        project(tmp_path, {"it": {"url": URL} | device}, {"a": {"input": "it"} | tag})


def test_lines_that_could_be_mistaken_for_each_other_are_refused(tmp_path):
    tags = {"a": {"input": "it", "ask": "A"}, "b": {"input": "it", "match": r"(\d+)"}}
    with pytest.raises(InputError, match='cannot be told from the reply for "a"'):
        project(tmp_path, {"it": {"url": URL}}, tags)
    with pytest.raises(InputError, match="an address of its own"):
        project(tmp_path, {name: {"url": URL, "profile": "alicat"} for name in "AB"}, {})
