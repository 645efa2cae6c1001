import pytest

from scanrig import InputError
from scanrig.core.commands import Act, Run
from tests.core.sequences.tanks import (
    FILL,
    TAGS,
    act,
    after_power_cut,
    pumping,
    reloaded,
    status,
    steps,
    tank,
    where,
)
from tests.racks import BAD, Rack


def told(rack):
    kinds = ("sequence", "step", "prompt")
    return [(it.kind, it.state, it.text) for it in rack.events if it.kind in kinds]


def started(*tables, **keys):
    return act(tank(steps(*tables, **keys)), "start").scan()


def test_a_sequence_goes_through_its_steps_and_tells_of_each():
    rack = act(tank(), "start", target=30).scan(5)
    assert (where(rack), rack["pump"], rack["fill.target"]) == (("running", "check"), 0, 30)
    act(rack, "confirm").scan()
    assert (where(rack), rack["pump"]) == (("running", "pumping"), 50)
    assert status(rack.scan(level=29.5))["waits_for"] == [
        {"kind": "until", "text": "level [29.5 L] >= target [30 L]", "met": False}
    ]
    assert rack.scan(level=30)["pump"] == 0
    assert where(rack.scan(29)) == ("running", "settling")
    assert where(rack.scan()) == ("complete", "none")
    assert told(rack) == [
        ("sequence", "running", "target = 30"),
        ("step", "check", ""),
        ("prompt", "asked", "Is the drain shut?"),
        ("prompt", "answered", "Is the drain shut?"),
        ("step", "pumping", ""),
        ("step", "settling", ""),
        ("sequence", "complete", ""),
    ]
    assert act(act(rack, "reset"), "start").scan()["fill.target"] == 40, "nothing carries over"


def test_at_most_one_step_ends_in_a_scan():
    rack = started('name = "a"', 'name = "b"', 'name = "c"')
    assert [where(rack)[1], *(where(rack.scan())[1] for _ in range(3))] == ["a", "b", "c", "none"]
    act(rack := pumping(), "skip")
    with pytest.raises(InputError, match="a step has just ended"):
        act(rack, "skip")


def test_a_hold_stops_the_clock_and_a_resume_puts_the_values_back():
    rack = act(pumping().scan(7), "hold").scan(20)
    assert (where(rack), rack["pump"], rack["fill.step_time"]) == (("held", "pumping"), 0, 7)
    assert rack.alarm("fill.held") == "normal", "an operator's own hold needs no alarm"
    act(rack.set("wanted", 10), "resume").scan()
    assert (rack["pump"], rack["wanted"], rack["fill.step_time"]) == (50, 37, 8)


def test_a_resume_restores_what_an_earlier_step_set_and_counts_nothing_twice():
    rack = started(
        'name = "a", set = { pump = 30 }',
        'name = "b", set = { count = "count + 1" }, until = "false"',
        head='on_hold = { pump = 0, "loop.mode" = "manual", jacket = 5 }',
    ).scan()
    act(rack, "hold").scan()
    assert (rack["pump"], rack["jacket"], rack.block("loop").mode) == (0, 5, "manual")
    act(act(act(rack, "resume"), "hold"), "resume").scan()
    assert (rack["pump"], rack["count"], rack.block("loop").mode) == (30, 1, "auto")


def test_a_failure_holds_shows_its_first_cause_and_bars_a_resume_while_it_lasts():
    head = 'hold_when = "level > 90 or air < 1"\non_hold = { pump = 0 }'
    rack = started('name = "a", set = { pump = 50 }, until = "false"', head=head)
    rack.scan(level=BAD, air=0).scan(level=95)
    assert (status(rack)["cause"], rack["pump"]) == ("air < 1", 0)
    assert rack.alarm("fill.held") == "unacknowledged"
    for inputs in ({"level": 0}, {"air": BAD}):
        with pytest.raises(InputError, match="still there: air < 1"):
            act(rack.scan(**inputs), "resume")
    assert where(rack.scan(air=5))[0] == "held", "it never resumes by itself"
    assert act(rack, "resume").scan()["pump"] == 50
    assert rack.alarm("fill.held") == "returned"


