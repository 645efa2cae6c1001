"""The results file: a heading, then one line of JSON for each run as it ends."""

import json
import os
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

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path = path
        self.done: dict[Case, JobResult] = {}
        heading = {"kind": KIND, "format": FORMAT, "fingerprint": fingerprint}
        try:
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None
        try:
            if not path.stat().st_size:
                self._append(json.dumps(heading))
            elif not self._read(fingerprint).endswith(b"\n"):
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
        self._append(json.dumps(entry))

    def _append(self, line: str) -> None:
        try:
            self._file.write(f"{line}\n".encode())
            os.fsync(self._file.fileno())
        except OSError as error:
            raise RunError(f"{self.path}: cannot write it: {error.strerror}") from None

    def _read(self, fingerprint: str) -> bytes:
        """Returns the last line. One that was cut short or damaged only costs its run."""
        reader = TypeAdapter(JobResult)
        with self.path.open("rb") as file:
            self._check(last := file.readline(MAX_LINE), fingerprint)
            while line := file.readline(MAX_LINE):
                last = line
                try:
                    outcome = reader.validate_json(line)
                except ValidationError:
                    continue
                if outcome.verdicts and not outcome.error:
                    self.done[outcome.case] = outcome
        return last

    def _check(self, line: bytes, fingerprint: str) -> None:
        try:
            heading = json.loads(line)
        except (ValueError, RecursionError):
            heading = None
        if not isinstance(heading, dict) or heading.get("kind") != KIND:
            raise InputError(f"{self.path}: this is no results file of a sweep; choose a new name")
        if heading.get("format") != FORMAT:
            raise InputError(f"{self.path}: {other_format(heading.get('format'), FORMAT)}")
        if heading.get("fingerprint") != fingerprint:
            raise InputError(
                f"{self.path}: it holds runs of another test file, project or version of scanrig; "
                "delete it, or choose a new name"
            )
