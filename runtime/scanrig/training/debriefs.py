"""The debriefs of finished exercises, one file each in the state folder."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from time import time
from typing import Any

import structlog

from scanrig.core.declarations import Member
from scanrig.core.errors import InputError, NotPermitted, RunError
from scanrig.core.schema.project import ProjectSpec
from scanrig.messaging.messages import Actor
from scanrig.training.stored import read_stored, write_stored

FORMAT = 1
MOST_LISTED = 200

_IN_BRIEF = ("number", "title", "written", "trainee", "users", "score", "passed", "complete")


class Debriefs:
    """A debrief tells the faults, so an operator may read only their own."""

    def __init__(self, state_folder: Path) -> None:
        self.open_to_all: int | None = None
        """The one that has just ended, if nobody can be told to be its trainee."""
        self._folder = state_folder / "debriefs"
        stems = [path.stem for path in self._folder.glob("*.json")]
        numbers = sorted(int(stem) for stem in stems if stem.isdecimal())
        self._last = max(numbers, default=0)
        self._unwritten: dict[int, dict[str, Any]] = {}
        self._briefs: list[dict[str, Any]] = []
        for number in numbers[-MOST_LISTED:]:
            with suppress(InputError):
                self._briefs.append(_brief(self._read(number)))

    def add(self, report: dict[str, Any]) -> int:
        """Keep one, and give its number. If the disk fails, it lasts as long as the demo."""
        self._last = number = self._last + 1
        debrief = report | {"number": number, "written": time()}
        try:
            write_stored(self._folder / f"{number}.json", FORMAT, debrief)
        except RunError as error:
            structlog.get_logger().error("debrief not stored", reason=str(error))
            self._unwritten[number] = debrief | {"problem": f"It is not stored: {error}"}
        self._briefs = [*self._briefs[1 - MOST_LISTED :], _brief(debrief)]
        self.open_to_all = None if report["trainee"] or report["users"] else number
        return number

    def listing(self, actor: Actor) -> list[dict[str, Any]]:
        """Those that the actor may read, newest first."""
        return [brief for brief in reversed(self._briefs) if self._may_read(actor, brief)]

    def read(self, number: int, actor: Actor) -> dict[str, Any]:
        """One debrief, or `InputError`."""
        if not 1 <= number <= self._last:
            raise InputError(f"there is no debrief {number}")
        debrief = self._read(number)
        if not self._may_read(actor, debrief):
            raise NotPermitted(f"debrief {number} is another trainee's")
        return debrief

    def _read(self, number: int) -> dict[str, Any]:
        debrief = self._unwritten.get(number)
        debrief = debrief or read_stored(self._folder / f"{number}.json", FORMAT)
        if not debrief.keys() >= set(_IN_BRIEF):
            raise InputError(f"{number}.json: this is no debrief")
        return debrief | {"number": number}

    def _may_read(self, actor: Actor, debrief: dict[str, Any]) -> bool:
        readers = [debrief["trainee"], *debrief["users"]]
        is_open = debrief["number"] == self.open_to_all
        return actor.role == "engineer" or actor.user in readers or is_open


def captions(
    signals: Iterable[str], project: ProjectSpec, outputs: Mapping[str, Member]
) -> dict[str, Any]:
    """What a debrief needs of the project, since it is read after that has changed."""
    sensors = project.sensors
    known = {name: (tag.description or name, tag.unit) for name, tag in project.tags.items()}
    for signal, member in outputs.items():
        title, unit = known.get(sensors.get(signal, ""), (member.description, member.unit))
        known[signal] = f"{title}, true", unit
    shown = {name: known.get(name, (name, "")) for name in signals}
    return {
        "project": project.name,
        "titles": {name: title for name, (title, _) in shown.items()},
        "units": {name: unit for name, (_, unit) in shown.items()},
    }


def _brief(debrief: dict[str, Any]) -> dict[str, Any]:
    return {key: debrief[key] for key in _IN_BRIEF}
