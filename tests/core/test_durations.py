import math

import pytest

from scanrig.core.durations import format_duration, parse_duration


@pytest.mark.parametrize(
    ("written", "seconds"),
    [("5ms", 0.005), ("1.5s", 1.5), ("10 min", 600), ("24h", 86400), ("7d", 604800), (3, 3)],
)
def test_a_duration_reads_as_seconds_and_survives_being_shown(written, seconds):
    assert parse_duration(written) == seconds
    assert parse_duration(format_duration(seconds)) == seconds


@pytest.mark.parametrize("written", ["90s", "250min", "4.5h", "48h", "90d"])
def test_a_duration_is_shown_in_the_unit_that_a_person_would_pick(written):
    assert format_duration(parse_duration(written)) == written


@pytest.mark.parametrize("written", ["5m", "1,5s", "-1s", "", True, -1, math.nan, "1e99h", [1]])
def test_anything_else_is_refused(written):
    with pytest.raises(ValueError, match="duration"):
        parse_duration(written)
