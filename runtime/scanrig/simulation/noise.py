"""The random numbers behind a plant's noisy sensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_DRAWN_AHEAD = 128
"""numpy takes as long over one number as over twenty, and gives the same stream either way."""


class Noise:
    """A seeded stream of standard normal numbers."""

    def __init__(self, entropy: int | Sequence[int]) -> None:
        self._generator = np.random.default_rng(entropy)
        self._ahead: list[float] = []
        """The numbers that were drawn but not yet given out, the next one last."""
        self._before: Mapping[str, Any] = {}
        """The generator's state before it drew them."""

    def draw(self, shape: int | tuple[int, ...] | None = None) -> Any:
        """The next number or, with a `shape`, an array of the next ones."""
        if shape is not None:
            return np.array([self.draw() for _ in range(np.empty(shape).size)]).reshape(shape)
        if not self._ahead:
            self._before = self._generator.bit_generator.state
            self._ahead = self._generator.standard_normal(_DRAWN_AHEAD)[::-1].tolist()
        return self._ahead.pop()

    def snapshot(self) -> Mapping[str, Any]:
        """The state of a generator that has drawn only the numbers given out so far."""
        if self._ahead:
            given = _DRAWN_AHEAD - len(self._ahead)
            self.restore(self._before)
            self._generator.standard_normal(given)
        return self._generator.bit_generator.state

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        self._generator.bit_generator.state = snapshot
        self._ahead = []
