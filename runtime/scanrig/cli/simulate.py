"""`scanrig simulate`: a project's scenario, in virtual time."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scanrig.cli.options import (
    JsonOption,
    PlotOption,
    ProjectArgument,
    SeedOption,
    SetOption,
    ViaOption,
    WithOption,
)
from scanrig.cli.terminal import aligned, printable

if TYPE_CHECKING:
    from scanrig.simulation.stepper import Stepper
    from scanrig.simulation.trace import Trace, Tracer

FORMAT = 1
_PROGRESS_STEPS = 200
_STEPS_SHOWN = 12


def simulate(
    project: ProjectArgument,
    seed: SeedOption = None,
    via: ViaOption = None,
    csv: Annotated[
        Path | None, typer.Option("--csv", metavar="FILE", help="Write one row for each scan.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Run the controller against its simulated plant, faster than real time."""
    import json

    from scanrig.cli.terminal import printable
    from scanrig.core.errors import InputError, PlantEnded, RunError
    from scanrig.project.loading import load
    from scanrig.simulation.doubts import doubts_about
    from scanrig.simulation.steppers import open_stepper
    from scanrig.simulation.trace import Tracer
    from scanrig.simulation.trace_csv import write_csv

    loaded = load(project, overlays, settings)
    spec = loaded.spec
    if plot:
        from scanrig.files import figures
        from scanrig.simulation import trace_plot

        figures.check_suffix(plot)
    for path in filter(None, (csv, plot)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: cannot write it; name a file in a folder that exists")
        if path.exists() and path.samefile(loaded.path):
            raise InputError(f"{path}: this is the project file; name another")
    stepper, failure = open_stepper(loaded, seed, via), None
    tracer = Tracer(spec, stepper.symbols)
    for key, message in doubts_about(loaded, stepper.symbols):
        typer.echo(printable(f"warning: {project}: {key}: {message}"), err=True)
    try:
        _run_with_progress(stepper, tracer)
    except RunError as error:
        # The scans up to here show why the plant failed.
        failure = error
    finally:
        stepper.field.close()
    trace = tracer.trace()
    if csv:
        write_csv(trace, spec, csv)
    if plot and len(trace.time):
        figures.save(trace_plot.draw(trace, spec), plot)
    if failure and not isinstance(failure, PlantEnded):
        raise failure
    result = {
        "format": FORMAT,
        "name": spec.name,
        "seed": spec.scenario.seed if seed is None else seed,
        "duration": float(trace.time[-1]),
        "scans": len(trace.time),
        "loops": trace.metrics(),
        "events": [event._asdict() for event in trace.events],
    }
    if failure:
        result["ended"] = str(failure)
    typer.echo(json.dumps(result) if as_json else "\n".join(_describe(result, trace)))
    failed = {f"{name}.failed" for name in (*spec.blocks, *spec.sequences)}
    if event := next((it for it in trace.events if it.name in failed), None):
        raise RunError(f"at {event.time:g} s: {event.text}")


def _run_with_progress(stepper: "Stepper", tracer: "Tracer") -> None:
    from rich.console import Console
    from rich.progress import Progress

    from scanrig.core.durations import TOLERANCE

    console, spec = Console(stderr=True), stepper.project.spec
    end = spec.scenario.duration
    tracer.make_room(end / spec.period)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        for step in progress.track(range(1, _PROGRESS_STEPS + 1), description="Simulating"):
            until = end * step / _PROGRESS_STEPS + TOLERANCE
            while stepper.next_time <= until:
                tracer.events += stepper.step()
                tracer.add(stepper.row, stepper.quality)


def _describe(result: dict[str, Any], trace: "Trace") -> Iterator[str]:
    from scanrig.core.durations import format_duration

    def number(value: float | None) -> str:
        return "-" if value is None else f"{value:.4g}"

    def time(seconds: float | None) -> str:
        return "-" if seconds is None else format_duration(seconds)

    span, scans, seed = time(result["duration"]), result["scans"], result["seed"]
    yield printable(f"{result['name']}: {span} in {scans:,} scans, seed {seed}")
    if "ended" in result:
        yield printable(result["ended"])
    for name, loop in result["loops"].items():
        yield from ("", f"Loop {name}")
        rows = [
            ["RMS error", number(loop["rms"])],
            ["Integrated error", number(loop["iae"])],
            ["Largest error", number(loop["max_error"])],
            ["Overshoot", number(loop["overshoot"])],
            ["Settling time", time(loop["settling"])],
            ["Switches", number(loop["switches"])],
            ["Valve travel", number(loop["travel"])],
        ]
        yield from aligned(rows)
        if 1 < len(loop["steps"]) <= _STEPS_SHOWN:
            steps = [
                [
                    time(it["time"]),
                    number(it["setpoint"]),
                    number(it["overshoot"]),
                    time(it["settling"]),
                ]
                for it in loop["steps"]
            ]
            yield from ("", *aligned([["step at", "to", "overshoot", "settling"], *steps]))
    happened: dict[str, list[float]] = {}
    for event in trace.events:
        if event.kind != "step" and event.state in ("unacknowledged", "tripped", "refused"):
            what = (
                f"refused: {event.text}"
                if event.kind == "refused"
                else f"{event.kind} {event.name}"
            )
            happened.setdefault(what, []).append(event.time)
        elif event.kind in ("sequence", "step"):
            happened.setdefault(f"{event.kind} {event.name}: {event.state}", []).append(event.time)
    if happened:
        rows = [[what, f"{len(at)}×", f"first at {time(at[0])}"] for what, at in happened.items()]
        yield from ("", "Events", *aligned(rows))
