import json
import math
from collections import Counter, deque

import numpy as np
import pytest

from scanrig.core import snapshots
from scanrig.core.commands import Force, Unforce
from scanrig.core.state import Unstorable, decode, encode
from tests.racks import Rack
from tests.records.replay.recordings import replayed
from tests.records.replay.test_player import with_own_block

BLOCK = """
import math
from collections import Counter, defaultdict, deque
import numpy as np
from scanrig import Block, input_port, output_port, state

def itself():
    ring = []
    ring += [ring, ring]
    return ring

class Own(Block):
    x: float = input_port("In")
    out: float = output_port("Out")
    kept: object = state({first}, "What it remembers")

    def step(self, now, dt):
        x, self.out = self.x, self.x * 2
        {statement}
"""
TABLES = """
tags.dp = { input = "io", register = "30001", type = "float32" }
tags.twice = {}
tags.other = {}
blocks.own = { type = "own:Own", inputs = { x = "dp" }, outputs = { out = "twice" } }
blocks.other = { type = "formula", inputs = { x = "dp" }, outputs = { out = "other" }, params = { expr = "x + 1" } }
"""  # noqa: E501


def rack_with(folder, first, statement):
    (folder / "own.py").write_text(BLOCK.format(first=first, statement=statement))
    return Rack.of(TABLES, folder)


def through_json(item):
    return decode(json.loads(json.dumps(encode(item))))


@pytest.mark.parametrize(
    "item",
    [
        {"b": [1, 2.5, None], "a": {"deep": True}},
        {1: "one", 2.5: [], None: 0, "text": {}},
        {"array": [1], "dtype": "float64"},
        {"$table": 1},
        [{"array": np.array([[1.0, math.inf]])}, np.array([1j])],
        deque([1.0, {"a": 2}], maxlen=3),
        [complex(1, -0.0), math.nan],
    ],
    ids=repr,
)
def test_lists_and_tables_come_back_from_json_as_they_were(item):
    assert repr(through_json(item)) == repr(item)


@pytest.mark.parametrize("item", [{1}, print, b"x", {(1, 2): 3}, np.array(["a"])])
def test_what_json_cannot_hold_is_marked_and_stays_marked(item):
    assert isinstance(through_json(item), Unstorable)
    assert encode(through_json(item)) == encode(item)


def test_a_snapshot_of_a_table_stays_as_it_was_while_the_block_runs_on(tmp_path):
    rack = rack_with(tmp_path, '{"seen": []}', 'self.kept["seen"].append(x)').scan(2, dp=1)
    snapshot = snapshots.take(rack.program)
    stored = json.dumps(snapshot)
    rack.scan(dp=2)
    snapshots.restore(rack.program, snapshot)
    rack.scan(dp=3)
    assert rack.block("own").kept == {"seen": [1, 1, 3]}
    assert json.dumps(snapshot) == stored


def test_a_counter_is_still_one_after_a_restart(tmp_path):
    rack = rack_with(tmp_path, "Counter()", "self.kept[int(x)] += 1").scan(2, dp=4)
    assert rack.restarted().scan(dp=5).block("own").kept == Counter({4: 2, 5: 1})


@pytest.mark.parametrize(
    ("unfit", "said"),
    [
        ("x ** 0.5", "a complex number"),
        ("math.nan", "NaN"),
        ("np.float64('nan')", "NaN"),
        ("[1.0, x ** 0.5]", "a complex number"),
        ("{'a': [math.nan]}", "NaN"),
        ("[[1.0], [], [2.0, math.nan]]", "NaN"),
        ("np.array([x ** 0.5])", "a complex number"),
        ("np.array([math.nan])", "NaN"),
        ("itself()", "lists or tables nested deeper than 32"),
    ],
)
def test_unfit_state_fails_its_block_alone_and_all_state_is_still_stored(tmp_path, unfit, said):
    rack = rack_with(tmp_path, "0.0", f"self.kept = {unfit} if x < 0 else x").scan(2, dp=4)
    rack = rack.scan(3, dp=-0.01).restarted()
    failure = rack.program.alarms["own.failed"]
    assert (failure.active, failure.detail) == (True, f'state "kept" holds {said}')
    assert rack.quality("twice").level == "bad"
    assert (rack["other"], rack.quality("other").level) == (0.99, "good")
    assert rack.scan(dp=9)["twice"] == 18
    assert not failure.active


@pytest.mark.parametrize(
    "odd", ["{1}", "[[1.0], {2.0}]", "{(1, 2): 1.0}", "{'a': lambda: 1}", "[1 << 20000]"]
)
def test_an_object_in_state_fails_nothing_and_a_restart_loses_only_that(tmp_path, odd):
    rack = rack_with(tmp_path, "0.0", f"self.kept = {odd}").scan(3, dp=4)
    assert (rack["twice"], rack.alarm("own.failed")) == (8, "normal")
    block = rack.restarted().block("own")
    assert (block.kept, block.out) == (0.0, 8)


@pytest.mark.parametrize(
    ("first", "statement"),
    [
        ("math.nan", "pass"),
        ("np.full(3, np.nan)", "self.kept[0] = x"),
        ("0.0", "self.kept = -math.inf"),
    ],
)
def test_infinity_and_a_nan_that_stands_for_no_value_yet_are_fit(tmp_path, first, statement):
    rack = rack_with(tmp_path, first, statement).scan(3, dp=1)
    assert (rack["twice"], rack.alarm("own.failed")) == (2, "normal")


@pytest.mark.parametrize("kept", ["(x - 10) ** 0.5", "[(x - 10) ** 0.5]", "{7: [x < 10 and 1j]}"])
def test_a_run_in_which_state_goes_wrong_replays_exactly(tmp_path, kept):
    tape = with_own_block(tmp_path, BLOCK.format(first="0.0", statement=f"self.kept = {kept}"))
    tape.run(23).run(34, Force(name="core_temp", value=5))
    assert tape.stepper.program.alarms["own.failed"].active
    tape.run(30, Unforce(name="core_temp")).close()
    result = replayed(tmp_path)
    assert (result["mismatch"], result["scans"]) == (None, 87)