def test_a_start_into_a_standing_failure_sets_nothing():
    rack = tank(steps('name = "a", set = { pump = 50 }', head='hold_when = "air < 1"')).scan(air=0)
    assert act(rack, "start").record("pump", 3) == [0, 0, 0]


def test_a_timeout_alarms_and_holds_and_a_resume_grants_the_time_again():
    rack = pumping().scan(599)
    assert where(rack)[0] == "running"
    assert (where(rack.scan())[0], rack["pump"]) == ("held", 0)
    assert rack.program.alarms["fill.timeout"].detail == "pumping has not ended within 10min"
    assert where(act(rack, "resume").scan(599))[0] == "running"
    assert where(rack.scan())[0] == "held"


def test_a_condition_on_bad_data_waits_says_so_and_leaves_the_setpoints():
    rack = pumping().scan(15, level=BAD)
    assert (where(rack), rack["pump"], rack["wanted"]) == (("running", "pumping"), 50, 37)
    assert rack.quality("jacket").level == rack.quality("fill.step").level == "good"
    assert status(rack)["bad_data"] == "level is bad: wire break"
    assert status(rack)["waits_for"][0]["text"] == "level [bad] >= target [40 L]"
    assert rack.alarm("fill.bad_data") == "unacknowledged"


def test_a_value_on_bad_data_waits_while_the_others_are_written():
    rack = tank(steps('name = "a", set = { wanted = "level", pump = 9 }, prompt = "Go?"'))
    act(rack.scan(level=BAD), "start").scan(3)
    assert (rack["pump"], rack["wanted"], status(rack)["prompt"]) == (9, 20, None)
    assert (rack.scan(level=33)["wanted"], status(rack)["prompt"]) == (33, "Go?")


def test_a_confirm_meant_for_one_prompt_never_answers_the_next():
    rack = started('name = "a", prompt = "One?"', 'name = "b", prompt = "Two?"')
    visit = status(rack)["visit"]
    with pytest.raises(InputError, match="no prompt is waiting"):
        act(act(rack, "confirm", visit=visit), "confirm")
    for stale in ({"visit": visit}, {"step": "a"}):
        with pytest.raises(InputError, match=r"has ended|not a"):
            act(rack.scan(), "confirm", **stale)
    assert status(rack)["prompt"] == "Two?"


def test_a_prompt_asks_for_a_number_that_later_steps_use():
    ask = 'ask = { name = "mass", range = [0, 30], unit = "kg" }'
    rack = started(f'name = "a", prompt = "Mass?", {ask}', 'name = "b", set.pump = "2 * mass"')
    assert rack.quality("fill.mass").level == "bad"
    for args, refusal in (({}, '"value" is missing'), ({"value": 31}, "outside the range")):
        with pytest.raises(InputError, match=refusal):
            act(rack, "confirm", **args)
    outcome = Act(name="fill.confirm", args={"value": 12}).apply(rack.program, 2.0)
    assert outcome.after == {"Mass?": 12}
    assert rack.scan()["pump"] == 24


def test_branches_loop_and_the_first_true_one_wins():
    rack = started(
        'name = "dose", set.count = "count + 1", wait = 2, '
        'next = [{ when = "count < 3", go = "dose" }]',
        'name = "watch", next = [{ when = "level > 5", go = "full" }, '
        '{ when = "level > 1", go = "complete" }]',
        'name = "full", set.stage = "full"',
    ).scan(20)
    assert (where(rack)[1], rack["count"]) == ("watch", 3)
    assert where(rack.scan(level=BAD))[1] == "watch"
    assert (where(rack.scan(level=9))[1], rack["stage"]) == ("full", 1)


