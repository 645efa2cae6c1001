"""A sweep's outcomes as tables, and the worst of them."""

import math
from collections.abc import Iterator, Sequence

from scanrig.files.sheets.writing import Cell
from scanrig.testing.sweeps.job import JobResult


def margins(outcomes: Sequence[JobResult], name: str) -> list[float]:
    """One expectation's margins, in the runs that have one."""
    found = (outcome.verdicts[name].margin for outcome in outcomes if outcome.verdicts)
    return [margin for margin in found if margin is not None]


def by_tightness(outcomes: Sequence[JobResult]) -> list[str]:
    """The expectations: first those that fail most often, then those that come nearest to it.

    Margins have different units, so each is measured by how much the sweep moves it.
    """

    def tightness(name: str) -> tuple[int, float]:
        found = margins(outcomes, name) or [0.0]
        spread = max(found) - min(found)
        failures = sum(name in outcome.failed for outcome in outcomes)
        return -failures, min(found) / spread if spread else math.inf

    return sorted(next((it.verdicts for it in outcomes if it.verdicts), ()), key=tightness)


def worst_first(outcomes: Sequence[JobResult]) -> list[JobResult]:
    """The runs with verdicts: by the number of failures, then by the tightest margins."""
    names = by_tightness(outcomes)

    def badness(outcome: JobResult) -> list[float]:
        keys: list[float] = [-len(outcome.failed)]
        for name in names:
            status, _, _, margin = outcome.verdicts[name]
            unknown = -math.inf if status == "failed" else math.inf
            keys.append(unknown if margin is None else margin)
        return keys

    return sorted((outcome for outcome in outcomes if outcome.verdicts), key=badness)


def sheet(outcomes: Sequence[JobResult], expectations: Sequence[str]) -> Iterator[list[Cell]]:
    """Every run as a row, below a heading."""
    columns = [f"{name}{part}" for name in expectations for part in (".passed", ".margin")]
    yield ["run", *outcomes[0].case.values, "seed", "verdict", *columns, "finding"]
    for number, outcome in enumerate(outcomes, 1):
        cells: list[Cell] = [None] * len(columns)
        if outcome.verdicts:
            verdicts = [outcome.verdicts[name] for name in expectations]
            cells = [cell for it in verdicts for cell in (it.status == "passed", it.margin)]
        findings = [f"{name}: {outcome.verdicts[name].message}" for name in outcome.failed]
        finding = outcome.error or " | ".join(findings)
        values = map(number_or_text, outcome.case.values.values())
        yield [number, *values, outcome.case.seed, outcome.status, *cells, finding]


def number_or_text(written: str) -> float | str:
    """A swept value, as a number where it is one."""
    try:
        number = float(written)
    except ValueError:
        return written
    return number if math.isfinite(number) else written
