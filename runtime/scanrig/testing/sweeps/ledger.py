"""The results file: a heading, then one line of JSON for each run as it ends.

Where a later version of scanrig goes on with the file, it writes a heading of its own first.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from pydantic import TypeAdapter, ValidationError

from scanrig.core.errors import InputError, RunError, other_format
from scanrig.testing.sweeps.job import JobResult
from scanrig.testing.sweeps.plan import Case

FORMAT = 1
KIND = "scanrig sweep"
MAX_LINE = 2**22


class Ledger:
    """`done` holds the runs that have verdicts. One that ended in an error is tried again."""

    def __init__(self, path: Path, fingerprint: str, earlier: Mapping[str, str] = {}) -> None:
        """`earlier` has the same sweep's fingerprint in earlier releases, each with its version."""
        self.path = path
        self.done: dict[Case, JobResult] = {}
        self.made_by: dict[Case, str] = {}
        """The version of scanrig, for each run in `done` that an earlier one made."""
        self._releases = {**earlier, fingerprint: ""}
        self._release = ""
        """The earlier release that the file's last heading is of, if it is of one."""
        self._heading = json.dumps({"kind": KIND, "format": FORMAT, "fingerprint": fingerprint})
        try:
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None
        try:
            if not path.stat().st_size:
                self._append(self._heading)
            elif not self._read().endswith(b"\n"):
                self._append("")
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self._file.close()

    def add(self, outcome: JobResult) -> None:
        """Keep an outcome, whatever becomes of this process afterwards."""
        verdicts = {name: verdict._asdict() for name, verdict in outcome.verdicts.items()}
        entry = {"case": outcome.case._asdict(), "verdicts": verdicts, "error": outcome.error}
        if self._release:
            self._append(self._heading)
            self._release = ""
        self._append(json.dumps(entry))

    def _append(self, line: str) -> None:
        try:
            self._file.write(f"{line}\n".encode())
            os.fsync(self._file.fileno())
        except OSError as error:
            raise RunError(f"{self.path}: cannot write it: {error.strerror}") from None

    def _read(self) -> bytes:
        """Returns the last line. One that was cut short or damaged only costs its run."""
        reader = TypeAdapter(JobResult)
        with self.path.open("rb") as file:
            self._release = self._release_of(_heading_in(last := file.readline(MAX_LINE)))
            while line := file.readline(MAX_LINE):
                last = line
                try:
                    outcome = reader.validate_json(line)
                except ValidationError:
                    if heading := _heading_in(line):
                        self._release = self._release_of(heading)
                    continue
                if outcome.verdicts and not outcome.error:
                    self.done[outcome.case] = outcome
                    if self._release:
                        self.made_by[outcome.case] = self._release
        return last

    def _release_of(self, heading: dict[str, object] | None) -> str:
        """The earlier release that wrote a heading, or "". That of another sweep is refused."""
        if not heading:
            raise InputError(f"{self.path}: this is no results file of a sweep; choose a new name")
        if heading.get("format") != FORMAT:
            raise InputError(f"{self.path}: {other_format(heading.get('format'), FORMAT)}")
        if (release := self._releases.get(str(heading.get("fingerprint")))) is None:
            raise InputError(
                f"{self.path}: it holds runs of another test file, project or version of scanrig; "
                "name the files that it was made with, or choose a new name"
            )
        return release


def _heading_in(line: bytes) -> dict[str, object] | None:
    try:
        found = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) and found.get("kind") == KIND else None
