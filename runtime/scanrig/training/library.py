"""Find a project's exercise files, and check each against the project."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.expressions import Symbol, condition
from scanrig.core.guards import condition_at
from scanrig.core.schema.table import explain
from scanrig.project.documents import Layers, read_toml
from scanrig.project.loading import Project
from scanrig.project.outside import OutsideView
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.doubts import doubts_about_scenario
from scanrig.training.adapting import adapted
from scanrig.training.exercise import Exercise

PREFIX = "exercise-"
MOST_EXERCISES = 200


class Library:
    """The files are read when they are asked for, so they can be edited while a demo runs."""

    def __init__(self, project: Project, speed: float = 1.0) -> None:
        """`speed` is the demo's, which stays if an outside controller is not told the clock."""
        self._speed = speed
        self.folder = project.path.with_suffix("")
        self._project = project
        self._added: dict[str, Path] = {}

    def add(self, wanted: str) -> str:
        """The name of an exercise, given its name or a file anywhere."""
        path = Path(wanted)
        if wanted in self._files() or (path.name == wanted and not path.suffix):
            return wanted
        self._added[_name_of(path)] = path
        return _name_of(path)

    def read(self, name: str) -> Exercise:
        """One exercise, or `InputError`."""
        return self.check(name)[0]

    def check(self, name: str) -> tuple[Exercise, list[str]]:
        """One exercise with the warnings about it, or `InputError`."""
        files = self._files()
        if not files:
            raise InputError(f"this project has no exercise; add {self.folder}/{PREFIX}NAME.toml")
        if name not in files:
            raise InputError(unknown("exercise", name, files))
        return self._fitted(files[name])

    def listing(self) -> list[dict[str, Any]]:
        """Each exercise in brief. One that cannot be used has a `problem` instead."""
        found: list[dict[str, Any]] = []
        for name, path in self._files().items():
            try:
                exercise, warnings = self._fitted(path)
            except InputError as error:
                found.append({"name": name, "problem": str(error)})
            else:
                length = exercise.scenario.duration - exercise.hand_over
                told = exercise.model_dump(include={"title", "briefing", "speed"})
                found.append({"name": name, "length": length, "warnings": warnings, **told})
        return found

    def _fitted(self, path: Path) -> tuple[Exercise, list[str]]:
        project = self._project
        if not isinstance(project, OutsideView):
            return _checked(path, project)
        exercise, warnings = _checked(path, project.whole)
        try:
            exercise, left_out = adapted(exercise, project, self._speed)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return exercise, warnings + left_out

    def _files(self) -> dict[str, Path]:
        paths = sorted(self.folder.glob(f"{PREFIX}*.toml"))[:MOST_EXERCISES]
        return {_name_of(path): path for path in paths} | self._added


def read_exercise(path: Path, project: Project) -> Exercise:
    """Read a file, or raise `InputError` naming the file, the key and the likely fix."""
    return _checked(path, project)[0]


def _checked(path: Path, project: Project) -> tuple[Exercise, list[str]]:
    document = read_toml(path)
    if "tasks" in document:
        raise InputError(f"{path}: this is a project; name an exercise file")
    layers = Layers(str(path), document)
    try:
        exercise = Exercise.model_validate(document)
    except ValidationError as error:
        found = explain(error, Exercise)
        newer = [it for it in found if it.key == "format" and "upgrade" in it.message]
        raise layers.error(newer or found) from None
    staged = Layers(str(path), project.document | {"scenario": document["scenario"]})
    staged_project = Project(project.path, staged)
    symbols = check_simulation(staged_project)
    if problems := list(_check(exercise, staged_project, symbols)):
        raise layers.error(problems)
    doubts = [
        Problem(f"limits.{name}.keep", condition(limit.keep, symbols).doubt())
        for name, limit in exercise.limits.items()
    ]
    doubts += doubts_about_scenario(staged_project, symbols)
    return exercise, [f"{path}: {key}: {message}" for key, message in doubts if message]


def _check(
    exercise: Exercise, project: Project, symbols: Mapping[str, Symbol]
) -> Iterator[Problem]:
    late = 'lies after the end of "scenario.duration"'
    for name, limit in exercise.limits.items():
        try:
            keep = condition_at(f"limits.{name}.keep", limit.keep, symbols)
        except ProblemsError as error:
            yield from error.problems
        else:
            # A bare tag may be a switch that is wired as a number. A sum would earn every point.
            if (term := keep.stray_number()) and term not in keep.reads:
                yield Problem(f"limits.{name}.keep", keep.doubt())
        if limit.start >= exercise.scenario.duration:
            yield Problem(f"limits.{name}.from", late)
    for index, event in enumerate(exercise.scenario.events):
        if (event.at or 0.0) > exercise.scenario.duration:
            yield Problem(f"scenario.events[{index}].at", late)
    for index, panel in enumerate(exercise.trends):
        for signal in panel:
            if signal not in symbols:
                yield Problem(f"trends[{index}]", unknown("signal", signal, symbols))
            elif symbols[signal].length:
                yield Problem(f"trends[{index}]", f'"{signal}" is a vector; name single numbers')
    alarms, interlocks = project.new_program().alarms.by_name, project.spec.interlocks
    for name in (exercise.acknowledge and exercise.acknowledge.alarms) or ():
        if name not in alarms:
            yield Problem("acknowledge.alarms", unknown("alarm", name, alarms))
    for name in (exercise.trips and exercise.trips.interlocks) or ():
        if name not in interlocks:
            yield Problem("trips.interlocks", unknown("interlock", name, interlocks))


def _name_of(path: Path) -> str:
    return path.stem.removeprefix(PREFIX)