def test_follow_is_clamped_keeps_its_value_on_bad_data_and_is_not_overridden_unseen():
    rack = started('name = "a", follow.wanted = "level + 25 * step_time", until = "false"')
    assert [rack["wanted"], rack.scan()["wanted"], rack.scan(level=BAD)["wanted"]] == [0, 25, 25]
    assert rack.scan(level=0)["wanted"] == 60
    with pytest.raises(InputError, match="by the step a of fill"):
        rack.set("wanted", 3)


def test_a_refused_write_holds_and_is_tried_again_on_a_resume():
    rack = tank(steps('name = "a", set.wanted = "level", set.loop.kp = 3')).scan(level=70)
    act(rack, "start").scan()
    assert status(rack)["cause"] == "a: wanted: 70 is outside the range 0 to 60"
    act(rack.scan(level=44), "resume").scan()
    assert (rack["wanted"], rack.block("loop").params.kp) == (44, 3)


@pytest.mark.parametrize(("ending", "pump"), [("stop", 0), ("abort", 0), ("skip", 50)])
def test_its_own_outputs_rest_after_a_stop_or_an_abort_and_stay_when_complete(ending, pump):
    rack = act(started('name = "a", set.pump = 50, until = "false"'), ending).scan()
    assert rack["pump"] == pump
    assert act(rack, "reset").scan()["pump"] == 0


def test_a_stop_writes_on_hold_unless_it_has_values_of_its_own():
    head = "on_hold.wanted = 5\non_abort.wanted = 1"
    rack = act(started('name = "a", until = "false"', head=head), "stop").scan()
    assert rack["wanted"] == 5
    assert act(rack, "abort").scan()["wanted"] == 1


def test_a_parameter_changes_only_during_a_run():
    with pytest.raises(InputError, match=r"give target to fill\.start"):
        tank().set("fill.target", 5)
    assert where(pumping().set("fill.target", 5).scan(level=6))[1] == "settling"


def test_a_jump_while_held_sets_nothing_until_the_resume():
    rack = act(act(act(tank(), "start"), "hold").scan(), "jump", step="pumping").scan(3)
    assert (where(rack), rack["pump"]) == (("held", "pumping"), 0)
    assert ("prompt", "withdrawn", "Is the drain shut?") in told(rack)
    assert act(rack, "resume").scan()["pump"] == 50


def test_a_condition_waits_for_the_slow_task_that_computes_it():
    slow = """
    [tasks.slow]
    period = "10s"
    [tags.gap]
    [blocks.gap]
    type = "formula"
    task = "slow"
    outputs.out = "gap"
    params.expr = "wanted - 20"
    """
    tags = TAGS.replace('type = "pid"', 'type = "pid"\ntask = "control"')
    rack = Rack.of(tags + slow + steps('name = "a", set.wanted = 30, until = "gap < 1"'))
    assert where(act(rack.scan(air=5), "start").scan(25)) == ("running", "a")


def test_an_operator_keeps_an_output_in_its_own_manual_until_a_step_takes_it_back():
    tables = steps(
        'name = "a", follow.pump = "level", prompt = "On?"',
        'name = "b", set = { "pump.mode" = "auto", pump = 9 }',
    )
    rack = Rack.of(TAGS.replace("safe = 0,", "safe = 0, manual = true,", 1) + tables)
    act(rack, "start").scan(level=5, air=5).set("pump.mode", "manual").set("pump", 70)
    assert rack.scan(3, level=6)["pump"] == 70
    assert act(rack, "confirm").scan()["pump"] == 9


def test_a_controller_goes_on_without_a_bump_from_what_a_step_set_in_manual():
    rack = tank(
        steps(
            'name = "a", set = { loop.mode = "manual", jacket = 80 }',
            'name = "b", set.loop.mode = "auto"',
        )
    ).set("loop.ti", 100)
    assert act(rack, "start").record("jacket", 3) == pytest.approx([80] * 3, abs=0.5)


NESTED = steps(
    'name = "first", start = "rinse", args = { speed = "2 * 10" }',
    'name = "second", start = "rinse"',
) + steps(
    'name = "flush", set.pump = "speed", wait = 5',
    head="parameters.speed.default = 7\non_hold.pump = 0",
    name="rinse",
)


