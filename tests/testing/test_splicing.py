from scanrig.core.values import GOOD, bad
from scanrig.messaging.messages import Sample
from scanrig.testing.splicing import Splice


def spliced(scans, samples):
    """Rows of [the scan's time, the sample's time, the row's time]."""
    rows = []
    splice = Splice(lambda row, quality: rows.append(row))
    for time, behind in samples:
        splice.plant_sampled(time, [time], behind)
    splice.scanned(Sample(time, [time], {}) for time in scans)
    return rows


def test_a_sample_waits_for_its_scan():
    assert spliced([0, 1], [(0, 0), (1, 0), (2, 0)]) == [[0, 0, 0], [1, 1, 1]]


def test_the_plant_is_still_judged_while_scans_are_skipped():
    rows = spliced([0, 3], [(time, 0) for time in range(4)])
    assert rows == [[0, 0, 0], [0, 1, 1], [0, 2, 2], [3, 3, 3]]


def test_a_scan_between_two_samples_has_its_own_row():
    assert spliced([0, 0.5, 1], [(0, 0), (1, 0)]) == [[0, 0, 0], [0.5, 0, 0.5], [1, 1, 1]]


def test_no_scan_is_lost_and_time_never_runs_back_when_the_plant_slips():
    rows = spliced(range(6), [(0, 0), (1, 0), (2, 3)])
    assert [row[0] for row in rows] == list(range(6))
    assert [row[2] for row in rows] == [0, 1, 1, 1, 1, 2]


def test_a_scans_quality_goes_with_it():
    seen, broken = [], bad("wire break")
    splice = Splice(lambda row, quality: seen.append(quality))
    splice.scanned([Sample(0, [1, 2], {1: broken})])
    splice.plant_sampled(0, [3], 0)
    assert seen == [[GOOD, broken, GOOD, GOOD]]
