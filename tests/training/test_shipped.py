"""Every shipped exercise is passed by doing well, and by nothing less."""

import pytest

from scanrig.project.examples import FOLDER
from tests.training.classroom import classroom
from tests.training.trainees import do_nothing, only_stop, play

pytestmark = pytest.mark.slow

# The moves of a trainee who does well, as `play` takes them.
RIGHT = {
    ("batch-reactor", "exotherm"): {62: {"setpoint": 14}, 93: {"setpoint": 27}},
    ("bioreactor", "drift"): {34: {"temperature.mode": "manual", "jacket_setpoint": 37}},
    ("bioreactor", "leak"): {36: {"selector.mode": "manual", "valve": 0}},
    ("fermenter", "base"): {465: {"spare_base": True}},
    ("fermenter", "overfed"): {
        620: [{"do": "act", "name": "culture.hold"}],
        621: {"culture.growth_rate": 0.15},
        650: [{"do": "act", "name": "culture.resume"}],
    },
    ("transfer-skid", "gauge"): {
        **{minute: {"start": True} for minute in (2.5, 5, 9, 13, 17)},
        7: {"reset": True, "setpoint": 50},
    },
}
# A likely mistake, for the exercises that have one.
WRONG = {
    ("batch-reactor", "exotherm"): {74: {"setpoint": 14}, 93: {"setpoint": 27}},
    ("bioreactor", "drift"): {21: {"selector.mode": "manual", "valve": 0}},
    ("bioreactor", "leak"): {36: {"setpoint": 36}},
}


def test_every_shipped_exercise_is_played_here():
    files = FOLDER.glob("*/exercise-*")
    assert {(it.parent.name, it.stem.removeprefix("exercise-")) for it in files} == set(RIGHT)


@pytest.mark.parametrize(("project", "exercise"), RIGHT)
def test_only_a_trainee_who_does_well_passes(tmp_path, project, exercise):
    with classroom(tmp_path, project) as room:
        right = play(room, exercise, RIGHT[project, exercise])
        others = {"idle": do_nothing(room, exercise), "stops": only_stop(room, exercise)}
        if mistake := WRONG.get((project, exercise)):
            others["wrong"] = play(room, exercise, mistake)
    assert right["passed"] and right["score"] >= 95, right["parts"]
    for who, debrief in others.items():
        assert not debrief["passed"] and debrief["score"] <= 45, (who, debrief["parts"])
    if exercise == "exotherm":
        for debrief in (right, others["idle"], others["wrong"]):
            core, glycol = (debrief["curves"][it] for it in ("plant.core_temp", "glycol_valve"))
            assert max(core) > 30.1 and any(glycol)
            assert not any(on for temp, on in zip(core, glycol, strict=True) if temp > 30.1)
            assert "no_glycol_when_warm" in [event["name"] for event in debrief["events"]]
