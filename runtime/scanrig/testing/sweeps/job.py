"""What a worker is given, and what it gives back."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from scanrig.core.errors import InputError
from scanrig.core.wiring import describe
from scanrig.project.units import with_units
from scanrig.records.recording import head
from scanrig.testing.files import Source
from scanrig.testing.judging import RUN, judge
from scanrig.testing.sweeps.plan import Case
from scanrig.testing.trial import Trial
from scanrig.testing.verdicts import Verdict
from scanrig.testing.virtual import observe_virtual

SIMULATED_ALIKE = ("0.1.0",)
"""The earlier releases whose projects simulate here as they did, so that their sweeps resume."""


class JobResult(NamedTuple):
    """The verdicts of one run, or why there are none."""

    case: Case
    verdicts: dict[str, Verdict]
    error: str = ""

    @property
    def failed(self) -> list[str]:
        """The expectations that failed."""
        return [name for name, verdict in self.verdicts.items() if verdict.status == "failed"]

    @property
    def status(self) -> str:
        """One of "passed", "failed" and "error"."""
        return "error" if self.error else "failed" if self.failed else "passed"


class Job(NamedTuple):
    """A test file with its project, and their fingerprint where the sweep began."""

    source: Source
    fingerprint: str

    def run(self, case: Case) -> JobResult:
        """One run, exactly as `scanrig test` would make it."""
        try:
            if fingerprint(self.source) != self.fingerprint:
                differs = "scanrig's version, or a file that the project names, differs"
                return JobResult(case, {}, f"{differs} from where the sweep began")
            trial = Trial(self.source, case.settings, case.seed)
            seen = observe_virtual(trial)
            if seen.error:
                return JobResult(case, {}, seen.error)
            verdicts = judge(trial, seen)
        except InputError as error:
            return JobResult(case, {}, str(error).replace("\n", "; "))
        except Exception as error:
            return JobResult(case, {}, describe(error))
        if RUN in verdicts:
            return JobResult(case, {}, verdicts[RUN].message)
        return JobResult(case, verdicts)


def fingerprint(source: Source, release: str | None = None) -> str:
    """Changes with the test, the project, the code and models that it names, and scanrig.

    With `release`, it is the one that this earlier version of scanrig gave to the same files.
    """
    document = with_units(source.layers, source.project_path).document
    expectations = source.spec.model_dump(include={"expect"}, exclude_defaults=True)
    parts = [release or head.software()["scanrig"], document, expectations]
    digest = hashlib.sha256(json.dumps(parts, default=str).encode())
    texts = set(head.texts_in(document))
    # A template's files lie in its own folder.
    folders = {it["folder"] for it in _wirings(document) if isinstance(it.get("folder"), str)}
    for text in sorted(texts | {f"{folder}/{text}" for folder in folders for text in texts}):
        for name in (text, f"{text.partition(':')[0]}.py"):
            digest.update((head.fingerprint(source.project_path.parent / name) or "").encode())
    return digest.hexdigest()[:16]


def _wirings(item: Any) -> Iterator[dict[str, Any]]:
    """The tables of a document that have a type: its blocks and plants."""
    if isinstance(item, dict):
        yield from [item] if "type" in item else (it for v in item.values() for it in _wirings(v))
