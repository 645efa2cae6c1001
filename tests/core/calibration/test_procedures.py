"""Calibrations in virtual time, judged by what the simulated device is told."""

import json
from pathlib import Path

import pytest

from scanrig import InputError, Simulation, load
from scanrig.core import snapshots
from scanrig.core.calibration.status import calibration_status
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import StartBatch
from scanrig.core.scan import scan
from scanrig.core.values import GOOD, Reading

BENCH = Path(__file__).with_name("bench.toml")


class Bench(Simulation):
    def __init__(self, *settings):
        super().__init__(load(BENCH, settings=settings))
        self.run("10min")

    @property
    def program(self):
        return self._stepper.program

    def device(self, name):
        return self._stepper.field.rig.commanded[name]

    def give(self, step, value=None, tag="ph", **fields):
        self.command("calibrate", name=tag, step=step, value=value, **fields)
        self.step(2)
        while (it := self.procedure(tag)) and it["stage"] in ("settling", "pumping"):
            self.step()

    def procedure(self, tag="ph"):
        return calibration_status(self.program.calibrations[tag], self.time)["procedure"]

    def figures(self, tag="ph"):
        return {check["name"]: check["value"] for check in self.procedure(tag)["checks"]}

    def buffers(self, *values, **options):
        self.give("start", **options)
        for value in values:
            self.give("point", value)

    def alarms(self):
        return {
            n: it.state for n, it in self.program.alarms.by_name.items() if it.state != "normal"
        }


def test_a_worn_probe_reads_true_once_accepted_and_not_before_and_an_undo_goes_back():
    bench = Bench()
    bench.fault("worn", "ph", value=92)
    bench.fault("bias", "ph", value=0.2)
    bench.run("5min")
    base = bench.device("base")
    bench.buffers(7.0, 4.01, 10.01)
    assert bench.figures() == pytest.approx({"slope": 92, "offset": -11.83, "misfit": 0}, abs=0.3)
    assert (bench.device("base"), bench["ph"]) == (base, None)
    assert bench.alarms() == {"sour": "suppressed", "ph.bad": "suppressed"}
    assert bench["plant.output"] == pytest.approx(7 - 0.2 / 0.92, abs=0.001)
    bench.give("accept")
    assert bench["ph"] == pytest.approx(bench["plant.output"], abs=0.005)
    assert abs(bench.device("base") - base) < 5
    bench.run("5min")
    assert (bench["plant.output"], bench.alarms()) == (pytest.approx(7, abs=0.005), {})
    bench.give("undo")
    assert bench["ph"] == pytest.approx(7.2, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "size", "cause"),
    [
        ("worn", 80, "slope 79.9.* outside 85 to 105"),
        ("bias", 80 / 59.16, "offset -80.* outside -30"),
    ],
)
def test_a_result_outside_its_limits_is_refused_unless_the_project_widens_them(kind, size, cause):
    wide = 'tags.ph.calibration={ kind = "ph", slope = [75, 105], offset = 90 }'
    strict, lenient = Bench(), Bench(wide)
    for bench in (strict, lenient):
        bench.fault(kind, "ph", value=size)
        bench.buffers(7.0, 4.0)
    with pytest.raises(InputError, match=cause):
        strict.give("accept")
    lenient.give("accept")
    assert lenient["ph"] == pytest.approx(lenient["plant.output"], abs=0.01)


def test_the_wrong_buffer_shows_as_a_misfit_and_can_be_taken_again():
    bench = Bench()
    bench.buffers(7.0, 4.0)
    wrong = bench.fault("buffer", "ph", value=9.2)
    bench.give("point", 10.0)
    with pytest.raises(InputError, match="misfit"):
        bench.give("accept")
    bench.end_fault(wrong)
    bench.give("back")
    bench.give("point", 10.0)
    bench.give("accept")


def test_steps_out_of_turn_and_senseless_values_are_refused():
    bench = Bench()

    def refused(cause, *step, **fields):
        with pytest.raises(InputError, match=cause):
            bench.give(*step, **fields)

    refused("no calibration is under way", "accept")
    refused("no calibration to undo", "undo")
    refused("add calibration =", "start", tag="base")
    refused("takes no temperature", "start", temperature=20.0)
    bench.buffers(7.0)
    refused("under way", "start")
    refused("needs two points", "accept")
    refused("over 1 apart", "point", 7.9)
    refused("outside 0 to 14", "point", 40.1)
    refused("is missing", "point")
    refused("finite", "point", float("nan"))


