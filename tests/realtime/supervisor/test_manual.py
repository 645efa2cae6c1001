"""An output's own manual mode in a real run, as its device sees it."""

import json

from tests.programs import wait_until


def test_manual_outlasts_a_power_cut_and_a_reload_and_is_replayed_exactly(oven):
    def wait_for_fan(value):
        wait_until(lambda: oven.outputs()[2] == value)

    oven.edit('"float32", safe = 0 }', '"float32", safe = 0, manual = true }')
    with oven.run() as run:
        oven.wait_for_control()
        assert oven.command("mode", "fan", "manual").stdout == "fan.mode: auto → manual\n"
        oven.command("set", "fan", 7)
        oven.command("act", "fan.run_for", "value=90", "duration=1h")
        wait_for_fan(90)
        oven.cut_the_power(run)
    oven.scribble()
    with oven.run():
        wait_for_fan(7)
        oven.edit("x / 2", "x / 4")
        oven.command("reload")
        assert (oven.get("fan.mode"), oven.get("fan")) == ("manual", 7)
        oven.set("door", True)
        wait_until(lambda: "held: interlock door_open" in oven.command("status").stdout)
        assert oven.status()["waiting"] == {"fan": {"value": 7, "by": "interlock door_open"}}
        assert oven.command("withdraw", "fan").stdout == "fan: 7 → 0\n"
        oven.set("door", False)
        wait_until(lambda: oven.status()["interlocks"]["door_open"]["resettable"])
        oven.order("reset")
        wait_until(lambda: not oven.status()["interlocks"])
        oven.command("act", "fan.run_for", "value=90", "duration=0.3s")
        wait_until(lambda: oven.status()["own_manual"] == {"fan": {"until": None}})
        wait_for_fan(0)
        oven.set("fan.mode", "auto")
        wait_for_fan(10)
    assert json.loads(oven.command("replay", "--json").stdout)["exact"]
