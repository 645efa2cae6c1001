import json
from typing import Annotated, Literal

import pytest

from scanrig import Argument, Block, InputError, Parameters, action, state
from scanrig.core import snapshots
from scanrig.core.actions import actions_of
from scanrig.core.commands import COMMANDS, Act, parse
from scanrig.core.layout import layout_of
from scanrig.messaging.watcher import Watcher
from tests.racks import Rack

DOSER = """
from typing import Annotated, Literal
from scanrig import Argument, Block, Duration, Parameters, action, output_port, state

class Settings(Parameters):
    most: float = 80.0

class Doser(Block):
    params: Settings
    out: float = output_port("Pump", manipulated=True)
    total: float = state(0.0, "Total")
    log: list = state([], "What was asked")
    busy: bool = state(False, "Dosing")

    def step(self, now, dt):
        self.out = self.total

    @action("Start again from a value")
    def preset(self, value: float = 0.0):
        self.total = value

    @action("Take every kind", role="engineer")
    def note(
        self,
        text: str,
        count: Annotated[int, Argument("Shots", range=(1, 5))] = 1,
        wait: Duration = 60.0,
        now: bool = False,
        way: Literal["up", "down"] = "up",
    ):
        self.log.append([text, count, wait, now, way])

    @action(
        "Dose",
        name="start",
        arguments=lambda it: {"litres": Argument("Volume", "L", (0, it.params.most), default=40)},
        refusal=lambda it: "it is dosing" if it.busy else None,
    )
    def begin(self, **values):
        self.busy, self.total = True, values["litres"]

    @action("Hand over")
    def let_go(self):
        self.mode = "manual"

    @action("Go wrong")
    def spoil(self, how: Literal["refuse", "crash", "nan", "mode"]):
        self.total, self.mode = float("nan") if how == "nan" else 7.0, "manual"
        self.log.append(how)
        if how == "mode":
            self.mode = "warp"
        if how == "refuse":
            raise ValueError("the bottle is empty")
        if how == "crash":
            {}["key"]

class Reader(Doser):
    least: float = state(float("inf"), "The smallest reading")
    last: float = state(float("nan"), "No value yet")

    @action("Note a reading")
    def read(self, value: Annotated[float, Argument(range=(0, float("inf")))]):
        self.least = min(self.least, value)
"""
TABLES = """
tags.pump = { output = "io", safe = 0 }
tags.sp = {}
blocks.doser = { type = "doser:Doser", outputs.out = "pump" }
[blocks.ramp]
type = "profile"
outputs.out = "sp"
params = { start = 0, segments = [{ to = 10, ramp = "10s" }, { to = 50, soak = "5s" }] }
"""


@pytest.fixture
def rack(tmp_path):
    (tmp_path / "doser.py").write_text(DOSER)
    return Rack.of(TABLES, tmp_path).scan()


def act(rack, name, /, **args):
    return Act(name=name, args=args).apply(rack.program, 0.0)


def test_an_action_says_what_it_changed_and_that_survives_a_restart(rack):
    assert act(rack, "doser.preset", value=5) == ({"total": 0}, {"total": 5}, None)
    assert rack.restarted().scan()["pump"] == 5
    assert act(rack, "doser.preset").after == {"total": 0}


def test_infinity_and_a_nan_that_a_block_may_hold_bar_no_action_and_stay_out_of_the_answer(
    tmp_path,
):
    (tmp_path / "doser.py").write_text(DOSER)
    rack = Rack.of(TABLES.replace(":Doser", ":Reader"), tmp_path)
    assert act(rack, "doser.read", value=3) == ({"least": None}, {"least": 3}, None)
    assert json.dumps(Watcher(rack.program).status().actions, allow_nan=False)


def test_each_argument_arrives_as_its_type(rack):
    act(rack, "doser.note", text="a")
    act(rack, "doser.note", text="b", count=3.0, wait="2min", now=1, way="down")
    log = '[["a", 1, 60.0, false, "up"], ["b", 3, 120.0, true, "down"]]'
    assert json.dumps(rack.block("doser").log) == log


