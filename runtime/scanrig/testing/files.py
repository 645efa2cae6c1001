"""Find test files, and read them together with their projects."""

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from scanrig.core.errors import InputError, unknown
from scanrig.core.schema.table import explain
from scanrig.project.documents import Layers, read_toml
from scanrig.project.examples import examples, locate, locate_overlay
from scanrig.project.loading import Project, split_setting
from scanrig.testing.schema import TrialSpec

PATTERN = "test-*.toml"


@dataclass(frozen=True)
class Source:
    """A test file and its project as they were read. It can be pickled."""

    path: Path
    spec: TrialSpec
    project_path: Path
    layers: Layers

    @property
    def name(self) -> str:
        """What reports call it: its folder and its stem."""
        return f"{Path(os.path.normpath(self.path.absolute())).parent.name}/{self.path.stem}"

    def project(self, settings: Iterable[str] = ()) -> Project:
        """The project, with still more settings like "KEY=VALUE"."""
        layers = copy.deepcopy(self.layers)
        for setting in settings:
            layers.set(*split_setting(setting))
        return Project(self.project_path, layers)


def find(names: Iterable[str]) -> list[Path]:
    """The test files that files, folders and names of examples stand for, each once."""
    found: dict[Path, Path] = {}
    for name in names:
        for path in _expand(name):
            found.setdefault(path.resolve(), path)
    return list(found.values())


def read(path: Path, overlays: Sequence[Path] = (), settings: Sequence[str] = ()) -> Source:
    """Read a test file. `overlays` and `settings` go on top of its own."""
    spec = _read_spec(path)
    try:
        beside = path.parent / spec.project
        is_example = spec.project in examples() and not beside.is_file()
        project = examples()[spec.project] if is_example else locate(beside)
    except (InputError, OSError, ValueError) as error:
        known = "/" in spec.project or spec.project.endswith(".toml")
        nearby = [found.name for found in path.parent.glob("*.toml") if found != path]
        reason = (
            error if known else unknown("file or example", spec.project, [*examples(), *nearby])
        )
        raise InputError(f"{path}: project: {reason}") from None
    project = Path(os.path.normpath(project)) if not path.parent.is_symlink() else project
    layers = Layers(spec.project if is_example else str(project), read_toml(project))
    try:
        for name in spec.overlays:
            layers.merge(name, read_toml(path.parent / name))
        layers.merge(str(path), {"scenario": spec.scenario} if spec.scenario else {})
        for key, value in spec.set.items():
            layers.set(key, value, str(path))
    except (InputError, ValueError) as error:
        raise InputError(f"{path}: {str(error).replace('--set', 'set', 1)}") from None
    for overlay in overlays:
        layers.merge(str(overlay), read_toml(locate_overlay(overlay, project)))
    for setting in settings:
        layers.set(*split_setting(setting))
    return Source(path, spec, project.absolute(), layers)


def _read_spec(path: Path) -> TrialSpec:
    document = read_toml(path)
    if "tasks" in document and "project" not in document:
        raise InputError(f"{path}: this is a project; name a test file, or the folder of its tests")
    try:
        return TrialSpec.model_validate(document)
    except ValidationError as error:
        found = explain(error, TrialSpec)
        newer = [it for it in found if it.key == "format" and "upgrade" in it.message]
        raise Layers(str(path), document).error(newer or found) from None


def _expand(name: str) -> list[Path]:
    path, shipped = Path(name), examples()
    try:
        if path.exists() and not path.is_dir():
            return [path]
        example, _, stem = name.partition("/")
        # The copy that `scanrig init` made goes before the example of the same name.
        if stem and Path(f"{name}.toml").is_file() and not path.is_dir():
            return [Path(f"{name}.toml")]
        if path.is_dir() and (found := _in_folder(path)):
            return found
    except OSError as error:
        raise InputError(f"{name[:200]}: {error.strerror}") from None
    if path.is_dir():
        raise InputError(f"{name}: this folder holds no file named {PATTERN}")
    if example not in shipped:
        nearby = [str(found) for found in path.parent.glob("*.toml")]
        raise InputError(unknown("test file, folder or example", name, [*shipped, *nearby]))
    files = {found.stem: found for found in _in_folder(shipped[example].with_suffix(""))}
    stem = stem.removesuffix(".toml")
    if not files or (stem and stem not in files):
        raise InputError(
            f"the example {example} has {unknown('test file', stem or PATTERN, files)}"
        )
    return [files[stem]] if stem else list(files.values())


def _in_folder(folder: Path) -> list[Path]:
    """Hidden folders are left out, and so are virtual environments with the examples' tests."""
    found = []
    for parent, folders, names in os.walk(folder):
        if "pyvenv.cfg" in names:
            folders.clear()
            continue
        folders[:] = [it for it in folders if not it.startswith(".")]
        found += [Path(parent, name) for name in names if Path(name).match(PATTERN)]
    return sorted(found)
