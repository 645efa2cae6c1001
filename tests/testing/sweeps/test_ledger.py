import shutil
from pathlib import Path

import pytest

from scanrig import InputError
from scanrig.testing.sweeps.job import JobResult
from scanrig.testing.sweeps.ledger import Ledger
from scanrig.testing.sweeps.plan import Case
from scanrig.testing.verdicts import Verdict

FINGERPRINT = "0123456789abcdef"


@pytest.fixture
def path(tmp_path):
    sample = Path(__file__).parents[2] / "formats" / "sweep-results-1.jsonl"
    return Path(shutil.copy(sample, tmp_path))


def test_results_of_format_1_resume_and_an_error_is_tried_again(path):
    with Ledger(path, FINGERPRINT) as ledger:
        ((case, outcome),) = ledger.done.items()
    assert case == Case(("plant.params.mass=30",), 1)
    assert outcome.verdicts == {"low": Verdict("failed", "x < 1 is false at 4 s", 4.0, -0.5)}


def test_a_line_that_was_cut_short_costs_only_its_own_run(path):
    path.write_bytes(path.read_bytes()[:-20])
    added = JobResult(Case((), 9), {"low": Verdict("passed", "", None, 0.1 + 0.2)})
    with Ledger(path, FINGERPRINT) as ledger:
        ledger.add(added)
    with Ledger(path, FINGERPRINT) as ledger:
        assert len(ledger.done) == 2
        assert ledger.done[added.case] == added


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "upgrade scanrig"),
        (FINGERPRINT, "other", "another test file"),
        ('{"kind"', "notes", "no results file"),
    ],
)
def test_a_file_that_is_not_this_sweeps_is_refused_and_left_alone(path, old, new, message):
    path.write_text(text := path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Ledger(path, FINGERPRINT)
    assert path.read_text() == text
