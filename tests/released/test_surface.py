"""A program written against a release keeps working in every later one."""

from pathlib import Path

import pytest

from tests.released.surface import REQUIRES, surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.txt"))


@pytest.fixture(scope="module")
def present():
    return set(surface())


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    facts = set(request.param.read_text("utf-8").splitlines())
    kinds = {fact.split()[0] for fact in facts}
    assert kinds == {"python", "command", "route", "key", "block", "plant"}
    return facts


def test_all_that_was_released_is_still_there(released, present):
    assert sorted(fact for fact in released - present if REQUIRES not in fact) == []


def test_nothing_that_was_released_asks_for_more(released, present):
    demands = [fact for fact in present - released if REQUIRES in fact]
    assert sorted(fact for fact in demands if fact.partition(REQUIRES)[0] in released) == []