@pytest.mark.parametrize(
    ("name", "args", "reason"),
    [
        ("doser.prest", {}, 'did you mean "doser.preset"'),
        ("dosr.preset", {}, 'did you mean "doser.preset"'),
        ("doser.step", {}, "no action"),
        ("doser.preset", {"valeu": 1}, 'did you mean "value"'),
        ("doser.preset", {"value": "5"}, "value: expected a number"),
        ("doser.preset", {"value": float("inf")}, "finite"),
        ("doser.let_go", {"x": 1}, "takes no arguments"),
        ("doser.note", {}, '"text" is missing'),
        ("doser.note", {"text": "x" * 1001}, "at most 1000"),
        ("doser.note", {"text": "", "count": 2.5}, "whole number"),
        ("doser.note", {"text": "", "count": 6}, "range 1 to 5"),
        ("doser.note", {"text": "", "wait": "soon"}, "no duration"),
        ("doser.note", {"text": "", "way": "dawn"}, 'did you mean "down"'),
        ("doser.start", {"litres": 81}, "range 0 to 80"),
        ("doser.spoil", {"how": "refuse"}, "doser.spoil: the bottle is empty"),
        ("doser.spoil", {"how": "crash"}, "failed: KeyError"),
        ("doser.spoil", {"how": "nan"}, '"total" holds NaN'),
        ("doser.spoil", {"how": "mode"}, 'no mode "warp"'),
    ],
)
def test_a_refused_or_failing_action_changes_nothing(rack, name, args, reason):
    before = json.dumps(snapshots.take(rack.program))
    with pytest.raises(InputError, match=reason):
        act(rack, name, **args)
    assert json.dumps(snapshots.take(rack.program)) == before


def test_the_status_follows_the_parameters_and_the_state(rack):
    watcher = Watcher(rack.program)
    rack.set("doser.most", 90)
    start = watcher.status().actions["doser.start"]
    assert start["refusal"] is None
    litres = start["arguments"]["litres"]
    assert (litres["range"], litres["unit"], litres["default"]) == ([0, 90], "L", 40)
    act(rack, "doser.start", litres=85)
    assert watcher.status().actions["doser.start"]["refusal"] == "it is dosing"
    with pytest.raises(InputError, match="it is dosing"):
        act(rack, "doser.start")


def test_an_action_that_changes_the_mode_opens_the_output_to_the_operator(rack):
    act(rack, "doser.let_go")
    assert rack.set("pump", 12).scan()["pump"] == 12


def test_every_command_declares_its_role(rack):
    layout = layout_of(rack.program)

    def role(do, **fields):
        return parse({"do": do, **fields}).role_needed(layout)

    assert role("act", name="doser.preset") == role("act", name="ramp.skip") == "operator"
    assert role("act", name="doser.note") == role("set", name="doser.most", value=1) == "engineer"
    for name in ("doser.mode", "ramp.skip", "pump"):
        assert role("set", name=name, value=1) == "operator"
    guarded = {do for do, command in COMMANDS.items() if command.role == "engineer"}
    assert guarded == {"force", "unforce", "service"}


@pytest.mark.parametrize("key", ["hold", "skip", "restart"])
def test_a_profiles_action_does_what_its_flag_does(rack, key):
    other = rack.scan(3).restarted()
    act(rack, f"ramp.{key}")
    untouched = other.restarted().record("sp", 4)
    assert rack.record("sp", 4) == other.set(f"ramp.{key}", True).record("sp", 4) != untouched


def test_a_profile_refuses_what_would_do_nothing(rack):
    with pytest.raises(InputError, match="not held"):
        act(rack, "ramp.resume")
    with pytest.raises(InputError, match="last segment has ended"):
        act(rack.scan(20), "ramp.skip")


def test_a_mistake_in_the_declaration_is_found_when_the_class_is_made():
    def block(method):
        body = {"__annotations__": {"params": Parameters}, "level": state(0.0, "Level")}
        return type("Mine", (Block,), body | {method.__name__: action("Does it")(method)})

    def untyped(self, value): ...
    def listed(self, value: list[float]): ...
    def step(self): ...
    def fine(self, way: Annotated[Literal["a"], Argument("Which way")]): ...

    for method, reason in ((untyped, "one of the types"), (listed, "types"), (step, "is taken")):
        with pytest.raises(TypeError, match=reason):
            block(method)
    with pytest.raises(TypeError, match="needs a description"):
        action(fine)
    assert actions_of(block(fine))["fine"].signature["way"].choices == ("a",)
