"""A file of JSON lines that only grows, each sealed with the hash of the line before."""

import json
import os
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from scanrig.core.errors import InputError, other_format
from scanrig.records.locking import locked, open_private, sync_folder

FORMAT = 1

_START = b'{"format":'
_FORMAT = re.compile(rb'\{"format":(\d{1,9}),')
_LINE = re.compile(
    rb'(\{"format":\d{1,9},"number":(\d{1,18}),.*),"hash":"([0-9a-f]{64})"\}\0*\r?\n?'
)
_SEALED = re.compile(rb',"hash":"[0-9a-f]{64}"\}')
_BLOCK = 16384
_MOST_FAULTS = 20


class ChainEntry(NamedTuple):
    """One line."""

    body: bytes
    number: int
    """How many entries had been begun when it was written."""
    hash: str

    def fields(self) -> dict[str, Any]:
        """What it says. Of a damaged line, nothing."""
        try:
            fields: dict[str, Any] = json.loads(self.body + b"}")
        except (ValueError, RecursionError):
            return {}
        return fields


class ChainCheck(NamedTuple):
    """What a check of the whole chain found."""

    entries: int
    seal: str
    """The last line's hash, which depends on every byte before it."""
    faults: list[str]


def append(path: Path, fields: dict[str, Any], *, new_entry: bool) -> int:
    """Add a line, wait until it is on the disk, and give its number. Raises `OSError`."""
    # Opened anew each time: another process may have added to it, or a person moved it away.
    with locked(path), open(path, "a+b", buffering=0, opener=open_private) as file:
        size, separator = _mend_tail(file)
        last = next(filter(None, (_parse(path, line) for line in _backwards(file))), None)
        number = (last.number if last else 0) + new_entry
        fields = {"format": FORMAT, "number": number, **fields}
        body = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()[:-1]
        seal = _seal(last.hash if last else "", body)
        rest = b'%s%s,"hash":"%s"}\n' % (separator, body, seal.encode())
        try:
            while rest:
                rest = rest[file.write(rest) :]
            os.fsync(file.fileno())
            if not size:
                sync_folder(path.parent)
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise
    return number


def newest_first(path: Path) -> Iterator[ChainEntry]:
    """The lines that can be read. Raises `OSError`."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        yield from filter(None, (_parse(path, line) for line in _backwards(file)))


def verify(path: Path, seal: str | None = None) -> ChainCheck:
    """Check every line, and that the chain still holds a seal noted earlier. Raises `OSError`."""
    faults, last, seen, suspect = [], ChainEntry(b"", 0, ""), seal is None, 0
    with path.open("rb") as file:
        for place, line in enumerate(file, 1):
            try:
                link, fault = _parse(path, line), ""
            except InputError as error:
                link, fault = None, f"line {place} cannot be checked: {error}"
            if link is None and not fault:
                if not _torn(line) or file.peek(1):
                    fault = f"line {place}, after entry {last.number}, is damaged"
            elif link:
                if link.hash != _seal(last.hash, link.body):
                    fault = (
                        f"line {place}, at entry {link.number}, has been changed or moved, "
                        "or what came before it has been removed"
                    )
                last, seen = link, seen or link.hash == seal
            if fault and (suspect := suspect + 1) <= _MOST_FAULTS:
                faults.append(fault)
    if suspect > _MOST_FAULTS:
        faults.append(f"{suspect - _MOST_FAULTS} more lines are damaged or changed")
    if not last.hash and not faults:
        faults.append("it has no entries: it has been emptied, or its first write failed")
    if not seen:
        faults.append("no line has that seal: the end has been cut off, or the trail rewritten")
    return ChainCheck(last.number, last.hash, faults)


def _seal(previous: str, body: bytes) -> str:
    return sha256(previous.encode() + body).hexdigest()


def _parse(path: Path, line: bytes) -> ChainEntry | None:
    line = line.removeprefix(BOM_UTF8)
    if (version := _FORMAT.match(line)) and int(version[1]) > FORMAT:
        raise InputError(f"{path}: {other_format(int(version[1]), FORMAT)}")
    found = _LINE.fullmatch(line)
    return ChainEntry(found[1], int(found[2]), found[3].decode()) if found else None


def _torn(line: bytes) -> bool:
    """Whether a last line is what a crash leaves: a beginning, and zeros for what never came."""
    line = line.rstrip(b"\0")
    begun = line.startswith(_START) or _START.startswith(line)
    return begun and not line.endswith(b"\n") and not _SEALED.search(line)


def _mend_tail(file: BinaryIO) -> tuple[int, bytes]:
    """Drop a write that never ended, and so was never acknowledged. Other damage is evidence."""
    line = next(_backwards(file), b"")
    size = file.seek(0, os.SEEK_END)
    if line and _torn(line):
        return file.truncate(size - len(line)), b""
    return size, b"\n" if line and not line.endswith(b"\n") else b""


def _backwards(file: BinaryIO) -> Iterator[bytes]:
    position, rest = file.seek(0, os.SEEK_END), b""
    while position:
        step = min(position, max(_BLOCK, len(rest)))
        position = file.seek(position - step)
        *whole, last = (file.read(step) + rest).split(b"\n")
        rest, *lines = [*(line + b"\n" for line in whole), last]
        yield from filter(None, reversed(lines))
    if rest:
        yield rest
