"""`scanrig examples`, `init`, `check`, `schema` and `symbols`: the start of a project."""

from pathlib import Path
from typing import Annotated

import typer

from scanrig.cli.options import ProjectArgument, SetOption, WithOption
from scanrig.cli.terminal import aligned, printable
from scanrig.core.errors import InputError, unknown
from scanrig.project import examples as shipped


def examples() -> None:
    """List the example projects."""
    from scanrig.project.documents import read_toml

    rows = [[name, read_toml(path)["description"]] for name, path in shipped.examples().items()]
    typer.echo("\n".join(aligned(rows, indent="")))


def init(
    example: Annotated[str, typer.Argument(metavar="EXAMPLE", help="See `scanrig examples`.")],
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put it.")] = Path(),
) -> None:
    """Copy an example, with its tests, overlays and mimic, to adapt it."""
    from scanrig.project.documents import read_toml

    known = shipped.examples()
    if example not in known:
        raise InputError(unknown("example", example, known))
    extras = sorted(path for path in (shipped.FOLDER / example).glob("*") if path.is_file())
    copies = {folder / path.relative_to(shipped.FOLDER): path for path in [known[example], *extras]}
    try:
        for mimic in read_toml(known[example]).get("mimics", {}).values():
            target, source = folder / mimic["file"], shipped.FOLDER / mimic["file"]
            # Some examples share a drawing, so it may have come with another.
            if not (target.is_file() and target.read_bytes() == source.read_bytes()):
                copies[target] = source
        if taken := next((target for target in copies if target.exists()), None):
            raise InputError(f"{taken} exists already, so nothing was copied; name another folder")
        for target, source in copies.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot write it: {error.strerror}") from None
    typer.echo("\n".join(printable(str(target)) for target in copies))


def check(
    project: ProjectArgument, settings: SetOption = None, overlays: WithOption = None
) -> None:
    """Validate a project and its exercises. Nothing is contacted."""
    from scanrig.core.errors import ProblemsError
    from scanrig.drivers.checks import blind_loops
    from scanrig.project.key_files import check_key_files
    from scanrig.project.loading import load
    from scanrig.project.mimics.binding import check_mimics, left_out
    from scanrig.project.warnings import warnings_about
    from scanrig.simulation.checks import check_simulation
    from scanrig.simulation.doubts import doubts_about_scenario
    from scanrig.training.library import Library

    loaded = load(project, overlays, settings)
    spec = loaded.spec
    if problems := [*blind_loops(spec), *check_key_files(loaded)]:
        with loaded.naming_the_file():
            raise ProblemsError(*problems)
    doubts = doubts_about_scenario(loaded, check_simulation(loaded)) if spec.plants else []
    check_mimics(loaded)
    for key, message in [*warnings_about(loaded), *doubts, *left_out(loaded)]:
        typer.echo(printable(f"warning: {project}: {key}: {message}"), err=True)
    for exercise in Library(loaded).listing():
        for line in exercise.get("warnings") or exercise.get("problem", "").splitlines():
            typer.echo(printable(f"warning: {line}"), err=True)
    kinds = ("unit",) * bool(spec.units) + ("task", "device", "tag", "block", "interlock", "alarm")
    counts = {kind: len(getattr(spec, f"{kind}s")) for kind in kinds}
    listed = ", ".join(f"{count} {kind}{'s' * (count != 1)}" for kind, count in counts.items())
    typer.echo(printable(f"{project} is valid: {listed}"))


def schema() -> None:
    """Print the JSON Schema of the project file, for editors."""
    import json

    from scanrig.project.json_schema import project_schema

    typer.echo(json.dumps(project_schema(), indent=2))


def symbols(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to put it.")] = Path(
        "symbols.svg"
    ),
) -> None:
    """Write the sheet of symbols to draw a mimic with."""
    from scanrig.project.mimics.files import SYMBOLS

    try:
        with file.open("xb") as target:
            target.write(SYMBOLS.read_bytes())
    except FileExistsError:
        raise InputError(f"{file} exists already; name another file") from None
    except OSError as error:
        raise InputError(f"{file}: cannot write it: {error.strerror}") from None
    typer.echo(printable(str(file)))