def test_a_sequence_starts_another_and_waits_for_it_again_and_again():
    rack = act(tank(NESTED), "start")
    assert rack.record("pump", 14) == [0, *[20] * 6, *[7] * 6, 7]
    assert where(rack)[0] == where(rack, "rinse")[0] == "complete"


def test_commands_reach_the_sequence_that_is_waited_for():
    rack = act(act(tank(NESTED), "start").scan(2), "hold").scan()
    assert (where(rack, "rinse")[0], rack["pump"]) == ("held", 0)
    with pytest.raises(InputError, match="fill, which started it, is held"):
        act(rack, "rinse.resume")
    assert act(rack, "resume").scan(2)["pump"] == 20
    act(rack, "rinse.stop").scan()
    assert status(rack)["cause"] == "first: rinse was stopped; a resume starts it again"
    assert act(rack, "resume").scan(2)["pump"] == 20
    assert (where(act(rack, "abort").scan(), "rinse")[0], rack["pump"]) == ("aborted", 0)


def test_a_stop_of_control_freezes_the_step_and_its_timers():
    rack = pumping().scan(5).do(Run(do="stop")).scan(700, level=50)
    assert (where(rack), rack["pump"], rack["fill.step_time"]) == (("running", "pumping"), 0, 5)
    assert rack.do(Run(do="start")).scan(level=0)["pump"] == 50
    act(rack.do(Run(do="stop")), "abort").scan()
    with pytest.raises(InputError, match="control is stopped"):
        act(act(rack, "reset"), "start")
    assert rack.do(Run(do="start")).scan()["pump"] == 0


def test_a_warm_restart_goes_on_in_the_step_with_its_time_and_its_setpoints():
    rack = after_power_cut(pumping().scan(5).set("fill.target", 60)).scan(level=50, air=5)
    assert where(rack) == ("running", "pumping")
    assert [rack[it] for it in ("pump", "wanted", "fill.step_time")] == [50, 37, 6]


def test_a_reload_keeps_the_step_by_its_name_or_is_refused():
    longer = FILL.replace(
        'name = "check"', 'name = "new"\n[[sequences.fill.steps]]\nname = "check"'
    )
    rack = reloaded(pumping(), longer).scan()
    assert (where(rack), rack["pump"]) == (("running", "pumping"), 50)
    for tables, refusal in (
        (FILL.replace("pumping", "filling"), 'lacks the active step "pumping"'),
        (FILL.replace("40, range = [0, 80]", "4, range = [0, 8]"), "not allow target = 40"),
        ("", "running in the step pumping"),
    ):
        with pytest.raises(InputError, match=refusal):
            reloaded(rack, tables)
    assert where(reloaded(act(rack, "stop"), FILL.replace("pumping", "x")).scan())[0] == "stopped"


def test_a_restart_on_a_project_without_the_active_step_holds_until_a_jump():
    rack = after_power_cut(pumping(), FILL.replace("pumping", "filling")).scan(level=0, air=5)
    assert (where(rack)[0], rack["pump"], rack.alarm("fill.held")) == ("held", 0, "unacknowledged")
    with pytest.raises(InputError, match="jump to the step"):
        act(rack, "resume")
    assert act(act(rack, "jump", step="filling"), "resume").scan()["pump"] == 50


def test_with_auto_start_it_starts_whenever_it_is_idle_and_control_runs():
    automatic = FILL.replace("on_abort =", "auto_start = true\non_abort =")
    rack = tank(automatic)
    assert (where(rack), rack["fill.target"]) == (("running", "check"), 40)
    assert where(act(rack, "stop").scan(3)) == ("stopped", "none")
    rack.do(Run(do="stop"))
    assert where(act(rack, "reset").scan(3)) == ("idle", "none")
    rack.do(Run(do="start"))
    assert where(rack.scan()) == ("running", "check")
    with pytest.raises(ValueError, match='nobody gives "target"'):
        tank(automatic.replace("default = 40, ", ""))
