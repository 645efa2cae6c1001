"""`scanrig test`: run test files, and judge their expectations."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scanrig.cli.options import SeedOption, SetOption, SpeedOption, ViaOption, WithOption
from scanrig.cli.terminal import aligned, printable

if TYPE_CHECKING:
    from scanrig.testing.observation import Observation
    from scanrig.testing.trial import Trial
    from scanrig.testing.verdicts import Result

_MARKS = {"passed": "ok", "failed": "FAILED", "skipped": "skipped"}


def test(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Test files, folders, or names of examples."),
    ],
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an HTML report with plots.")
    ] = None,
    via: ViaOption = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Run the real control process, on the clock.")
    ] = False,
    external: Annotated[
        bool, typer.Option("--external", help="Be only the plant, for another controller.")
    ] = False,
    speed: SpeedOption = 1.0,
    host: Annotated[
        str | None,
        typer.Option(help="With --external: the address to listen on. Default: 127.0.0.1."),
    ] = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Run test files. Exit status 1 if an expectation fails."""
    import time

    from scanrig.testing.files import find, read
    from scanrig.testing.judging import judge
    from scanrig.testing.outputs import check_writable, write_text
    from scanrig.testing.trial import Trial
    from scanrig.testing.verdicts import Result

    closing = ExitStack()
    mode, observe = _mode(via, realtime, external, speed, host, report is not None, closing)
    trials = [Trial(read(path, overlays or (), settings or ()), (), seed) for path in find(files)]
    check_writable([junit, report], [trial.source for trial in trials])
    results = []
    with closing:
        for trial in trials:
            typer.echo(printable(_heading(trial)))
            began = time.monotonic()
            seen = observe(trial)
            results.append(Result(trial, seen, judge(trial, seen), time.monotonic() - began))
            typer.echo("\n".join(_describe(results[-1])) + "\n")
            if seen.interrupted:
                break
    typer.echo("\n".join(map(printable, _summary(results, len(trials), mode))))
    if junit:
        from scanrig.testing.junit import junit_xml

        write_text(junit, junit_xml(results, mode))
    if report:
        from scanrig.testing.html_report import html_report

        write_text(report, html_report(results, mode))
    if any(result.count("failed") for result in results):
        raise typer.Exit(1)


def _mode(
    via: str | None,
    realtime: bool,
    external: bool,
    speed: float,
    host: str | None,
    drawn: bool,
    closing: ExitStack,
) -> "tuple[str, Callable[[Trial], Observation]]":
    """What reports call the mode, and how a test is run in it. `closing` takes what stays open."""
    from scanrig.core.errors import InputError

    if realtime and external:
        raise InputError("--external is in real time already; leave out --realtime")
    if speed != 1 and not (realtime or external):
        raise InputError("--speed goes with --realtime or --external; virtual time runs flat out")
    if host is not None and not external:
        raise InputError("--host goes with --external; no other mode lets anybody connect")
    how = (f" × {speed:g}" if speed != 1 else "") + (f" via {via}" if via else "")
    if external:
        from scanrig.simulation.served.placing import LOOPBACK
        from scanrig.testing.external import ExternalBench

        def say(line: str) -> None:
            typer.echo(printable(f"  {line}"))

        mode = f"against an external controller, in real time{how}"
        bench = ExternalBench(via, host or LOOPBACK, speed, drawn, say)
        closing.callback(bench.close)
        return mode, bench.observe
    if realtime:
        from scanrig.testing.realtime import observe_realtime

        return f"in real time{how}", lambda trial: observe_realtime(trial, via, speed, drawn)
    from scanrig.testing.virtual import observe_virtual

    return f"in virtual time{how}", lambda trial: observe_virtual(trial, via, drawn)


def _heading(trial: "Trial") -> str:
    from scanrig.core.durations import format_duration
    from scanrig.project.examples import FOLDER

    # An edited copy of an example has the same name, and must not be taken for it.
    project = "the example " * (trial.project.folder == FOLDER) + trial.project.spec.name
    duration = format_duration(trial.duration)
    return f"{trial.source.name}: {project} for {duration}, seed {trial.seed}"


def _describe(result: "Result") -> Iterator[str]:
    verdicts = result.verdicts.items()
    yield from aligned([[_MARKS[it.status], name, it.message] for name, it in verdicts])
    yield from (printable(f"  device {contact}") for contact in result.observation.contacts)
    yield from (printable(f"  note: {note}") for note in result.observation.notes)


def _summary(results: "Sequence[Result]", files: int, mode: str) -> Iterator[str]:
    from scanrig.testing.coverage import coverage
    from scanrig.testing.verdicts import tally

    for entry in coverage(results):
        for kind, names in entry.missed().items():
            if names:
                yield f"{entry.project}: {kind} never exercised: {', '.join(names)}"
    left = f"; {files - len(results)} of {files} files not run" if files > len(results) else ""
    yield f"{tally(results)}, {mode}{left}"
