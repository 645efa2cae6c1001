import pytest

from scanrig import InputError, load
from scanrig.simulation.checks import check_simulation


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"set": {"setpont": 30}}, 'did you mean "setpoint"?'),
        ({"set": {"setpoint": 90}}, "outside the range 20 to 40"),
        ({"disturb": {"lod": 1}}, 'did you mean "load"?'),
        ({"fault": {"kind": "bais", "tag": "core_temp"}}, 'did you mean "bias"?'),
        ({"end_fault": "fouling"}, 'no fault "fouling"'),
        ({"when": "plant.cor_temp > 1", "disturb": {"load": 1}}, "plant.core_temp"),
    ],
)
def test_a_wrong_event_is_refused_before_the_run_however_late_it_is(event, cause):
    project = load("bioreactor", [{"scenario": {"events": [{"at": "23h"} | event]}}])
    with pytest.raises(InputError, match=r"scenario\.events\[0\]") as refusal:
        check_simulation(project)
    assert cause in str(refusal.value)
