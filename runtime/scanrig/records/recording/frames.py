"""The outer format of a segment: numbered frames, each compressed and with a checksum.

A segment is a HEAD, a SNAPSHOT, any mix of SCANS and SNAPSHOTs, and an END. The frame's header and
the HEAD's version are the same in every format, so that a newer one is never taken for damage.
"""

import json
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FORMAT = 1
FOLDER = "recording"
HEAD, SNAPSHOT, SCANS, END = b"H", b"K", b"S", b"E"
LARGEST = 2**28
"""Bytes of a segment, and of what one frame unpacks to."""

_MARKER = b"SRIG"
_LABEL = struct.Struct("<4sI")
_FIELDS = struct.Struct("<cIIIdd")
HEADER_SIZE = _LABEL.size + _FIELDS.size
_NAME = re.compile(r"[0-9]{10}\.rec")


class RecordedFrame(NamedTuple):
    """One frame. All but its content can be read without unpacking it."""

    kind: bytes
    scans: int
    """How many it holds, or in an END the segment does. A HEAD has the format's version here."""
    first: float
    """The earliest Unix time in it."""
    last: float
    packed: bytes = b""

    def content(self) -> bytes:
        """What it holds, or `ValueError`."""
        unpacker = zlib.decompressobj(-zlib.MAX_WBITS)
        try:
            content = unpacker.decompress(self.packed, LARGEST)
        except zlib.error as error:
            raise ValueError(str(error)) from None
        if not unpacker.eof:
            raise ValueError("a frame is too large")
        return content

    def stored(self, number: int) -> bytes:
        """Its bytes, as the frame with this number in its segment."""
        fields = _FIELDS.pack(self.kind, number, len(self.packed), *self[1:4])
        checksum = zlib.crc32(self.packed, zlib.crc32(fields))
        return _LABEL.pack(_MARKER, checksum) + fields + self.packed


def pack(*parts: bytes) -> bytes:
    """A frame's content as it is stored. Each part is compressed with a code of its own."""
    packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
    packed = [packer.compress(part) + packer.flush(zlib.Z_BLOCK) for part in parts]
    return b"".join(packed) + packer.flush()


def as_json(item: Any) -> bytes:
    """One line, from which every float reads back the same."""
    return json.dumps(item, separators=(",", ":"), default=_plain).encode("ascii")


def whole_frames(data: bytes) -> Iterator[tuple[int, int, RecordedFrame]]:
    """Each frame whose checksum holds, after its number and the offset of its end."""
    at, view = 0, memoryview(data)
    while 0 <= (at := data.find(_MARKER, at)) <= len(data) - HEADER_SIZE:
        _, checksum = _LABEL.unpack_from(data, at)
        kind, number, size, scans, first, last = _FIELDS.unpack_from(data, at + _LABEL.size)
        end = at + HEADER_SIZE + size
        if end <= len(data) and zlib.crc32(view[at + _LABEL.size : end]) == checksum:
            yield number, end, RecordedFrame(kind, scans, first, last, data[at + HEADER_SIZE : end])
            at = end
        else:
            at += 1


def size_of_frame(header: bytes) -> int:
    """How many bytes the frame with this header claims to have."""
    if len(header) < HEADER_SIZE:
        return len(header)
    return HEADER_SIZE + int(_FIELDS.unpack_from(header, _LABEL.size)[2])


def segment_name(number: int) -> str:
    """The name of a segment's file."""
    return f"{number:010d}.rec"


def segments_in(folder: Path) -> list[Path]:
    """The segments of a ring, oldest first."""
    return sorted(path for path in folder.iterdir() if _NAME.fullmatch(path.name))


def _plain(item: Any) -> Any:
    return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)
