"""`scanrig batch`: start a batch from a recipe, list the batches, and print one's record."""

import json
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.options import ProjectArgument, SetOption, StateOption, WithOption
from scanrig.cli.terminal import printable
from scanrig.core.errors import InputError

if TYPE_CHECKING:
    from scanrig.project.recipes import RecipeFile

app = typer.Typer(help="Start batches from recipes, and read their records.", no_args_is_help=True)

_Id = Annotated[str, typer.Option("--id", metavar="ID", help="The batch's id, like EC-0412.")]
_Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


@app.command()
@on_instance
def start(
    instance: RunningInstance,
    batch: _Id,
    recipe: Annotated[
        str, typer.Option(metavar="FILE", help="A recipe's file, or one that the station offers.")
    ],
    changes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="Parameters that differ from the recipe."),
    ] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="The unit to run it on.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what it would start with, and start nothing.")
    ] = False,
    as_json: _Json = False,
) -> None:
    """Keep a copy of a recipe, zero the totals, and start the recipe's sequence."""
    from scanrig.cli.operate import named_values

    plan = instance.ask(
        "batch",
        id=batch,
        unit=unit,
        recipe=_read_recipe(instance, recipe)._asdict(),
        parameters=named_values(changes or ()),
        dry_run=dry_run,
    )
    if as_json:
        typer.echo(json.dumps({"id": batch, **plan}))
        return
    where = f" on {plan['unit']}" if plan["unit"] else ""
    lines = [f'{"would start" if dry_run else "started"} {batch}{where}: "{plan["recipe"]}"']
    for line in lines + _plan_lines(plan):
        typer.echo(printable(line))


@app.command("list")
def list_batches(
    project: ProjectArgument,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="Only this unit's.")
    ] = None,
    as_json: _Json = False,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """List the batches, the oldest first. It works whether or not the project runs."""
    from scanrig.project.state_folder import state_folder
    from scanrig.records.batches import record

    folder = state_folder(project, state)
    if not folder.is_dir():
        raise InputError(f"{folder}: no state folder here; run the project, or give its --state")
    batches = [it for it in record.list_batches(folder) if unit in (None, it["unit"])]
    if as_json:
        typer.echo(json.dumps(batches))
        return
    if not batches:
        typer.echo("no batch yet; start one with `scanrig batch start`")
        return
    rows = [["id", "unit", "state", "step", "started", "ended", "recipe"]]
    for it in batches:
        times = [_local(it["started"]), _local(it["ended"])]
        rows.append([it["id"], it["unit"], it["state"], it["step"] or "", *times, it["recipe"]])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        typer.echo(printable("  ".join(map(str.ljust, row, widths)).rstrip()))


@app.command()
def report(
    project: ProjectArgument,
    batch: _Id,
    html: Annotated[Path, typer.Option(metavar="FILE", help="Write the report here.")],
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Write a batch's record as one HTML file, to read or to print on A4."""
    from scanrig.project.state_folder import state_folder
    from scanrig.records.batches.record import BatchRecord
    from scanrig.records.batches.report import html_report

    folder = state_folder(project, state)
    if html.suffix not in (".html", ".htm") and html.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{html}: this could overwrite the state; end the name in .html")
    text = html_report(BatchRecord.read(folder, batch))
    _write_whole(html, text)
    typer.echo(printable(f"wrote {html}"))


def _write_whole(path: Path, text: str) -> None:
    """On a full disk, an earlier report of that name stays as it was."""
    from scanrig.core.errors import RunError

    is_plain = path.is_file() and not path.is_symlink()
    coming = path.with_name(f"{path.name}.coming") if is_plain or not path.exists() else path
    try:
        coming.write_text(text, "utf-8", "replace")
        if coming != path:
            coming.replace(path)
    except OSError as error:
        if coming != path and coming.is_file():
            coming.unlink()
        is_misnamed = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError)
        failure = InputError if is_misnamed else RunError
        raise failure(f"{path}: cannot write it: {error.strerror}") from None


def _read_recipe(instance: RunningInstance, written: str) -> "RecipeFile":
    from scanrig.core.errors import unknown
    from scanrig.project.recipes import RecipeFile

    path = Path(written)
    if path.name != written or path.exists():
        return RecipeFile.read(path)
    offered = instance.ask("recipes")
    for name in (written, f"{written}.toml", f"recipe-{written}.toml"):
        if name in offered:
            return RecipeFile.read(Path(offered[name]), name)
    raise InputError(unknown("recipe", written, offered))


def _plan_lines(plan: dict[str, Any]) -> list[str]:
    from scanrig.records.batches.wording import parameter_value, value_text

    lines = []
    for it in plan["parameters"]:
        source = "" if it["in_recipe"] else " (the default)"
        if it["value"] != it["recipe"]:
            source = f" (CHANGED: the recipe has {parameter_value(it['recipe'], it['argument'])})"
        lines.append(f"  {it['name']} = {parameter_value(it['value'], it['argument'])}{source}")
    if plan["zeroed"]:
        lines.append(f"from zero: {', '.join(plan['zeroed'])}")
    if plan["carried_over"]:
        lines.append("carried over, and not as the project file has it:")
    for it in plan["carried_over"]:
        lines.append(f"  {it['name']}: {value_text(it['now'])} (usually {value_text(it['usual'])})")
    return lines


def _local(time: float | None) -> str:
    return "" if time is None else f"{datetime.fromtimestamp(time):%Y-%m-%d %H:%M:%S}"
