"""Named snapshots, one file each in the state folder."""

import re
from collections.abc import Mapping
from pathlib import Path
from time import time
from typing import Any

from scanrig.core.errors import InputError, RunError, unknown
from scanrig.core.snapshots import SCANNED_TABLES
from scanrig.project.loading import Project
from scanrig.project.outside import OutsideView
from scanrig.training.stored import digest, read_stored, write_stored

FORMAT = 1
MOST_SNAPSHOTS = 200

_ONLY_FOR_SHOW = ("description", "unit", "normal", "normal_band", "labels", "priority")
_FITS_ANY_STATE = (*_ONLY_FOR_SHOW, "resume", "integer")
"""The shipped examples have gained these last keys, and their older snapshots must still fit."""
_DIFFERENCES_SHOWN = 5


class Snapshots:
    """A file that cannot be used is listed with its `problem`, and is never overwritten."""

    def __init__(self, state_folder: Path, project: Project) -> None:
        self._folder = state_folder / "snapshots"
        self._project, self._fit = project.spec.name, _fit_of(project)
        self._known: dict[str, tuple[Path, dict[str, Any]]] = {}
        for path in sorted(self._folder.glob("*.json")):
            try:
                self._list(path, read_stored(path, FORMAT))
            except InputError as error:
                self._known[path.stem] = path, {"name": path.stem, "problem": str(error)}

    def listing(self) -> list[dict[str, Any]]:
        """Newest first."""
        entries = [entry for _, entry in self._known.values()]
        return sorted(entries, key=lambda entry: -entry.get("saved", 0.0))

    def save(self, name: str, now: float, state: dict[str, Any]) -> None:
        """Add one, under a name that is free."""
        stem = "-".join([*re.findall("[a-z0-9]+", name.lower()), digest(name)[:8]])
        path = self._folder / f"{stem}.json"
        if name in self._known or path.exists():
            raise InputError(f'there is a snapshot "{name}" already; delete it, or give a new name')
        if len(self._known) >= MOST_SNAPSHOTS:
            raise InputError(f"there are {MOST_SNAPSHOTS} snapshots already; delete one")
        content = {"name": name, "saved": time(), "time": now, "project": self._project}
        content |= {"fit": self._fit, "state": state}
        write_stored(path, FORMAT, content)
        self._list(path, content)

    def read(self, name: str) -> dict[str, Any]:
        """The state of one that fits this project, or `InputError`."""
        content = read_stored(self._path_of(name), FORMAT)
        if problem := self._misfit(content):
            raise InputError(f'the snapshot "{name}" {problem}')
        return dict(content["state"])

    def delete(self, name: str) -> None:
        """Remove one for good."""
        try:
            self._path_of(name).unlink(missing_ok=True)
        except OSError as error:
            raise RunError(f'cannot delete the snapshot "{name}": {error.strerror}') from None
        del self._known[name]

    def _path_of(self, name: str) -> Path:
        if name not in self._known:
            raise InputError(unknown("snapshot", name, self._known))
        return self._known[name][0]

    def _list(self, path: Path, content: Mapping[str, Any]) -> None:
        if not content.keys() >= {"name", "saved", "time", "project", "fit", "state"}:
            raise InputError(f"{path.name}: this is no snapshot")
        # A copy from another folder may bear a name that is taken.
        name = path.stem if content["name"] in self._known else content["name"]
        entry = {"name": name, "saved": content["saved"], "time": content["time"]}
        if problem := self._misfit(content):
            entry["problem"] = f"It {problem}"
        self._known[name] = path, entry

    def _misfit(self, content: Mapping[str, Any]) -> str:
        theirs, ours = content["fit"], self._fit
        changed = sorted(it for it in theirs.keys() | ours.keys() if theirs.get(it) != ours.get(it))
        if not changed:
            return ""
        if content["project"] != self._project:
            return f"is of the project {content['project']}, not of {self._project}"
        more = " and more" if changed[_DIFFERENCES_SHOWN:] else ""
        return (
            f"does not fit this project, in which {', '.join(changed[:_DIFFERENCES_SHOWN])}{more} "
            "changed since; start the demo with the project as it was"
        )


def _fit_of(project: Project) -> dict[str, str]:
    """A checksum of each table that a state depends on.

    They are of the file's own words, which unlike the defaults outlast an upgrade.
    """
    document = project.document
    tables = {
        f"{key}.{name}": {k: v for k, v in table.items() if k not in _FITS_ANY_STATE}
        for key in SCANNED_TABLES
        for name, table in document.get(key, {}).items()
    }
    tables |= {f"devices.{name}": {} for name in project.spec.devices}
    tables |= {"plant": document["plant"]} if project.spec.plant else {}
    tables |= {f"units.{name}": it["loaded"] for name, it in document.get("units", {}).items()}
    tables["scenario.delay_scans"] = {"scans": project.spec.scenario.delay_scans}
    if isinstance(project, OutsideView):
        tables["the controller (--external)"] = {}
    return {key: digest(table)[:12] for key, table in tables.items()}
