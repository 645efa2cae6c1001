"""`scanrig replay`: do a run's recorded scans again."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scanrig.cli.options import (
    JsonOption,
    PlotOption,
    ProjectArgument,
    SetOption,
    StateOption,
    WithOption,
    time_option,
)

if TYPE_CHECKING:
    from scanrig.records.recording.reader import Recording, Window
    from scanrig.records.replay.player import Played
    from scanrig.records.replay.setups import Setups


def replay(
    project: ProjectArgument,
    start: Annotated[
        float | None, time_option("--from", "Like 2026-03-01T08:00. Local time, or with Z UTC.")
    ] = None,
    end: Annotated[float | None, time_option("--to", "Default: the end of the recording.")] = None,
    listing: Annotated[
        bool, typer.Option("--list", help="Only list the stretches, gaps and snapshots.")
    ] = False,
    csv: Annotated[
        Path | None, typer.Option("--csv", metavar="FILE", help="Write one row for each scan.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
    state: StateOption = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Replay a run bit for bit. With --set or --with, show what other settings would have done."""
    import json
    import math

    from scanrig.cli import replay_lines
    from scanrig.cli.terminal import printable
    from scanrig.core.errors import InputError, RunError
    from scanrig.records.recording.reader import Recording, Window
    from scanrig.records.replay import results
    from scanrig.records.replay.contents import contents
    from scanrig.records.replay.setups import Setups

    window = Window(-math.inf if start is None else start, math.inf if end is None else end)
    if window.start > window.end:
        raise InputError("--from is later than --to; swap them")
    if listing and (csv or plot):
        raise InputError("--list replays nothing; leave out --csv and --plot")
    path, folder = _places(project, state)
    _check_targets(csv, plot, folder, [path, *(overlays or ())])
    recording = Recording(folder)
    if listing:
        result = results.of_contents(contents(recording, window))
        lines = replay_lines.of_contents(result)
    else:
        setups = Setups(path.parent, overlays or (), settings or ())
        result = _play(recording, setups, window, csv, plot)
        lines = replay_lines.of_replay(result)
    typer.echo(json.dumps(result) if as_json else "\n".join(map(printable, lines)))
    if mismatch := result.get("mismatch"):
        raise RunError(f"the replay differs from the run, first at {mismatch['time']}")


def _places(project: str, state: Path | None) -> tuple[Path, Path]:
    """The project's file, which may be gone, and its state folder."""
    import os

    from scanrig.core.errors import InputError
    from scanrig.project.examples import locate
    from scanrig.project.state_folder import state_folder

    try:
        return locate(project), state_folder(project, state)
    except InputError:
        path = Path(project)
        folder = state or path.parent / f"{path.stem}.state"
        # Unlike Path.is_dir, it does not raise over a name that is too long.
        if not os.path.isdir(folder):  # noqa: PTH112
            raise
        return path, folder.absolute()


def _check_targets(csv: Path | None, plot: Path | None, folder: Path, read: list[Path]) -> None:
    from scanrig.core.errors import InputError

    if plot:
        from scanrig.files.figures import check_suffix

        check_suffix(plot)
    for path in filter(None, (csv, plot)):
        try:
            target = path.resolve()
            if target.is_dir() or not target.parent.is_dir():
                raise InputError(f"{path}: cannot write it; name a file in a folder that exists")
        except (OSError, RuntimeError) as error:
            why = getattr(error, "strerror", error)
            raise InputError(f"{path}: cannot write it: {why}") from None
        if target in [it.resolve() for it in read]:
            raise InputError(f"{path}: this is a file of the project; name another")
        if path is csv and path.suffix != ".csv" and target.is_relative_to(folder.resolve()):
            raise InputError(f"{path}: this could overwrite the state; end the name in .csv")


def _play(
    recording: "Recording", setups: "Setups", window: "Window", csv: Path | None, plot: Path | None
) -> dict[str, Any]:
    from collections import deque
    from itertools import chain

    from scanrig.files.sheets.writing import write_sheet
    from scanrig.records.replay import results, signals
    from scanrig.records.replay.player import Player

    used = setups.of_all(recording.heads(window))
    player = Player(recording, setups, window)
    scans = _with_progress(player.play())
    if (first := next(scans, None)) is None:
        raise _nothing_there(recording)
    scans = chain([first], scans)
    if plot:
        from scanrig.files.figures import save
        from scanrig.records.replay.plot import Sketch

        sketch = Sketch(used[-1].spec, signals.signals_of(used))
        scans = sketch.watch(scans)
    if csv:
        write_sheet(csv, signals.table(scans, signals.signals_of(used)))
    deque(scans, maxlen=0)
    if plot:
        save(sketch.draw(player.findings), plot)
    return results.of_replay(player, setups)


def _with_progress(scans: Iterator["Played"]) -> Iterator["Played"]:
    from rich.console import Console

    from scanrig.records.history import timestamp

    with Console(stderr=True).status("Replaying") as status:
        for count, played in enumerate(scans):
            if not count % 2000:
                status.update(f"Replaying {timestamp(played.wall)}")
            yield played


def _nothing_there(recording: "Recording") -> Exception:
    from scanrig.core.errors import InputError
    from scanrig.records.history import timestamp
    from scanrig.records.recording.reader import Window
    from scanrig.records.replay.contents import contents

    stretches, losses, _ = contents(recording, Window())
    if not stretches:
        why = "".join(f"; {loss.reason}" for loss in losses[:1])
        return InputError(f"{recording.folder}: it holds no whole scan{why}")
    return InputError(
        f"no scan was recorded at that time; the recording goes from "
        f"{timestamp(stretches[0].first)} to {timestamp(stretches[-1].last)}, and --list shows it"
    )
