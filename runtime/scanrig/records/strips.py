"""A stretch of history without a gap, as arrays, and its form on disk."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from scanrig.core.values import Vector

VALUE, LOW, HIGH = range(3)
LEVELS = ("good", "uncertain", "bad", "missing")
BAD, MISSING = LEVELS.index("bad"), LEVELS.index("missing")
REASON_BITS = 14
"""A quality's code is its level above the index of its reason, so the larger code is worse."""
REASON_MASK = (1 << REASON_BITS) - 1

_GROUPED = b"G"
"""Begins what `pack_rows` gives. No zlib stream begins with it."""
_BEYOND_A_ROUND_NUMBER, _BEYOND_FLOAT32 = np.uint64(2**48 - 1), np.uint64(2**29 - 1)
"""The bits of a float64 that are zero in such a number."""


@dataclass(frozen=True)
class Strip:
    """Rows in order of time. A column is a tag, or one element of a vector."""

    names: Sequence[str]
    since: float
    """The time of the row before the first. After a gap, that of the first."""
    times: Vector
    numbers: Vector
    """By row, column, and `VALUE`, `LOW` or `HIGH`. NaN where there was no usable value."""
    codes: NDArray[np.uint16]
    """The worst quality, by row and column."""
    reasons: Sequence[str]
    """The first is empty."""

    def __len__(self) -> int:
        return len(self.times)

    def cut(self, start: int, stop: int | None = None) -> Self:
        """Some of the rows."""
        rows = slice(start, stop)
        return replace(
            self,
            since=float(self.times[start - 1]) if start else self.since,
            times=self.times[rows],
            numbers=self.numbers[rows],
            codes=self.codes[rows],
        )

    def only(self, names: Sequence[str]) -> Self:
        """These columns. One that it does not have is missing."""
        places = {name: place for place, name in enumerate(self.names)}
        chosen = np.array([places.get(name, -1) for name in names], int)
        numbers, codes = self.numbers[:, chosen], self.codes[:, chosen]
        numbers[:, chosen < 0], codes[:, chosen < 0] = np.nan, MISSING << REASON_BITS
        return replace(self, names=names, numbers=numbers, codes=codes)

    def follows(self, earlier: "Strip") -> bool:
        """Whether the two can be joined."""
        return bool(self.since == earlier.times[-1]) and self.names == earlier.names


def reason_index(reasons: dict[str, int], reason: str) -> int:
    """A reason's index, which is added if it is new. Past the last index, that of no reason."""
    if len(reasons) > REASON_MASK:
        return reasons.get(reason, 0)
    return reasons.setdefault(reason, len(reasons))


def join(strips: Sequence[Strip]) -> Strip:
    """One strip of several, each of which follows the one before."""
    reasons, codes = {"": 0}, []
    for strip in strips:
        own, indexes = strip.codes & REASON_MASK, np.zeros(len(strip.reasons), np.uint16)
        # Only those in use, or reasons would be handed on from strip to strip for ever.
        for index in np.unique(own[own > 0]).tolist():
            indexes[index] = reason_index(reasons, strip.reasons[index])
        codes.append(strip.codes - own + indexes[own])
    return Strip(
        strips[0].names,
        strips[0].since,
        np.concatenate([strip.times for strip in strips]),
        np.concatenate([strip.numbers for strip in strips]),
        np.concatenate(codes).astype(np.uint16),
        list(reasons),
    )


def pack_times(strip: Strip) -> bytes:
    """What the columns share: the times and the reasons."""
    reasons = json.dumps(list(strip.reasons)).encode()
    return zlib.compress(reasons + b"\n" + _planes(strip.times.astype("<f8")), 1)


def unpack_times(packed: bytes) -> tuple[Vector, list[str]]:
    """What `pack_times` was given."""
    reasons, _, times = zlib.decompress(packed).partition(b"\n")
    return _unplane(times, "<f8"), json.loads(reasons)


def pack_cells(numbers: Vector, codes: NDArray[np.uint16]) -> bytes:
    """Numbers and qualities, without loss."""
    bits = numbers.astype("<f8").reshape(-1, 3).view("<u8").T.copy()
    # Extremes are near the value or equal to it, so this leaves mostly zeros.
    bits[LOW:] ^= bits[VALUE]
    qualities, planes = codes.astype("<u2").tobytes(), _planes(bits)
    # Noise has no patterns to find, and packs best with a code of its own for each plane.
    packer, size = zlib.compressobj(1, strategy=zlib.Z_RLE), len(planes) // 8
    parts = [qualities, *(planes[at : at + size] for at in range(0, len(planes), size))]
    as_noise = b"".join(packer.compress(it) + packer.flush(zlib.Z_BLOCK) for it in parts)
    return min(as_noise + packer.flush(), zlib.compress(qualities + planes, 1), key=len)


def pack_rows(numbers: Vector, codes: NDArray[np.uint16]) -> bytes:
    """As `pack_cells`, for a few rows of many columns. Those of like precision go side by side."""
    used = np.bitwise_or.reduce(numbers.astype("<f8").view("<u8"), axis=(0, 2))
    groups = (used & _BEYOND_A_ROUND_NUMBER > 0).astype(np.uint8) + (used & _BEYOND_FLOAT32 > 0)
    order = groups.argsort(kind="stable")
    cells = pack_cells(numbers[:, order], codes[:, order])
    return _GROUPED + zlib.compress(groups.tobytes()) + cells


def unpack_cells(packed: bytes, rows: int) -> tuple[Vector, NDArray[np.uint16]]:
    """What `pack_cells` or `pack_rows` was given, by row and column."""
    if packed[:1] == _GROUPED:
        unpacker = zlib.decompressobj()
        groups = np.frombuffer(unpacker.decompress(packed[1:]), np.uint8)
        places = groups.argsort(kind="stable").argsort()
        numbers, qualities = unpack_cells(unpacker.unused_data, rows)
        return numbers[:, places], qualities[:, places]
    raw = zlib.decompress(packed)
    cells = len(raw) // (2 + 3 * 8)
    bits = _unplane(raw[2 * cells :], "<u8").reshape(3, cells)
    bits[LOW:] ^= bits[VALUE]
    codes = np.frombuffer(raw, "<u2", cells)
    return bits.view("<f8").T.reshape(rows, -1, 3), codes.reshape(rows, -1)


def _planes(words: NDArray[Any]) -> bytes:
    """The first byte of every number, then the second, and so on: like bytes compress better."""
    return words.reshape(-1).view(np.uint8).reshape(-1, 8).T.tobytes()


def _unplane(raw: bytes, dtype: str) -> NDArray[Any]:
    return np.frombuffer(raw, np.uint8).reshape(8, -1).T.copy().view(dtype).reshape(-1)
