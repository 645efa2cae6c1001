"""The command `scanrig tune`."""

from pathlib import Path
from typing import Annotated

import typer

from scanrig.cli.options import JsonOption, PlotOption

FORMAT = 1

FileArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="The recorded test, as CSV or .xlsx.")
]
IntervalOption = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="The time from row to row, for a file with no times."),
]
SheetOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The workbook's sheet or the log's section. Default: the one with these columns.",
    ),
]
TimeOption = Annotated[
    str | None,
    typer.Option(
        "--time",
        # It may be left out, and still comes before the options that may not.
        default_factory=lambda: None,
        show_default=False,
        metavar="COL",
        help="The column of times, by name or by number from 1. DATE+TIME joins two columns.",
    ),
]
InputOption = Annotated[
    str, typer.Option("--input", metavar="COL", help="The column that was moved, such as a valve.")
]
OutputOption = Annotated[
    str, typer.Option("--output", metavar="COL", help="The column that was measured.")
]
TimeFormatOption = Annotated[
    str | None,
    typer.Option(
        metavar="FORMAT",
        help="Where the file leaves it open: a unit (ns, us, ms, s, min, h, d), the order of a "
        "date (dmy, mdy, ymd), or hh:mm or mm:ss.",
    ),
]


def tune(
    file: FileArgument,
    time: TimeOption,
    moved: InputOption,
    measured: OutputOption,
    interval: IntervalOption = None,
    time_format: TimeFormatOption = None,
    sheet: SheetOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
) -> None:
    """Fit lags and dead time to a recorded test, and print PID settings for the project file."""
    import json

    from scanrig.cli import tune_report as report
    from scanrig.cli.terminal import printable
    from scanrig.core.errors import InputError
    from scanrig.tuning.analysis import analyse
    from scanrig.tuning.record import read_record

    clock = _clock(time, interval, time_format)
    if plot:
        from scanrig.files.figures import check_suffix

        check_suffix(plot)
        if plot.is_dir() or not plot.parent.is_dir():
            raise InputError(f"{plot}: cannot write it; name a file in a folder that exists")
    analysis = analyse(read_record(file, clock, moved, measured, time_format, sheet))
    if as_json:
        typer.echo(json.dumps({"format": FORMAT, **report.figures(analysis)}))
    else:
        typer.echo("\n".join(map(printable, report.lines(analysis))))
    if plot:
        from scanrig.cli.tune_plot import draw
        from scanrig.files.figures import save

        save(draw(analysis), plot)


def _clock(time: str | None, interval: str | None, time_format: str | None) -> str | float:
    """The column of times, or the seconds from row to row."""
    from scanrig.core.durations import parse_duration
    from scanrig.core.errors import InputError

    if interval is None:
        if time is None:
            raise InputError(
                "name the column of times with --time COL; "
                "if there is none, give the time from row to row, like --interval 1s"
            )
        return time
    if time is not None or time_format is not None:
        raise InputError("--interval is for a file with no times; drop --time and --time-format")
    try:
        seconds = parse_duration(interval)
    except ValueError as error:
        raise InputError(f"--interval: {error}") from None
    if seconds <= 0:
        raise InputError("--interval must be longer than 0, like 1s")
    return seconds
