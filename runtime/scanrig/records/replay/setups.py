"""The project that a segment was recorded with, and the same with other settings."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanrig.core.carry_over import outline
from scanrig.core.errors import InputError, Problem, ProblemsError
from scanrig.core.names import member_of
from scanrig.core.program import Program
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.table import explain
from scanrig.core.schema.tags import TagSpec
from scanrig.core.snapshots import SCANNED_TABLES
from scanrig.drivers.registry import installed_driver
from scanrig.project.catalog import FolderCatalog
from scanrig.project.devices import unknown_keys
from scanrig.project.documents import Layers, read_toml
from scanrig.project.loading import split_setting
from scanrig.project.units import with_units
from scanrig.records.recording.head import Head, fingerprint, software

# The keys that a tag has besides these act in the drivers, on the far side of the recording.
_SCANNED_OF_A_TAG = set(TagSpec.__annotations__) - {"type"}


class Setup:
    """A project, as far as the scan needs it. Devices, their files and the station play no part."""

    def __init__(self, layers: Layers, catalog: FolderCatalog, release: str = "") -> None:
        """`release` is the version of scanrig that made the recording."""
        self.document = layers.document
        self.other: Setup | None = None
        """The same with the other settings, if there are any."""
        self.release = release
        self._catalog = catalog
        try:
            self.spec = ProjectSpec.model_validate(layers.document)
            self._unused: Program | None = Program(self.spec, catalog)
            self.outline = outline(self._unused)
        except ValidationError as error:
            raise layers.error(explain(error, ProjectSpec)) from None
        except ProblemsError as error:
            raise layers.error(error.problems) from None

    def new_program(self) -> Program:
        """The controller, in its initial state."""
        unused, self._unused = self._unused, None
        program = unused or Program(self.spec, self._catalog)
        program.takes_bools_as_numbers = self.release == "0.1.0"
        return program


class Setups:
    """Builds each recorded project once, and notes what may keep it from replaying as it ran."""

    def __init__(
        self, folder: Path, overlays: Sequence[Path] = (), settings: Sequence[str] = ()
    ) -> None:
        """Files that the recording lacks are looked for in `folder`, and where it was made."""
        self.comparing = bool(overlays or settings)
        self.notes: dict[str, None] = {}
        self.changed: dict[str, None] = {}
        """The dotted keys in which the other settings differ from the recorded ones."""
        self._folder = folder.absolute()
        self._overlays = [(str(path), read_toml(path)) for path in overlays]
        self._settings = list(map(split_setting, settings))
        self._built: dict[str, Setup] = {}

    def of(self, head: Head) -> Setup:
        """Raises `InputError` if its blocks cannot be had, or the other settings do not fit it."""
        # The order of a project's tables matters, and == does not see it.
        key = repr((head.document, head.files, release := head.software.get("scanrig", "")))
        if key not in self._built:
            catalog = FolderCatalog(self._find_files(head), head.kept())
            setup = Setup(Layers(_origin(head), head.document), catalog, release)
            if self.comparing:
                setup.other = self._changed(head, setup, catalog)
            self._built[key] = setup
        for name, now in software().items():
            if (then := head.software.get(name, now)) != now:
                self.notes[f"{name} was {then} in the run, and is {now} here"] = None
        return self._built[key]

    def of_all(self, heads: Sequence[Head]) -> list[Setup]:
        """Build them before the replay, so that a refusal does not come hours into it."""
        built, refusals = [], []
        for head in heads:
            try:
                built.append(self.of(head))
            except InputError as refusal:
                refusals.append(refusal)
        if refusals and built:
            raise InputError(
                f"{refusals[0]}\nthis is so in only part of the recording: "
                "see --list, and pick with --from and --to"
            )
        if refusals:
            raise refusals[0]
        return built

    def _find_files(self, head: Head) -> Path:
        def fit(folder: Path) -> tuple[int, int]:
            found = {name: fingerprint(folder / name) for name in head.files}
            return len(found.items() & head.files.items()), sum(map(bool, found.values()))

        folder = max(self._folder, Path(head.path).parent, key=fit)
        for name, recorded in head.files.items():
            found = fingerprint(folder / name)
            if name in head.sources:
                if found not in (None, recorded):
                    note = f"{folder / name} has changed since the run; the recorded code is used"
                    self.notes[note] = None
            elif found is None:
                raise InputError(
                    f"{folder / name}: a block of the recorded project needs this file; "
                    "put it back as it was"
                )
            elif found != recorded:
                note = f"{folder / name} has changed since the run, when its SHA-256 began"
                self.notes[f"{note} {recorded[:12]}"] = None
        return folder

    def _changed(self, head: Head, recorded: Setup, catalog: FolderCatalog) -> Setup:
        layers = Layers(_origin(head), head.document)
        for origin, overlay in self._overlays:
            layers.merge(origin, overlay)
        for key, value in self._settings:
            layers.set(key, value)
        if problems := list(unknown_keys(layers.document, installed_driver)):
            raise layers.error(problems)
        other = Setup(with_units(layers, Path(head.path)), catalog, recorded.release)
        if problems := list(_beyond_replay(recorded.spec, other.spec)):
            raise layers.error(problems)
        for key in keys_that_differ(recorded.document, other.document):
            self.changed[key] = None
            table, _, rest = key.partition(".")
            field = (member_of(rest, other.spec.tags) or ("", ""))[1].partition(".")[0]
            of_the_wire = table == "tags" and field not in {"", *_SCANNED_OF_A_TAG}
            if table not in SCANNED_TABLES or of_the_wire:
                self.notes[f"{key} acts outside the scan, so it changes nothing here"] = None
        for name in _separate_work(other.spec)["tasks"]:
            self.notes[f"the task {name} gives its recorded results, whatever its inputs are"] = (
                None
            )
        return other


def keys_that_differ(old: Any, new: Any, key: str = "") -> Iterator[str]:
    """The dotted keys at which two nests of tables differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from keys_that_differ(old.get(name), new.get(name), f"{key}.{name}")
    elif old != new:
        yield key[1:]


def changes(before: Head | None, head: Head) -> list[str]:
    """The keys and the block files in which a recorded project differs from the one before."""
    if before is None:
        return []
    return list(keys_that_differ(before.document | before.files, head.document | head.files))


def _origin(head: Head) -> str:
    return f"{Path(head.path).name} as recorded"


def _separate_work(spec: ProjectSpec) -> dict[str, Any]:
    tasks = {name: it.model_dump() for name, it in spec.tasks.items() if it.separate}
    blocks = {
        name: it.model_dump() for name, it in spec.blocks.items() if spec.task_of(it) in tasks
    }
    return {"tasks": tasks, "blocks": blocks}


def _beyond_replay(recorded: ProjectSpec, other: ProjectSpec) -> Iterator[Problem]:
    """The recording fixes when each scan was, and which signals there were."""
    old, new = ({name: it.period for name, it in spec.tasks.items()} for spec in (recorded, other))
    for name in keys_that_differ(old, new):
        yield Problem(f"tasks.{name}", "the scans keep their recorded times; use `simulate`")
    old_apart, new_apart = _separate_work(recorded), _separate_work(other)
    for key in keys_that_differ(old_apart, new_apart):
        yield Problem(key, "a separate task keeps its recorded results; use `simulate`")
    before, after = (
        {
            name: (tag.input, tag.output, tag.kind, tag.length)
            for name, tag in spec.tags.items()
            if tag.device
        }
        for spec in (recorded, other)
    )
    for name in keys_that_differ(before, after):
        yield Problem(f"tags.{name}", "inputs and outputs must stay as recorded; use `simulate`")