def test_a_reading_that_never_settles_is_not_taken_and_walking_away_releases_the_loop():
    bench = Bench()
    bench.give("start")
    drift = bench.fault("drift", "ph", value=-0.002)
    bench.command("calibrate", name="ph", step="point", value=4.0)
    bench.run("14min")
    assert (bench.procedure()["stage"], bench.procedure()["points"]) == ("settling", [])
    bench.end_fault(drift)
    bench.fault("noise", "ph", value=0.05)
    bench.run("65s")
    assert bench.procedure() is None
    assert bench["ph"] == pytest.approx(7, abs=0.3)
    assert bench.alarms() == {"ph.calibration_abandoned": "returned"}


def test_no_block_ever_sees_the_buffer_when_a_calibration_is_abandoned():
    bench = Bench()
    bench.give("start")
    bench.command("calibrate", name="ph", step="point", value=4.0)
    bench.run("15s")
    bench._stepper.scan_for([])
    bench.give("abandon")
    assert bench.run("10s")["base"][-60:] == pytest.approx(40, abs=0.01)
    assert (bench["ph"], bench.alarms()) == (pytest.approx(7, abs=0.001), {})


def test_interlocks_keep_the_last_word_and_see_the_probe_in_its_buffer():
    bench = Bench('interlocks.acid={ when = "ph < 5", force = { feed = 0 } }')
    bench.buffers(7.0)
    assert (bench.device("base"), bench.device("feed")) == (pytest.approx(40, abs=0.01), 60)
    bench.command("calibrate", name="ph", step="point", value=4.0)
    bench.set("heat", 60)
    bench.run("15s")
    assert (bench.device("base"), bench["interlock.acid"]) == (0, True)


def test_outputs_can_go_safe_instead_and_another_bad_input_is_not_held_through():
    bench = Bench('tags.ph.calibration={ kind = "ph", outputs = "safe" }')
    bench.give("start")
    assert bench.device("base") == 0
    both = 'blocks.smoothing.params.expr="ph + 0 * other"'
    bench = Bench(both, 'tags.other={ input = "io", register = "30003", type = "float32" }')
    bench.give("start")
    assert bench.device("base") == pytest.approx(40, abs=0.01)
    bench.fault("wire_break", "other")
    bench.step()
    assert bench.device("base") == 0


def test_a_correction_holds_nothing_takes_the_reading_of_the_draw_and_leaves_the_due_date():
    bench = Bench('tags.ph.calibration={ kind = "ph", due = "1h" }')
    assert bench.alarms() == {"ph.calibration_due": "unacknowledged"}
    bench.buffers(7.0, 4.0)
    bench.give("accept")
    bench.fault("bias", "ph", value=0.1)
    bench.run("5min")
    bench.give("correct")
    bench.force("base", 20)
    bench.run("30min")
    assert bench["ph"] == pytest.approx(6.6, abs=0.005)
    bench.give("point", 5.9)
    with pytest.raises(InputError, match="offset"):
        bench.give("accept")
    bench.give("back")
    bench.give("point", 6.9)
    bench.give("accept")
    assert (bench["ph"], bench["alarm.ph.calibration_due"]) == (
        pytest.approx(6.5, abs=0.005),
        False,
    )
    bench.run("25min")
    assert bench["alarm.ph.calibration_due"]


def test_an_electrode_follows_kelvin():
    thermometer = 'tags.broth={ input = "io", register = "30003", type = "float32", initial = 60 }'
    bench = Bench(thermometer, 'tags.ph.calibration={ kind = "ph", temperature = "broth" }')
    bench.force("base", 0)
    bench.buffers(7.0, 4.0)
    assert bench.figures()["slope"] == pytest.approx(100, abs=0.3)
    bench.give("accept")
    bench.run("5min")
    assert bench.program.calibrations["ph"].raw[0] == pytest.approx(7 - 333.15 / 298.15, abs=1e-4)
    assert bench["ph"] == pytest.approx(6, abs=0.005)


@pytest.mark.parametrize("kind", ["oxygen", "linear"])
def test_other_probes_get_zero_and_span(kind):
    bench = Bench(
        f'tags.ph.calibration={{ kind = "{kind}", stable_within = 0.01 }}', "tags.ph.range=[0, 100]"
    )
    bench.fault("worn", "ph", value=85)
    bench.fault("bias", "ph", value=2)
    bench.buffers(0.0, 100.0)
    assert bench.figures() == pytest.approx({"slope": 85, "offset": 2}, abs=0.01)
    bench.give("accept")
    assert bench["ph"] == pytest.approx(bench["plant.output"], abs=0.01)


