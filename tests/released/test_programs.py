"""What release 0.1.0 let a user's block and an operator do, and a stricter check could forbid."""

import pytest

from scanrig import Simulation
from scanrig.core.commands import Set
from scanrig.project.loading import load
from scanrig.project.warnings import warnings_about
from scanrig.records.recording import head
from tests.records.replay.recordings import Tape, replayed

CODE = """
from scanrig import Block, Plant, input_port, output_port, state

class Counter(Block):
    track: float = input_port("A port with the name of a method")
    out: float = output_port("How many values it has seen")
    seen: set = state(set(), "No snapshot holds a set")

    def step(self, now, dt):
        self.seen.add(self.track)
        self.out = len(self.seen)

class Clock(Plant):
    time: float = output_port("Seconds")
    odd: object = state(object(), "Nor any other object")

    def step(self, dt):
        self.time += dt
"""
PROJECT = """
format = 1
name = "own"
tasks.control.period = "1s"
devices.io.url = "modbus://127.0.0.1:5020"
tags.clock = { input = "io", register = "30001", type = "float32" }
tags.count = {}
blocks.own = { type = "own:Counter", inputs = { track = "clock" }, outputs = { out = "count" } }
plant = { type = "own:Clock", outputs = { time = "clock" } }
scenario.duration = "9s"
"""


def test_a_set_as_state_and_a_port_named_track_still_simulate_with_a_warning(tmp_path):
    (tmp_path / "own.py").write_text(CODE)
    (tmp_path / "own.toml").write_text(PROJECT)
    project = load(tmp_path / "own.toml")
    assert list(Simulation(project).run()["count"]) == list(range(1, 11))
    hides, lost = (warning.message for warning in warnings_about(project))
    assert '"track" hides the method' in hides
    assert '"seen" cannot be stored' in lost


NAMED = """
from scanrig import Block, Plant, input_port, output_port, state

class Counter(Block):
    track: float = input_port("Anything")
    out: float = output_port("How many steps it has made")
    {declared}

    def step(self, now, dt):
        {counted}

class Clock(Plant):
    time: float = output_port("Seconds")

    def step(self, dt):
        self.time += dt
"""
WAYS = {
    "state": ('NAME: int = state(0, "Steps")', "self.out = self.NAME = self.NAME + 1"),
    "attribute": ("NAME = 0", "self.out = self.NAME = self.NAME + 1"),
    "method": ("def NAME(self): return self.out + 1", "self.out = self.NAME()"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["actions", "totals", "flawed"])
def test_a_block_keeps_a_name_of_its_own_that_later_releases_have_a_use_for(tmp_path, name, way):
    declared, counted = (line.replace("NAME", name) for line in WAYS[way])
    (tmp_path / "own.py").write_text(NAMED.format(declared=declared, counted=counted))
    (tmp_path / "own.toml").write_text(PROJECT)
    assert list(Simulation(load(tmp_path / "own.toml")).run()["count"]) == list(range(1, 11))


@pytest.mark.parametrize(("release", "gain"), [("0.1.0", 1), ("0.2.0", 3.5)])
def test_true_for_a_gain_replays_as_its_release_took_it(tmp_path, monkeypatch, release, gain):
    monkeypatch.setitem(head.software(), "scanrig", release)
    tape = Tape(tmp_path)
    tape.stepper.program.takes_bools_as_numbers = release == "0.1.0"
    tape.run(5).run(20, Set(name="jacket.kp", value=True)).close()
    assert tape.stepper.program.runners["jacket"].block.params.kp == gain
    result = replayed(tmp_path)
    assert (result["mismatch"], result["scans"]) == (None, 25)
