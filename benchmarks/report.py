"""Run a case beside its peer, and print how they compare."""

from collections.abc import Callable
from statistics import median

ROUNDS = 5


def interleave(*cases: Callable[[], dict[str, float]]) -> list[dict[str, float]]:
    """The median of each figure of each case. Taking turns spreads the machine's noise evenly."""
    rounds = [[case() for case in cases] for _ in range(ROUNDS)]
    return [
        {figure: median(run[figure] for run in runs) for figure in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


def compare(name: str, ours: float, peer: float, unit: str, at_most: float) -> None:
    """Print one row: both figures, their ratio, and whether it is within the target."""
    ratio = ours / peer if peer else (float("inf") if ours else 0.0)
    verdict(
        name,
        f"{ours:.4g} against {peer:.4g} {unit}: {ratio:.3g}×",
        f"≤ {at_most:.3g}×",
        ratio <= at_most,
    )


def verdict(name: str, figure: str, target: str, held: bool) -> None:
    """Print one row whose target is not a ratio."""
    print(f"{name:<58} {figure:<44} target {target:<14} {'ok' if held else 'MISSED'}", flush=True)
