"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

ProjectArgument = Annotated[
    str, typer.Argument(metavar="PROJECT", help="A project file, or the name of an example.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one dotted key. Repeatable."),
]
WithOption = Annotated[
    list[Path] | None,
    typer.Option("--with", metavar="FILE", help="Merge an overlay file. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Draw it: .png, .svg or .pdf.")
]
SeedOption = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Seed the noise. Default: the scenario's.")
]
StateOption = Annotated[
    Path | None,
    typer.Option(
        "--state",
        metavar="DIR",
        envvar="SCANRIG_STATE",
        help="The state folder. Default: NAME.state beside the project.",
    ),
]
ViaOption = Annotated[
    Literal["modbus", "opcua", "own"] | None,
    typer.Option(help="Step in lock-step through real sockets, on this bus or each device's own."),
]

SLOWEST, FASTEST = 0.001, 100_000.0


def _check_speed(speed: float) -> float:
    if not SLOWEST <= speed <= FASTEST:
        raise typer.BadParameter(f"a speed lies between {SLOWEST:g} and {FASTEST:g}")
    return speed


def _parse_duration(written: str) -> float:
    from scanrig.core.durations import parse_duration

    try:
        return parse_duration(written)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def duration_option(flag: str, description: str) -> Any:
    """An option that takes a duration, and gives seconds."""
    return typer.Option(flag, metavar="DURATION", parser=_parse_duration, help=description)


def _parse_time(written: str) -> float:
    from datetime import date, datetime, time

    try:
        if ":" in written[:3]:
            return datetime.combine(date.today(), time.fromisoformat(written.zfill(5))).timestamp()
        return datetime.fromisoformat(written.strip()).timestamp()
    except (ValueError, OverflowError, OSError):
        raise typer.BadParameter(
            f"{written!r:.40} is no time; write it like 2026-03-01, 2026-03-01T08:00 "
            "or, for UTC, 2026-03-01T08:00Z"
        ) from None


def time_option(flag: str, description: str) -> Any:
    """An option that takes a date and time, and gives Unix time."""
    return typer.Option(flag, metavar="TIME", parser=_parse_time, help=description)


SpeedOption = Annotated[
    float, typer.Option(metavar="X", callback=_check_speed, help="Times faster than real time.")
]
ForOption = Annotated[float | None, duration_option("--for", "End after this long.")]
