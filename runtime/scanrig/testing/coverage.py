"""Which interlocks and alarms the tests exercised, and which they never did."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from scanrig.core.names import signal
from scanrig.core.program import SYSTEM_ALARMS
from scanrig.testing.verdicts import Result


@dataclass
class Coverage:
    """For each interlock and alarm of one project, the test files that set it off."""

    project: str
    interlocks: dict[str, list[str]] = field(default_factory=dict)
    alarms: dict[str, list[str]] = field(default_factory=dict)

    def missed(self) -> dict[str, list[str]]:
        """The interlocks and the alarms that were never exercised."""
        kinds = {"interlocks": self.interlocks, "alarms": self.alarms}
        return {kind: [name for name in by if not by[name]] for kind, by in kinds.items()}


def coverage(results: Iterable[Result]) -> list[Coverage]:
    """One for each project. Bad data trips any interlock, so only its own condition counts."""
    found: dict[Path, Coverage] = {}
    for result in results:
        if result.observation.external:
            continue
        trial, events = result.trial, result.observation.trace.events
        spec = trial.project.spec
        entry = found.setdefault(trial.project.path.resolve(), Coverage(spec.name))
        happened = {(event.kind, event.name, event.state, event.text) for event in events}
        raised = {e.name for e in events if e.kind == "alarm" and e.state == "unacknowledged"}
        for name, interlock in spec.interlocks.items():
            files = entry.interlocks.setdefault(name, [])
            if ("interlock", name, "tripped", interlock.when) in happened:
                files.append(trial.source.name)
        # These tell of faults in software, which no scenario can bring about.
        exempt = {*SYSTEM_ALARMS, *(f"{block}.failed" for block in spec.blocks)}
        # Every sequence has these, whether or not anything in it could raise them.
        exempt |= {f"{name}.{it}" for name in spec.sequences for it in ("failed", "not_set")}
        exempt |= {
            f"{name}.timeout"
            for name, sequence in spec.sequences.items()
            if all(step.timeout is None for step in sequence.steps)
        }
        exempt |= {f"{name}.held" for name, it in spec.sequences.items() if not it.hold_when}
        exempt |= {f"{name}.calibration_abandoned" for name in spec.tags}
        # The controller has no link to a device that only the plant needs.
        unlinked = spec.devices.keys() - spec.linked_devices()
        exempt |= {f"{name}.{it}" for name in unlinked for it in ("offline", "write_failed")}
        for symbol in map(signal, trial.symbols):
            if symbol.kind == "alarm" and (name := symbol.subject) not in exempt:
                files = entry.alarms.setdefault(name, [])
                if name in raised:
                    files.append(trial.source.name)
    return list(found.values())
