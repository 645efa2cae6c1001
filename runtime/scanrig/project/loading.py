"""Load a project: read it, apply overlays and settings, and check all of it."""

import copy
import gc
import pickle
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError

from scanrig.core.block import Block
from scanrig.core.component import Parameters
from scanrig.core.errors import InputError, Problem, ProblemsError
from scanrig.core.layout import Layout, layout_of
from scanrig.core.plant import Plant
from scanrig.core.program import Program
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.table import explain
from scanrig.core.wiring import validate
from scanrig.project.catalog import FolderCatalog
from scanrig.project.destinations import check_recipients
from scanrig.project.devices import check_devices, completed, unknown_keys
from scanrig.project.documents import Layers, parse_value, read_toml
from scanrig.project.examples import locate, locate_overlay
from scanrig.project.mimics.files import mimic_files
from scanrig.project.pages import check_pages
from scanrig.project.scada import check_scada
from scanrig.project.secrets import HIDDEN, concealed, holds_secret
from scanrig.project.units import with_units

Overlay: TypeAlias = str | PathLike[str] | Mapping[str, Any]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Loading makes many objects that stay, and each full collection would go through them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Project:
    """A checked project, as `load` returns it.

    Public are `name`, `path`, `document`, `changed`, `blocks`, `plant` and `error`. The rest is
    scanrig's own, and may change.

    It can be pickled, to hand it to another process. Unpickling runs none of the user's code;
    `blocks`, `plant`, `new_program` and `catalog` then load it, from the kept source.
    """

    @_collector_paused()
    def __init__(self, path: Path, layers: Layers, *, shipped_only: bool = False) -> None:
        """With `shipped_only` it raises `NotShipped` rather than run any of a user's code."""
        self.path = path.absolute()
        """The project's file."""
        self.folder = self.path.parent
        self.catalog = FolderCatalog(self.folder, shipped_only=shipped_only)
        expanded = with_units(layers, self.path)
        self._layers = expanded.settled()
        self._unexpanded = None if expanded is layers else layers
        self._packed_layout: bytes | None = None
        with self.naming_the_file():
            self.document = completed(self._layers.document, self.folder, self.catalog.driver)
            """The file's tables, with overlays, settings and units applied. Do not change it."""
            self.spec = _validated(self.document, self.catalog)
        self.mimic_files = mimic_files(self.spec, self.folder)
        with self.naming_the_file():
            self._unused: Program | None = Program(self.spec, self.catalog)
            problems = list(check_devices(self.spec, self.folder, self.catalog.driver))
            problems += check_recipients(self.spec)
            if self.spec.scada.modbus:
                problems += check_scada(self.layout)
            if "overview" in self.spec.model_fields_set:
                problems += check_pages(self.layout)
            if problems:
                raise ProblemsError(*problems)

    @property
    def name(self) -> str:
        """The project's name."""
        return self.spec.name

    def changed(self, overlay: Mapping[str, Any]) -> "Project":
        """This project with an overlay on top: tables as in the file. It is checked anew."""
        layers = Layers(self.path.name, self.document)
        if self._unexpanded and "units" in overlay:
            layers = copy.deepcopy(self._unexpanded)
        layers.merge("changes", overlay)
        return Project(self.path, layers)

    def blocks(self) -> dict[str, Block]:
        """A new instance of each block, wired and in its initial state, by name."""
        return {name: runner.block for name, runner in self.new_program().runners.items()}

    def plant(self) -> tuple[type[Plant], Parameters]:
        """The plant's class and its checked parameters, or `InputError` if there is none."""
        if self.spec.plant is None:
            raise self.error("plant", "is missing; this needs a [plant] table as its model")
        if self.spec.plant.parts:
            raise self.error("plant.parts", "this needs a plant of one type as its model")
        try:
            cls = self.catalog.plant(self.spec.plant.type)
        except InputError as error:
            raise self.error("plant.type", str(error)) from None
        with self.naming_the_file():
            return cls, validate(
                cls,
                self.spec.plant.params,
                "plant.params",
                self.catalog.within(self.spec.plant.folder),
            )

    def error(self, key: str, message: str) -> InputError:
        """An error to raise about a dotted key. It names the file or overlay that set the key."""
        return self._layers.error([Problem(key, message)])

    # From here on, scanrig's own.

    @_collector_paused()
    def __getstate__(self) -> dict[str, Any]:
        """Each process unpacks what it needs: control the spec, and the station the layout."""
        if self._packed_layout is None:
            # Unpacked, that of 10,000 loops is more than a socket's backlog may hold.
            self._packed_layout = zlib.compress(pickle.dumps(self.layout), level=1)
        state = {key: it for key, it in vars(self).items() if key not in ("spec", "layout")}
        return state | {"_unused": None}

    @cached_property
    def spec(self) -> ProjectSpec:
        """The document as checked tables."""
        if "layout" in vars(self):
            return self.layout.spec
        with _collector_paused():
            return ProjectSpec.model_validate(self.document)

    @cached_property
    def layout(self) -> Layout:
        """The plain description of its tags, blocks and alarms."""
        with _collector_paused():
            if self._packed_layout is not None:
                layout: Layout = pickle.loads(zlib.decompress(self._packed_layout))
                return layout
            self._unused = self.new_program()
            return layout_of(self._unused)

    def described(self) -> "Project":
        """Make ready for a process that runs no program: keep the layout, and free the rest."""
        self.spec, self._unused = self.layout.spec, None
        return self

    def new_program(self) -> Program:
        """The controller, in its initial state."""
        program, self._unused = self._unused, None
        return program or Program(self.spec, self.catalog)

    @contextmanager
    def naming_the_file(self) -> Iterator[None]:
        """Put the file's name before the problems raised inside."""
        try:
            yield
        except ProblemsError as error:
            raise self._layers.error(error.problems) from None


