"""The example `fermenter` loses its power in each step. Its other figures are in its test files."""

import json

import pytest

from scanrig.core import snapshots
from scanrig.core.carry_over import outline, resume
from scanrig.core.commands import Act
from scanrig.core.schedule import NANOSECONDS
from scanrig.project.examples import FOLDER
from scanrig.project.loading import load
from scanrig.simulation.steppers import open_stepper

pytestmark = pytest.mark.slow

OUTAGE = 180
# Each step, and how long it has run when the power goes.
CUTS = {"inoculate": 30, "batch": 2400, "feed": 21600, "induce": 60, "induced": 900, "harvest": 60}
KEPT = ["culture.step", "culture.growth_rate", "feed_total", "base_total", "acid_total"]


class Vessel:
    def __init__(self):
        overlay = FOLDER / "fermenter/short-batch.toml"
        project = load("fermenter", [overlay], {"scenario.events": []})
        self.stepper, self.events = open_stepper(project, 1, None), []

    def __getitem__(self, name):
        return self.stepper.row[self.stepper.symbols[name].slot]

    @property
    def step(self):
        return ["none", *CUTS][int(self["culture.step"])]

    def run_until(self, condition):
        while not condition():
            assert self.stepper.next_time < 16 * 3600, (self.step, self.events[-5:])
            self.events += self.stepper.step()

    def cut_the_power(self):
        """Stirrer, gases and pumps stand still, and then a new controller reads the state."""
        stepper, project = self.stepper, self.stepper.project
        stored = json.loads(json.dumps(snapshots.take(stepper.program)))
        stepper.field.actuate({name: 0 for name, tag in project.spec.tags.items() if tag.output})
        back = stepper.next_time + OUTAGE
        while stepper.next_time < back:
            deadline = stepper.schedule.next_deadline()
            list(stepper.schedule.take_due(deadline))
            stepper.field.sample(deadline / NANOSECONDS, [])
        stepper.program = project.new_program()
        resume(stepper.program, stored, outline(project.new_program()), only_retained=True)
        self.events += stepper.step()


def test_after_a_power_cut_in_each_step_the_same_batch_goes_on_with_its_totals():
    vessel = Vessel()
    vessel.stepper.command(Act(name="culture.start", args={"growth_rate": 0.21}))
    for step, age in CUTS.items():
        vessel.run_until(lambda step=step: vessel.step == step)
        if step == "feed":
            assert vessel["plant.glucose"] < 0.1, "the restart was taken for the DO spike"
        vessel.run_until(lambda age=age: vessel["culture.step_time"] >= age)
        before, flows = [vessel[it] for it in KEPT], [vessel["feed"], vessel["setpoint"]]
        vessel.cut_the_power()
        # Within what one scan adds to a total.
        assert [vessel[it] for it in KEPT] == pytest.approx(before, abs=0.15), step
        assert vessel["culture.growth_rate"] == 0.21
        assert age <= vessel["culture.step_time"] <= age + 5
        assert [vessel["feed"], vessel["setpoint"]] == pytest.approx(flows, rel=0.01), step
        if step in ("inoculate", "induce", "harvest"):
            vessel.stepper.command(Act(name="culture.confirm"))
    vessel.run_until(lambda: vessel.step == "none")

    assert [it.state for it in vessel.events if it.kind == "step"][-5:] == [*CUTS][1:]
    assert [it.state for it in vessel.events if it.kind == "sequence"] == ["running", "complete"]
    assert vessel["feed_total"] == pytest.approx((1770 - vessel["plant.feed_weight"]) / 1.18, 0.01)
    assert vessel["volume"] == pytest.approx(vessel["plant.volume"], rel=0.01)
    assert vessel["plant.biomass"] == pytest.approx(48.3, rel=0.05)