def test_a_pump_is_weighed_in_timed_runs_and_then_told_what_gives_the_flow():
    bench = Bench("tags.feed.manual=true")
    bench.give("start", tag="feed", density=1.2)
    assert bench.device("feed") == 0
    with pytest.raises(InputError, match="being calibrated"):
        bench.act("feed.run_for", value=10)
    for rate in (100.0, 250.0):
        bench.give("run", rate, tag="feed", duration=36)
        assert bench.trace["feed"][-60:].tolist().count(rate) == 36
        bench.give("point", (0.9 * rate - 3) / 100 * 1.2, tag="feed")
    assert bench.figures("feed") == pytest.approx({"slope": 90, "offset": -3})
    bench.give("accept", tag="feed")
    assert (bench["feed"], bench.device("feed")) == (60, pytest.approx(70))
    for wanted, told in ((0, 0), (300, 300)):
        bench.set("feed", wanted)
        bench.step()
        assert bench.device("feed") == told


@pytest.mark.parametrize(
    "spoil",
    [lambda it: it.set("heat", 60), lambda it: it.command("stop"), lambda it: it.force("feed", 0)],
)
def test_whatever_else_sets_a_pump_ends_its_run_which_does_not_count(spoil):
    bench = Bench()
    bench.give("start", tag="feed")
    bench.command("calibrate", name="feed", step="run", value=100.0)
    bench.run("10s")
    spoil(bench)
    bench.step()
    assert bench.device("feed") == 0
    assert "cut short" in bench.procedure("feed")["instruction"]
    with pytest.raises(InputError, match="not its next step"):
        bench.give("point", 1.0, tag="feed")


def test_a_snapshot_in_the_middle_of_a_point_goes_on_bit_for_bit():
    first, second = Bench("plant.noise.ph=0.004"), Bench("plant.noise.ph=0.004")
    first.buffers(7.0)
    first.command("calibrate", name="ph", step="point", value=4.0)
    first.run("30s")
    second._stepper.restore(json.loads(json.dumps(first._stepper.snapshot())))
    for bench in (first, second):
        for _ in range(60):
            bench._stepper.step()
        bench.give("accept")
    assert first._stepper.snapshot() == second._stepper.snapshot()


def test_a_restart_keeps_calibration_and_sample_but_ends_the_procedure_and_a_reload_does_not():
    bench = Bench()
    bench.fault("bias", "ph", value=0.2)
    bench.buffers(7.0, 4.0)
    bench.give("accept")
    bench.command("sample", name="glucose", value=3)
    bench.buffers(7.0)
    state, old = snapshots.take(bench.program), outline(load(BENCH).new_program())

    def goes_on(take_up, *settings):
        program = load(BENCH, settings=settings).new_program()
        notes = take_up(program)
        for now in (bench.time + 1, bench.time + 2):
            scan(program, now, ["control"], [Reading("ph", 7.2, GOOD, now)])
        image = program.image
        ph = None if image.quality[0].level == "bad" else round(image.values[0], 2)
        return ph, image.values[image.slot("glucose")], program.alarms["sour"].state, len(notes)

    assert goes_on(lambda it: resume(it, state, old, only_retained=True)) == (7, 3, "normal", 0)

    def reload(program):
        return carry_over(program, state, old)

    assert goes_on(reload, 'tags.ph.calibration="linear"') == (7.2, 3, "normal", 1)
    assert goes_on(reload)[::2] == (None, "suppressed")


def test_the_logic_reads_a_sample_and_until_the_first_has_bad_data():
    bench = Bench()
    assert (bench["glucose"], bench["alarm.hungry"]) == (None, False)
    bench.command("sample", name="glucose", value=0.4)
    bench.step()
    assert (bench["glucose"], bench["alarm.hungry"]) == (0.4, True)


def test_no_sample_of_the_last_batch_reaches_the_next():
    bench = Bench('sequences.grow.steps=[{ name = "wait", wait = "1h" }]')
    bench.command("sample", name="glucose", value=0.4)
    bench._stepper.command(StartBatch(name="B2", sequence="grow"))
    bench.run("1min")
    assert bench["glucose"] is None
    for age, held in ((90, None), (30, 5)):
        bench.command("sample", name="glucose", value=5, age=age)
        bench.step()
        assert bench["glucose"] == held


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ('tags.ph.calibration="pH"', 'did you mean "ph"|choose from'),
        ('tags.heat.calibration="linear"', "only an input"),
        ('tags.base.calibration="pump"', 'a flow as its "unit"'),
        ('tags.ph.calibration={ kind = "ph", slope = [0.85, 1.05] }', "in percent"),
        ('tags.ph.calibration={ kind = "ph", temperature = "haet" }', 'did you mean "heat"'),
        ('tags.ph.calibration={ kind = "ph", ofset = 3 }', 'did you mean "offset"'),
        ("tags.ph.sample=true", "only samples write"),
        ("tags.smooth.sample=true", "already written by the laboratory"),
    ],
)
def test_a_wrong_key_says_what_to_do(setting, cause):
    with pytest.raises(InputError, match=cause):
        load(BENCH, settings=[setting])