def _validated(document: Mapping[str, Any], catalog: FolderCatalog) -> ProjectSpec:
    misspelt = list(unknown_keys(document, catalog.driver))
    try:
        spec = ProjectSpec.model_validate(document)
    except ValidationError as error:
        found = explain(error, ProjectSpec)
        # A newer format has keys that this version cannot know. Only the version matters.
        if newer := [p for p in found if p.key == "format" and "upgrade" in p.message]:
            raise ProblemsError(*newer) from None
        # Without its units, none of their names would pass.
        found = [p for p in found if p.key.startswith("units.")] or found
        # A misspelt key also leaves the right one missing. One message says it all.
        tables = {problem.key.rpartition(".")[0] for problem in misspelt}
        found = [p for p in found if tables.isdisjoint((p.key, p.key.rpartition(".")[0]))]
        raise ProblemsError(*misspelt, *found) from None
    if misspelt:
        raise ProblemsError(*misspelt)
    return spec


def load(
    source: str | PathLike[str],
    overlays: Iterable[Overlay] | None = None,
    settings: Iterable[str] | Mapping[str, Any] | None = None,
) -> Project:
    """Load a project file or an example, or raise `InputError` naming the file, key and fix.

    `overlays` are files or tables, merged in order. `settings` then replace single values: a
    mapping from dotted keys, or strings like "scenario.duration=2h".
    """
    return Project(*read_layers(source, overlays, settings))


@_collector_paused()
def read_layers(
    source: str | PathLike[str],
    overlays: Iterable[Overlay] | None = None,
    settings: Iterable[str] | Mapping[str, Any] | None = None,
) -> tuple[Path, Layers]:
    """The first half of `load`, which checks nothing and runs no code."""
    path = locate(source)
    layers = Layers(str(source), read_toml(path))
    for overlay in overlays or ():
        if isinstance(overlay, Mapping):
            layers.merge("an overlay", overlay)
        else:
            layers.merge(str(overlay), read_toml(locate_overlay(overlay, path)))
    pairs = (
        settings.items() if isinstance(settings, Mapping) else map(split_setting, settings or ())
    )
    for key, value in pairs:
        layers.set(key, value)
    return path, layers


def shown_setting(setting: str) -> str:
    """A "KEY=VALUE" as it may be logged or stored: with no secret URL."""
    key, value = split_setting(setting)
    return f"{key}={HIDDEN}" if holds_secret(concealed(value, key)) else setting


def split_setting(setting: str) -> tuple[str, Any]:
    """The key and the value of "KEY=VALUE"."""
    key, equals, written = setting.partition("=")
    if not equals or "://" in key:
        shown = "".join(setting.partition("://")[:2]) + HIDDEN * ("://" in setting)
        raise InputError(f'--set {shown}: write it as KEY=VALUE, like "scenario.duration=2h"')
    key, written = key.strip(), written.strip()
    # These hold text that looks like a number or a bool, and a shell strips the quotes.
    is_text = key.rpartition(".")[2] in ("register", "expr", "when", "reset_when", "name", "unit")
    value = parse_value(written)
    return key, written if is_text and not isinstance(value, str) else value
