from scanrig.records.audit import read_audit
from scanrig.records.history import History
from tests.programs import wait_until


def test_a_reload_shows_the_difference_and_keeps_the_state_of_blocks(oven):
    with oven.run():
        oven.wait_for_control()
        oven.set("setpoint", 61)
        oven.set("loop.ti", 0.8)
        # The temperature alone may only be passing through.
        wait_until(lambda: abs(oven.get("temp") - 61) < 0.05 and abs(oven.get("heater") - 41) < 0.2)
        control, position = oven.process("control"), oven.get("programme")
        oven.edit("kp = 1.0", "kp = 2.0")
        oven.edit('"x / 2"', '"x / 4"')
        oven.edit("programme = {}", "programme = {}\nspare = { initial = 3.0 }")

        trial = oven.command("reload", "--dry-run").stdout
        assert trial.splitlines()[-1] == "Nothing was changed."
        assert oven.get("loop.kp") == 1
        began = oven.status()["time"]
        assert oven.command("reload").stdout.splitlines() == [
            '~ blocks.blower.params.expr: "x / 2" → "x / 4"',
            "~ blocks.loop.params.kp: 1.0 → 2.0",
            "+ tags.spare.initial = 3.0",
            "note: loop: ti stays as tuned, at 0.8",
            "Reloaded.",
        ]
        wait_until(lambda: oven.outputs()[2] == 10)
        assert [oven.get(it) for it in ("spare", "setpoint", "loop.kp", "loop.ti")] == [
            3,
            61,
            2,
            0.8,
        ]
        assert oven.get("programme") > position
        assert oven.process("control") == control
        assert "Nothing differs" in oven.command("reload").stdout
        ended = oven.status()["time"]
    heater = History(oven.state).trend(["heater"], began, ended, 10)["tags"]["heater"]
    assert 40.5 < min(filter(None, heater["min"])) <= max(filter(None, heater["max"])) < 41.5
    entry = next(it for it in read_audit(oven.state) if it["action"] == "reload" and it["after"])
    assert entry["before"]["blocks.loop.params.kp"] == 1


def test_a_bad_file_changes_nothing(oven):
    with oven.run():
        oven.wait_for_control()
        oven.edit('"x / 2"', '"x / 4"')
        oven.edit('pv = "temp"', 'pv = "tmp"')
        refusal = oven.command("reload", status=2).stderr
        assert 'oven.toml: blocks.loop.inputs.pv: no tag "tmp"; did you mean "temp"?' in refusal
        oven.path.write_text("not [ toml")
        assert "not valid TOML" in oven.command("reload", status=2).stderr
        assert oven.command("get", "blower.expr").stdout == "x / 2\n"
        assert oven.outputs()[1:] == (40, 20)
        oven.process("control").kill()
        wait_until(lambda: oven.alarm("system.restarted"))
        oven.wait_for_control()


def test_a_reload_takes_up_edited_code_a_new_period_and_leaves_a_dropped_output_safe(oven):
    with oven.run("--set", "tags.feed.initial=30"):
        oven.wait_for_control(pump=30)
        code = oven.path.with_name("moody.py")
        code.write_text(code.read_text().replace("self.out = self.x", "self.out = 2 * self.x"))
        oven.edit(
            'fan = { output = "skid", register = "40005", type = "float32", safe = 0 }', "fan = {}"
        )
        oven.edit('[interlocks.door_open]\nwhen = "door"\nlatch = true\nforce = { fan = 0 }', "")
        shown = oven.command("reload", "--set", "tasks.control.period=20ms").stdout
        assert "~ blocks.feeder: its code is edited" in shown
        assert "tags.feed" not in shown
        wait_until(lambda: oven.outputs()[1:] == (60, 0))
        assert not oven.status()["restarts"]
