"""A tag that a script feeds in a real run, as the device and the audit trail see it."""

import json

import pytest

from scanrig.core.errors import InputError
from tests.programs import wait_until


def test_a_fed_tag_goes_bad_spares_the_trail_and_is_replayed_exactly(oven):
    def pump_is(value):
        return oven.outputs()[1] == value

    def feed(value):
        wait_until(lambda: oven.set("feed", value) and pump_is(value))

    oven.edit("feed = { initial", 'feed = { max_age = "1s", audit = false, retain = true, initial')
    with oven.run() as run:
        oven.wait_for_control(pump=5)
        for value in (41, 42, 43):
            feed(value)
        with pytest.raises(InputError, match="outside the range"):
            oven.set("feed", 101)
        wait_until(lambda: pump_is(5) and oven.alarm("feed.bad"))
        feed(44)
        oven.cut_the_power(run)
    oven.scribble()
    with oven.run():
        oven.wait_for_control(pump=5)
        assert oven.get("feed") is None
        feed(45)
    sets = [it for it in oven.command("audit").stdout.splitlines() if " feed " in it]
    assert len(sets) == 3
    assert "-> 41" in sets[0] and "refused" in sets[1] and "-> 45" in sets[2]
    assert json.loads(oven.command("replay", "--json").stdout)["exact"]
