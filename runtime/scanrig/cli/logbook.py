"""`scanrig sample`, `note` and `logbook`: what people add to the record, and reading it back."""

import json
from datetime import datetime
from typing import Annotated, Any

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.options import (
    JsonOption,
    ProjectArgument,
    SetOption,
    StateOption,
    WithOption,
    time_option,
)
from scanrig.cli.terminal import aligned, printable, shown
from scanrig.core.errors import InputError

_WHEN = "Like 2026-03-01T08:00, or 08:00 for today. Default: now."


@on_instance
def sample(
    instance: RunningInstance,
    tag: Annotated[str, typer.Argument(metavar="TAG", help="A tag with sample = true.")],
    value: Annotated[float, typer.Argument(metavar="VALUE")],
    at: Annotated[float | None, time_option("--at", f"When it was drawn. {_WHEN}")] = None,
    correct: Annotated[
        int | None, typer.Option(metavar="NUMBER", help="Replace the sample of this number.")
    ] = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why it is corrected.")] = "",
) -> None:
    """Enter a laboratory result, or correct one."""
    fields = {"name": tag, "value": value, "at": at, "corrects": correct, "reason": reason}
    outcome = instance.ask("order", command={"do": "sample", **fields})
    before, after = outcome["before"], outcome["after"]
    change = f"{shown(before['value'])} → " if before else ""
    drawn = f"drawn {local_time(after['at'])}"
    typer.echo(
        printable(f"sample {after['number']}: {tag} {change}{shown(after['value'])}, {drawn}")
    )


@on_instance
def note(
    instance: RunningInstance,
    text: Annotated[str, typer.Argument(metavar="TEXT")],
    at: Annotated[float | None, time_option("--at", f"When it happened. {_WHEN}")] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="The unit that it is about.")
    ] = None,
) -> None:
    """Add a note to the logbook."""
    command = {"do": "note", "text": text, "at": at, "unit": unit}
    after = instance.ask("order", command=command)["after"]
    typer.echo(f"note {after['number']}: at {local_time(after['at'])}")


def logbook(
    project: ProjectArgument,
    unit: Annotated[str, typer.Option("--unit", metavar="UNIT", help="This unit alone.")] = "",
    as_json: JsonOption = False,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """List the samples, notes and calibrations, whether or not the project runs."""
    from scanrig.project.state_folder import state_folder
    from scanrig.records.logbook import read_logbook

    if not (folder := state_folder(project, state)).is_dir():
        raise InputError(f"{folder}: no records here; run the project, or give its --state")
    entries = read_logbook(folder, unit)
    if as_json:
        typer.echo(json.dumps({"entries": entries}))
    elif not entries:
        typer.echo("The logbook has no entries" + (printable(f" for {unit}.") if unit else "."))
    else:
        head = ["number", "time", "who", "kind", "of", "entry"]
        for line in aligned([head, *map(_row, entries)], indent=""):
            typer.echo(line)


def local_time(wall: float) -> str:
    """A Unix time as this machine's clock shows it, with the zone."""
    return f"{datetime.fromtimestamp(wall).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _row(entry: dict[str, Any]) -> list[str]:
    text = shown(entry["value"]) if entry["kind"] == "sample" else " ".join(entry["text"].split())
    if earlier := entry.get("earlier"):
        text += f" (was {shown(earlier[-1]['value'])}: {entry.get('reason')})"
    when = local_time(entry["at"])
    return [str(entry["number"]), when, entry["user"], entry["kind"], entry["name"], text]
