"""Recipes: the files that say which sequence a batch runs, and with which parameters."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, ValidationError

from scanrig.core.errors import InputError, Problem, other_format, unknown
from scanrig.core.names import join, split
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.table import Table, explain
from scanrig.files.text import read_text
from scanrig.project.documents import Layers, parse_toml
from scanrig.project.examples import examples

FORMAT = 1
MAX_BYTES = 2**16
MOST_FILES = 500
"""So many TOML files of one folder are looked through for recipes."""

_NAMES_A_SEQUENCE = re.compile(r"""^\s*["']?sequence["']?\s*=""", re.MULTILINE)


class RecipeSpec(Table):
    """What a recipe's file holds."""

    format: int
    """The version of the file's format: 1."""
    name: str = Field(min_length=1, max_length=200)
    """What the station and the record call it."""
    description: str = Field("", max_length=2000)
    """What it is for, for display."""
    project: str | None = None
    """The name of the project, or of the unit's template, that it is for. Others refuse it."""
    sequence: str = Field(min_length=1, max_length=200)
    """The sequence that it starts, as a unit's template calls it."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Values for the sequence's parameters. One that is left out takes its default."""


class RecipeFile(NamedTuple):
    """A recipe as it was read. The text goes into the record, so a later edit changes nothing."""

    file: str
    text: str

    @classmethod
    def read(cls, path: Path, shown_as: str | None = None) -> "RecipeFile":
        """Read it in any common encoding, or raise `InputError`."""
        return cls(shown_as or str(path), read_text(path, MAX_BYTES))


class Recipe(NamedTuple):
    """A recipe that fits one unit of a project."""

    spec: RecipeSpec
    unit: str
    """Empty for the project as a whole."""
    sequence: str
    """The sequence's full name."""
    parameters: dict[str, Any]
    """Those that the file gives, as the sequence takes them: a duration is in seconds."""


def fit_recipe(source: RecipeFile, project: ProjectSpec, unit: str | None) -> Recipe:
    """Check a recipe against a project, or one of its units. Raises `InputError`."""
    document = parse_toml(source.text, source.file)
    error = Layers(source.file, document).error
    if (version := document.get("format", FORMAT)) != FORMAT:
        is_number = isinstance(version, int)
        why = other_format(version, FORMAT) if is_number else f"write format = {FORMAT}, unquoted"
        raise error([Problem("format", why)])
    if "sequence" not in document and document.keys() & {"tags", "units", "sequences", "blocks"}:
        raise InputError(f'{source.file}: this is no recipe; a recipe has sequence = "NAME"')
    try:
        spec = RecipeSpec.model_validate(document)
    except ValidationError as invalid:
        raise error(explain(invalid, RecipeSpec)) from None
    if unit and unit not in project.units:
        raise InputError(
            unknown("unit", unit, project.units) + "; it has none" * (not project.units)
        )
    sequence = join(unit or "", spec.sequence)
    if sequence not in project.sequences:
        raise error([Problem("sequence", _no_sequence(spec.sequence, project, unit))])
    unit = split(sequence)[0]
    template = project.units[unit].loaded if unit else None
    own_name = template.name if template else project.name
    if spec.project not in (None, own_name, project.name):
        wrong = f'this recipe is for "{spec.project!s:.80}", not for "{own_name}"'
        raise error([Problem("project", wrong)])
    declared, parameters, problems = project.sequences[sequence].parameters, {}, []
    for word, written in spec.parameters.items():
        try:
            if word not in declared:
                raise ValueError(f"{sequence} has {unknown('parameter', word, declared)}")
            parameters[word] = declared[word].argument.accept(written)
        except ValueError as refusal:
            problems.append(Problem(f"parameters.{word:.80}", str(refusal)))
    if problems:
        raise error(problems)
    return Recipe(spec, unit, sequence, parameters)


def find_recipes(path: Path, project: ProjectSpec | None = None) -> dict[str, Path]:
    """The recipes that lie near a project's file, and near its units' templates, by file name.

    They are the TOML files that name a `sequence`: beside the file, in `recipes/`, or in the
    folder that is called as the file is. Of two with one name, the first in that order counts.
    """
    owners = [path]
    for name, unit in project.units.items() if project else ():
        if not split(name)[0]:
            beside = path.parent / unit.template
            owners.append(beside if beside.is_file() else examples().get(unit.template, beside))
    folders = [
        folder for it in owners for folder in (it.parent, it.parent / "recipes", it.with_suffix(""))
    ]
    found: dict[str, Path] = {}
    for folder in dict.fromkeys(folders):
        for file in sorted(folder.glob("*.toml"))[:MOST_FILES]:
            with suppress(InputError, OSError):
                if file.is_file() and _NAMES_A_SEQUENCE.search(read_text(file, MAX_BYTES)):
                    found.setdefault(file.name, file)
    return found


def _no_sequence(wanted: str, project: ProjectSpec, unit: str | None) -> str:
    units = [name for name in project.units if join(name, wanted) in project.sequences]
    if units and not unit:
        return f'"{wanted}" is a sequence of a unit; add --unit with one of {", ".join(units):.200}'
    own = {split(name)[1] for name in project.sequences if not unit or split(name)[0] == unit}
    missing = f"{unit or project.name} has {unknown('sequence', wanted, own)}"
    return missing if missing.endswith("?") else f"{missing}; is the recipe for another project?"
