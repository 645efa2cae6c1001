"""`scanrig doctor`: measure this machine, and name the shortest period that it can hold."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from scanrig.cli.options import JsonOption, SetOption, WithOption, duration_option
from scanrig.cli.terminal import aligned, printable

_SHORTEST, _USUAL, _LONGEST = 0.1, 3.0, 600.0
_PRIVILEGES = {"priority": "real-time priority", "cpus": "pinning", "lock_memory": "locked memory"}


def doctor(
    project: Annotated[
        str | None,
        typer.Argument(metavar="PROJECT", help="Time its scans too. No device is touched."),
    ] = None,
    duration: Annotated[
        float | None, duration_option("--for", "The length of each measurement. Default: 3s.")
    ] = None,
    as_json: JsonOption = False,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Measure this machine, and name the shortest period that it can hold."""
    import json

    from scanrig.core.durations import format_duration
    from scanrig.core.errors import InputError, RunError
    from scanrig.project.loading import load
    from scanrig.realtime.control.doctor import examine

    seconds = _USUAL if duration is None else duration
    if not _SHORTEST <= seconds <= _LONGEST:
        ends = " and ".join(map(format_duration, (_SHORTEST, _LONGEST)))
        raise InputError(f"--for: give a duration between {ends}")
    if project is None and (settings or overlays):
        raise InputError("--set and --with change a project; name one")
    found = examine(None if project is None else load(project, overlays, settings), seconds)
    typer.echo(json.dumps(found) if as_json else "\n".join(map(printable, _lines(found))))
    if found["period"] and found["period"] < found["shortest_period"]:
        raise RunError(
            f"at a period of {format_duration(found['period'])} scans may be skipped here; "
            "lengthen it, free the machine of other work, or see [runtime] in docs/timing.md"
        )


def _lines(found: dict[str, Any]) -> Iterator[str]:
    from scanrig.core.durations import format_duration
    from scanrig.realtime.control.doctor import PRIORITY

    yield from aligned(
        [
            [_PRIVILEGES[key], "permitted" if it["permitted"] else f"not permitted: {it['reason']}"]
            for key, it in found["permissions"].items()
        ]
    )
    trials = {"as it is": found, f"with runtime.priority = {PRIORITY}": found["with_priority"]}
    figures = ["lateness", "scan", "report"] if found["period"] else ["lateness"]
    rows = [["", *(f"{figure} p50/p99/max" for figure in figures), "shortest period"]]
    for name, trial in trials.items():
        if trial:
            spreads = [trial[f"{figure}_us"].values() for figure in figures]
            times = ["/".join(f"{time:.0f}" for time in spread) + " µs" for spread in spreads]
            rows.append([name, *times, format_duration(trial["shortest_period"])])
    yield from ("", *aligned(rows), "")
    if idle := found["idle_blocks"]:
        names = ", ".join(idle[:10]) + (" and more" if idle[10:] else "")
        yield f"These blocks failed or had a bad input, so their cost is missing: {names}."
    shortest = format_duration(found["shortest_period"])
    yield f"The shortest period that this machine can hold is {shortest}."
    if found["period"]:
        yield f"The project's fastest task has {format_duration(found['period'])}."
    else:
        yield "That is with no blocks. Name a project to include its scans."
