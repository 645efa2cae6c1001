"""`scanrig export`: the history as CSV or Parquet."""

from pathlib import Path
from typing import Annotated

import typer

from scanrig.cli.options import (
    ProjectArgument,
    SetOption,
    StateOption,
    WithOption,
    duration_option,
    time_option,
)


def export(
    project: ProjectArgument,
    tags: Annotated[
        list[str] | None, typer.Argument(metavar="[TAG]...", help="Default: the project's tags.")
    ] = None,
    start: Annotated[
        float | None, time_option("--from", "Like 2026-03-01T08:00. Local time, or with Z UTC.")
    ] = None,
    end: Annotated[float | None, time_option("--to", "Default: the end of the history.")] = None,
    last: Annotated[
        float | None, duration_option("--last", "Begin this long before the end.")
    ] = None,
    extremes: Annotated[
        bool, typer.Option("--extremes", help="Add each interval's lowest and highest value.")
    ] = False,
    events: Annotated[
        bool, typer.Option("--events", help="Write alarms and events, not values.")
    ] = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
    batch: Annotated[
        str | None,
        typer.Option(metavar="ID", help="From this batch's record, with its age and step."),
    ] = None,
    every: Annotated[
        float | None, duration_option("--every", "One row in each such time, on an even grid.")
    ] = None,
    no_quality: Annotated[
        bool, typer.Option("--no-quality", help="Leave out the columns NAME.quality.")
    ] = False,
    parquet: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write Parquet here. Needs the extra.")
    ] = None,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Write the recorded values, or the alarms and events, as CSV or Parquet."""
    import sys

    from scanrig.core.errors import InputError, RunError
    from scanrig.files.sheets.parquet import write_parquet
    from scanrig.files.sheets.writing import csv_lines, write_sheet
    from scanrig.project.state_folder import state_folder
    from scanrig.records.batches.record import BatchRecord
    from scanrig.records.batches.rows import event_rows, with_age_and_step
    from scanrig.records.history import History

    if start is not None and last is not None:
        raise InputError("--from and --last both say where to begin; give one of them")
    if events and (tags or extremes):
        raise InputError("--events writes no values; leave out the tags and --extremes")
    if events and (every is not None or no_quality):
        raise InputError("--events writes no values; leave out --every and --no-quality")
    if csv and parquet:
        raise InputError("--csv and --parquet both say where to write; give one of them")
    folder = state_folder(project, state)
    record = None if batch is None else BatchRecord.read(folder, batch)
    history = record.values if record else History(folder)
    latest = record.span()[1] if record else history.end(events=events)
    if record and not events and not history.names():
        raise InputError(f"the batch {batch} has no values yet; they are stored every few seconds")
    if latest is None and not history.events(limit=1, plant=True):
        raise InputError(f"{folder}: no history here; run the project, or give its --state")
    for file, suffix in ((csv, ".csv"), (parquet, ".parquet")):
        if file and file.suffix != suffix and file.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{file}: this could overwrite the state; end the name in {suffix}")
    origin = record.span()[0] if record else start or 0.0
    if last is not None and latest is not None:
        end = latest if end is None else end
        start = end - last
    if events:
        rows = (
            event_rows(record, start, end) if record else history.event_rows(start, end, plant=True)
        )
    else:
        rows = history.rows(
            tags or (),
            start,
            end,
            extremes=extremes,
            quality=not no_quality,
            every=every,
            origin=origin,
        )
        rows = with_age_and_step(record, rows) if record else rows
    if parquet:
        # A unit may have a tag that is called "quality".
        recorded = set(history.names())

        def is_text(column: str) -> bool:
            is_added = column.endswith(".quality") or column in ("step", "batch.step")
            return events or (is_added and column not in recorded)

        write_parquet(parquet, rows, is_text)
        return
    if csv:
        write_sheet(csv, rows)
        return
    try:
        sys.stdout.buffer.writelines(line.encode(errors="replace") for line in csv_lines(rows))
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"cannot write to standard output: {error.strerror}") from None
