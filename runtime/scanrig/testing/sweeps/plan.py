"""Which runs a sweep makes: every point of a grid, times every random draw."""

import itertools
import json
import math
import random
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

from scanrig.core.errors import InputError, unknown
from scanrig.project.documents import parse_value

MAX_RUNS = 100_000
DEFAULT_DRAWS = 100

_FORMS = {
    "uniform": "uniform(LOW, HIGH)",
    "loguniform": "loguniform(LOW, HIGH)",
    "normal": "normal(MEAN, DEVIATION)",
}
_CALL = re.compile(r"(\w+)\(([^,]*),([^,]*)\)")


class Case(NamedTuple):
    """One run. Its settings are the very text that `--set` takes, so a rerun is exact."""

    settings: tuple[str, ...]
    seed: int

    @property
    def values(self) -> dict[str, str]:
        """The value of each swept key, as written."""
        return dict(setting.split("=", 1) for setting in self.settings)


class Distribution(NamedTuple):
    """How one key is drawn."""

    kind: str
    first: float
    second: float

    def quantile(self, share: float) -> str:
        """The value below which this share of all draws lies."""
        if self.kind == "normal":
            return _spell(NormalDist(self.first, self.second).inv_cdf(share))
        if self.kind == "loguniform":
            return _spell(self.first ** (1 - share) * self.second**share)
        return _spell(self.first * (1 - share) + self.second * share)


class Plan:
    """A seed draws the same values at every point of the grid, and whatever the number of draws."""

    def __init__(self, grids: Sequence[str], randoms: Sequence[str], draws: int | None) -> None:
        if not (grids or randoms or draws):
            raise InputError("nothing to sweep; add --grid, --random, or --runs for seeds alone")
        axes = [_axis(written) for written in grids]
        drawn = [_distribution(written) for written in randoms]
        keys = [key for key, _ in (*axes, *drawn)]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"{twice[0]} is swept twice; give it once")
        if "scenario.seed" in keys:
            raise InputError("each run has its own seed; choose them with --seed and --runs")
        self.grid, self.random = dict(axes), dict(drawn)
        self.draws = draws or (DEFAULT_DRAWS if drawn else 1)
        size = self.draws * math.prod(map(len, self.grid.values()))
        if size > MAX_RUNS:
            raise InputError(f"{size:,} runs pass the limit of {MAX_RUNS:,}; sweep fewer")

    def cases(self, first_seed: int) -> list[Case]:
        """Every run, in the order of the table."""
        axes = [[f"{key}={value}" for value in values] for key, values in self.grid.items()]
        draws = [(self._draw(seed), seed) for seed in range(first_seed, first_seed + self.draws)]
        return [
            Case(point + drawn, seed) for point in itertools.product(*axes) for drawn, seed in draws
        ]

    def typical(self) -> list[tuple[str, ...]]:
        """The settings of a few runs. If the project refuses them all, a key must be wrong."""
        medians = [f"{key}={each.quantile(0.5)}" for key, each in self.random.items()]
        return [
            (*(f"{k}={v[round(at * (len(v) - 1))]}" for k, v in self.grid.items()), *medians)
            for at in (0.0, 0.5, 1.0)
        ]

    def _draw(self, seed: int) -> tuple[str, ...]:
        # Python promises this stream for every version, which numpy does not.
        shares = {key: random.Random(f"{seed} {key}").random() or 0.5 for key in self.random}
        return tuple(f"{key}={self.random[key].quantile(share)}" for key, share in shares.items())


def _pair(flag: str, written: str, sample: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in written.partition("="))
    if not (key and value):
        raise InputError(f'{flag} {written}: write it like "plant.params.mass={sample}"')
    return key, value


def _axis(written: str) -> tuple[str, list[str]]:
    key, text = _pair("--grid", written, "30,40,50")
    if text.startswith("[") and isinstance(listed := parse_value(text), list) and listed:
        try:
            return key, list(dict.fromkeys(json.dumps(it, ensure_ascii=False) for it in listed))
        except TypeError:
            raise InputError(f"--grid {written}: put dates and times in quotes") from None
    if ":" in text and "," not in text and not text[0].isalpha():
        try:
            first, last, many = text.split(":")
            low, high, count = float(first), float(last), int(many)
            if not (2 <= count <= MAX_RUNS and math.isfinite(high - low)):
                raise ValueError
        except ValueError:
            form = f"FIRST:LAST:COUNT, like 30:50:5, with a count from 2 to {MAX_RUNS:,}"
            raise InputError(f"--grid {written}: a range is {form}") from None
        values = [_spell(low + (high - low) * step / (count - 1)) for step in range(count)]
    else:
        values = [value.strip() for value in text.split(",")]
    if not all(values):
        raise InputError(f"--grid {written}: a value is empty; remove the spare comma")
    return key, list(dict.fromkeys(values))


def _distribution(written: str) -> tuple[str, Distribution]:
    key, text = _pair("--random", written, "normal(40, 2)")
    if not (call := _CALL.fullmatch(text)):
        raise InputError(f"--random {written}: write one of {'; '.join(_FORMS.values())}")
    if (kind := call[1]) not in _FORMS:
        raise InputError(f"--random {written}: {unknown('distribution', kind, _FORMS)}")
    try:
        first, second = float(call[2]), float(call[3])
    except ValueError:
        first = second = math.nan
    if not (abs(first) < 1e300 and abs(second) < 1e300):
        raise InputError(f"--random {written}: {_FORMS[kind]} takes two plain numbers")
    rule, kept = {
        "normal": ("DEVIATION is above 0", second > 0),
        "uniform": ("LOW is below HIGH", first < second),
        "loguniform": ("LOW is above 0 and below HIGH", 0 < first < second),
    }[kind]
    if not kept:
        raise InputError(f"--random {written}: in {_FORMS[kind]}, {rule}")
    return key, Distribution(kind, first, second)


def _spell(number: float) -> str:
    return f"{number:.8g}"
