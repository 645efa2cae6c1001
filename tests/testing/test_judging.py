import pytest

from scanrig.testing.files import read
from scanrig.testing.judging import RUN, judge
from scanrig.testing.trial import Trial
from scanrig.testing.virtual import observe_virtual
from tests.testing.trials import verdicts, write

BREAK = '{ at = 5, fault = { kind = "wire_break", tag = "height", duration = 3 } }'


@pytest.fixture
def judged(tmp_path):
    def run(keys, *events):
        body = f"scenario.events = [{', '.join(events)}]\nexpect.it = {{ {keys} }}"
        return verdicts(write(tmp_path, body))["it"]

    return run


@pytest.mark.parametrize(
    ("keys", "margin"),
    [
        ('always = "height <= 23"', 3),
        ('always = "height <= 20"', 0),
        ('always = "3 < height < 12.5", from = 5, until = 12', 0.5),
        ('never = "height > 24 or plant.height < -2"', 2),
        ('never = "height > 9", while = "time < 5"', 5),
        ('never = "interlock.high", until = 14', None),
        ('always = "height < 8", share = 0.75, while = "time < 10"', 0.05),
        ('never = "height > 8", share = 0.9, until = 9', 0),
        ('eventually = "height >= 7", within = 7', 0),
        ('eventually = "height >= 7", from = 4, within = 5', 2),
        ('eventually = "alarm.tall"', 9),
        ('when = "height > 10", then = "interlock.high", within = 4', 0),
        ('when = "height >= 8", then = "height >= 12", within = 6, until = 9', 2),
        ("at_most = { max_error = 25, iae = 400 }", 0.2),
    ],
)
def test_a_true_claim_passes_with_its_margin(judged, keys, margin):
    verdict = judged(keys)
    assert verdict.status == "passed", verdict
    assert verdict.margin == (margin and pytest.approx(margin))


@pytest.mark.parametrize(
    ("keys", "time", "words"),
    [
        ('always = "height < 12"', 12, "false at 12 s: height = 12; in 9 of 21 scans"),
        ('never = "alarm.tall"', 11, "true at 11 s: alarm.tall = true"),
        ('always = "height < 3", from = 8', 8, "height = 8"),
        ('always = "height < 7", share = 0.75, until = 9', None, "70 % of 10 scans, short of 75 %"),
        ('always = "1 / (height - 4) > 0", share = 0.1', 4, "cannot be computed at 4 s"),
        ('always = "1 / (height - 4) < 9"', 4, "cannot be computed at 4 s"),
        ('eventually = "height > 7", within = 7', 7, "height = 7; it first held at 8 s"),
        ('eventually = "height < 3", from = 5', 20, "had not held by 20 s"),
        ('when = "height > 10", then = "interlock.high", within = 3', 14, "it took 4s"),
        ('when = "height > 18", then = "height > 22", within = 9', 20, "the run ended before"),
        ('when = "time % 8 == 1", then = "time < 5", within = 2', 11, "triggered at 9 s"),
    ],
)
def test_a_false_claim_fails_with_the_first_time_and_the_values(judged, keys, time, words):
    verdict = judged(keys)
    assert (verdict.status, verdict.time) == ("failed", time)
    assert words in verdict.message


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('always = "true", from = "1min"', "never evaluated: there is no scan from 60s"),
        ('always = "true", from = 3.2, until = 3.7', "never evaluated"),
        ('always = "true", until = 30', "not evaluated until 30s"),
        ('never = "false", while = "height > 99"', "never evaluated: height > 99 never held"),
        ('when = "height > 99", then = "true", within = 1', "never triggered"),
        ("at_most = { overshoot = 1 }", "the setpoint made no step"),
        ("at_most = { rms = 99 }, from = 21", "never evaluated"),
    ],
)
def test_a_claim_that_was_never_put_to_the_test_fails(judged, keys, words):
    verdict = judged(keys)
    assert verdict.status == "failed"
    assert words in verdict.message


@pytest.mark.parametrize(
    "keys",
    [
        'always = "height >= 0"',
        'never = "height < 0"',
        'when = "height > 10", then = "true", within = 1',
        "at_most = { rms = 99 }",
    ],
)
def test_bad_data_fails_a_claim_unless_it_is_to_be_skipped(judged, keys):
    verdict = judged(keys, BREAK)
    assert (verdict.status, verdict.time) == ("failed", 5)
    assert "skip_bad" in verdict.message
    verdict = judged(f"{keys}, skip_bad = true", BREAK)
    assert verdict.status == "passed"
    assert "3 scans of bad data left out" in verdict.message


def test_skipping_every_scan_is_no_pass(judged):
    verdict = judged('always = "height > 0", from = 5, until = 7, skip_bad = true', BREAK)
    assert verdict[:2] == ("failed", "never evaluated: its data was bad throughout")


def test_each_broken_bound_is_named_with_the_step_that_broke_it(judged):
    step = "{ at = 2, set = { wanted = 10 } }"
    verdict = judged("at_most = { overshoot = 4, settling = 60, travel = 0.1, rms = 50 }", step)
    assert (verdict.status, verdict.time) == ("failed", 2)
    assert verdict.message.split("; ") == [
        "overshoot is 10 after the step to 10 at 2 s, above 4",
        "never settled after the step to 10 at 2 s",
        "travel is 0.2, above 0.1",
    ]


def test_a_plant_that_fails_leaves_only_the_breaches_standing(tmp_path):
    path = write(tmp_path, 'expect.low.always = "height < 3"\nexpect.fine.always = "height < 99"')
    found = verdicts(path, "plant.params.raises_at=9")
    assert found["low"].time == 3
    assert found["fine"][:2] == ("failed", "not judged: the run ended at 8 s")
    assert "burst" in found[RUN].message


def test_a_block_that_raises_fails_the_run_unless_that_is_expected(tmp_path):
    crash = "blocks.copy.params.raises_at=4"
    found = verdicts(write(tmp_path, 'expect.it.always = "drive == 0"'), crash)
    assert (found[RUN].status, found[RUN].time) == ("failed", 4)
    assert "slipped" in found[RUN].message
    found = verdicts(write(tmp_path, 'expect.it.eventually = "alarm.copy.failed"'), crash)
    assert [verdict.status for verdict in found.values()] == ["passed"]


def test_a_separate_task_that_goes_down_fails_the_run_unless_a_fault_ends_it(tmp_path):
    task = ["tasks.heavy={period=1, separate=true}", "blocks.copy.task=heavy"]
    path = write(tmp_path, 'expect.it.always = "drive == 0"')
    ended = Trial(read(path, (), [*task, "scenario.events=[{at=4, fault.kind='task_dead'}]"]))
    seen = observe_virtual(ended)
    assert [it.status for it in judge(ended, seen).values()] == ["passed"]
    # In virtual time only a fault brings it down, so that run stands in for a crash.
    verdict = judge(Trial(read(path, (), task)), seen)[RUN]
    assert verdict.status == "failed" and "task heavy is down" in verdict.message


def test_an_event_that_the_controller_refuses_fails_the_run(tmp_path):
    body = 'scenario.events = [{ at = 17, reset = ["high"] }]\nexpect.it.always = "true"'
    verdict = verdicts(write(tmp_path, body))[RUN]
    assert (verdict.status, verdict.time) == ("failed", 17)
    assert "cannot be reset" in verdict.message
