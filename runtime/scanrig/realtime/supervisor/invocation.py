"""What a run was loaded from, so that a restart keeps the `--with` and `--set` of a reload."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import structlog

from scanrig.core.errors import InputError, other_format
from scanrig.project.examples import locate, locate_overlay
from scanrig.project.loading import Project, read_layers, shown_setting
from scanrig.realtime.supervisor.reloading import load_apart
from scanrig.records.locking import replace_file, sync_folder

FILE = "reload.json"
FORMAT = 1


class Invocation(NamedTuple):
    """A project file with its overlays and settings. Paths are absolute."""

    path: str
    overlays: list[str]
    settings: list[str]

    def shown(self) -> "Invocation":
        """The same with no secret URL in its settings, to be logged or stored."""
        return self._replace(settings=list(map(shown_setting, self.settings)))

    def __str__(self) -> str:
        options = [
            *(f"--with {it}" for it in self.overlays),
            *(f"--set {it}" for it in self.shown().settings),
        ]
        return " ".join([self.path, *options])


class Origin(NamedTuple):
    """Where a run's project comes from."""

    run: Invocation
    """What `scanrig run` was given."""
    loaded: Invocation
    """What is in force: that of the last reload, which includes the run's options."""
    dropped: str = ""
    """What of an earlier run's reload no longer applies, and why."""


def load_for_run(
    source: str, overlays: Sequence[Path], settings: Sequence[str], folder: Path, *, cold: bool
) -> tuple[Project, Origin]:
    """Load the project as it was last reloaded, if the run is given what it was given then."""
    path = locate(source)
    paths = [str(locate_overlay(overlay, path).absolute()) for overlay in overlays]
    run, dropped = Invocation(str(path.absolute()), paths, list(settings)), ""
    try:
        earlier = None if cold else _read(folder / FILE)
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        earlier, dropped = None, f"{FILE} is damaged, so the last reload's options are gone"
    if earlier and earlier.loaded != run.shown():
        why = "this run was given other options"
        if earlier.run == run.shown():
            # The stored settings lack this run's secrets. A reload's own have none.
            added = earlier.loaded.settings[len(run.settings) :]
            earlier = Origin(run, earlier.loaded._replace(settings=[*run.settings, *added]))
            try:
                project = load_apart(*read_layers(*earlier.loaded))
            except InputError as error:
                why = str(error)
            else:
                log = structlog.get_logger()
                log.warning("the last reload's options still apply", loaded=str(earlier.loaded))
                return project, earlier
        dropped = f"the last reload, of {earlier.loaded}, no longer applies: {why}"
    return load_apart(*read_layers(source, overlays, settings)), Origin(run, run, dropped)


def write_origin(folder: Path, origin: Origin) -> None:
    """Store it, or raise `OSError`. With nothing to keep there is no file."""
    path = folder / FILE
    if origin.loaded != origin.run:
        run, loaded = origin.run.shown(), origin.loaded.shown()
        content = {"format": FORMAT, "run": run._asdict(), "loaded": loaded._asdict()}
        replace_file(path, json.dumps(content))
    elif path.exists():
        path.unlink()
        sync_folder(folder)


def _read(path: Path) -> Origin | None:
    if not os.path.exists(path):  # noqa: PTH110  # It never raises, whatever the folder is.
        return None
    content = json.loads(path.read_bytes())
    if content["format"] != FORMAT:
        raise InputError(f"{path}: {other_format(content['format'], FORMAT)}")
    return Origin(Invocation(**content["run"]), Invocation(**content["loaded"]))
