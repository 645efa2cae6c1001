"""`scanrig sweep`: run one test file over a grid of parameters, or random draws of them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scanrig.cli.options import PlotOption, SetOption, WithOption
from scanrig.cli.terminal import aligned, printable

if TYPE_CHECKING:
    from scanrig.testing.files import Source
    from scanrig.testing.sweeps.job import Job, JobResult
    from scanrig.testing.sweeps.plan import Case, Plan

MAX_ROWS_SHOWN = 20


def sweep(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A test file, or EXAMPLE/TEST.")],
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="Try A,B,C or FIRST:LAST:COUNT. Repeatable."),
    ] = None,
    random: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=LAW",
            help="Draw from uniform(LOW, HIGH), loguniform(LOW, HIGH) or "
            "normal(MEAN, DEVIATION). Repeatable.",
        ),
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="Runs at each point of the grid, each with its own seed and draws. "
            "Default: 1, or 100 with --random.",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="The first seed. Default: the scenario's."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=256, metavar="N", help="Local processes. Default: one a core."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="URL", help="Run on the Dask cluster at this address.")
    ] = None,
    results: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Keep each run here, and resume from it. Default: TEST-HASH.sweep.jsonl.",
        ),
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every run.")] = None,
    plot: PlotOption = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Run a test file over many parameters and seeds. Exit status 1 if any run fails."""
    from scanrig.core.errors import InputError
    from scanrig.files.sheets.writing import write_sheet
    from scanrig.testing.files import find, read
    from scanrig.testing.outputs import check_writable
    from scanrig.testing.sweeps.job import SIMULATED_ALIKE, Job, fingerprint
    from scanrig.testing.sweeps.plan import Plan
    from scanrig.testing.sweeps.tables import sheet

    if scheduler and workers:
        raise InputError("--workers counts local processes; with --scheduler, leave it out")
    path, *others = find([file])
    if others:
        choices = ", ".join(str(Path(file, each.name)) for each in [path, *others][:12])
        raise InputError(f"{file}: a sweep takes one test file; choose from {choices}")
    source = read(path, overlays or (), settings or ())
    plan = Plan(grid or (), random or (), runs)
    first_seed = _check_keys(source, plan)
    job = Job(source, fingerprint(source))
    earlier = {fingerprint(source, release): release for release in SIMULATED_ALIKE}
    usual = [Path(f"{path.stem}-{it[:8]}.sweep.jsonl") for it in (job.fingerprint, *earlier)]
    results = results or next(filter(Path.is_file, usual), usual[0])
    if plot:
        from scanrig.files.figures import check_suffix

        check_suffix(plot)
    check_writable([results, csv, plot], [source])
    cases = plan.cases(first_seed if seed is None else seed)
    outcomes, made_by = _run(job, cases, results, earlier, workers, scheduler)

    rerun = ["scanrig", "test", file]
    rerun += [word for overlay in overlays or () for word in ("--with", str(overlay))]
    rerun += [word for setting in settings or () for word in ("--set", setting)]
    typer.echo("\n".join(map(printable, _describe(outcomes, rerun))))
    for release, count in Counter(made_by[case] for case in cases if case in made_by).items():
        note = f"scanrig {release} made {count} of these runs; to make them anew, delete {results}"
        typer.echo(printable(f"note: {note}"), err=True)
    if csv:
        write_sheet(csv, sheet(outcomes, list(source.spec.expect)))
    if plot:
        from scanrig.testing.sweeps.plot import draw_sweep

        draw_sweep(outcomes, f"{source.name}: {_tally(outcomes)}", plot)
    if any(outcome.status != "passed" for outcome in outcomes):
        raise typer.Exit(1)


def _check_keys(source: "Source", plan: "Plan") -> int:
    """Refuse a sweep that could only give errors. Returns the scenario's seed."""
    from scanrig.core.errors import InputError
    from scanrig.testing.trial import Trial

    refusals = []
    for settings in plan.typical():
        try:
            return Trial(source, settings).seed
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _run(
    job: "Job",
    cases: "Sequence[Case]",
    results: Path,
    earlier: Mapping[str, str],
    workers: int | None,
    scheduler: str | None,
) -> "tuple[list[JobResult], dict[Case, str]]":
    """Each case's result, and the version of scanrig for those that an earlier one made."""
    from contextlib import closing

    import structlog

    from scanrig.core.errors import RunError
    from scanrig.testing.sweeps.cluster import run_on_cluster
    from scanrig.testing.sweeps.ledger import Ledger
    from scanrig.testing.sweeps.local import run_locally
    from scanrig.testing.sweeps.progress import showing_progress

    with Ledger(results, job.fingerprint, earlier) as ledger:
        done = {case: ledger.done[case] for case in cases if case in ledger.done}
        left = [case for case in cases if case not in done]
        event = "resuming" if done else "starting"
        structlog.get_logger().info(event, done=len(done), left=len(left), results=str(results))
        coming = (
            run_on_cluster(job, left, scheduler)
            if scheduler and left
            else run_locally(job, left, workers)
        )
        try:
            with closing(coming), showing_progress(len(cases), done.values()) as count:
                for outcome in coming:
                    # Counted first, since Ctrl-C most often comes during the flush after the write.
                    done[outcome.case] = outcome
                    ledger.add(outcome)
                    count(outcome)
        except KeyboardInterrupt:
            kept = f"{len(done)} of {len(cases)} runs are in {results}"
            raise RunError(f"interrupted; {kept}, and the same command resumes") from None
    return [done[case] for case in cases], ledger.made_by


def _describe(outcomes: "Sequence[JobResult]", rerun: Sequence[str]) -> Iterator[str]:
    from scanrig.testing.sweeps.tables import by_tightness, margins, worst_first

    ranked, names = worst_first(outcomes), by_tightness(outcomes)
    errors = [outcome for outcome in outcomes if outcome.error]
    shown = outcomes
    if len(outcomes) > MAX_ROWS_SHOWN:
        room = max(MAX_ROWS_SHOWN // 4, MAX_ROWS_SHOWN - len(ranked))
        shown = [*errors[:room], *ranked][:MAX_ROWS_SHOWN]
        yield from (f"The worst {MAX_ROWS_SHOWN} runs; --csv writes them all.", "")
    heading = [*outcomes[0].case.values, "seed", *names, "verdict"]
    yield from aligned([heading, *(_row(outcome, names) for outcome in shown)])
    if names:
        rows = [["expectation", "failed", "least margin"]]
        for name in names:
            failed = sum(name in outcome.failed for outcome in outcomes)
            least = min(margins(outcomes, name), default=None)
            rows.append([name, f"{failed} of {len(ranked)}", _spell(least)])
        yield from ("", *aligned(rows))
    yield from ("", _tally(outcomes))
    if errors:
        yield from ("", f"First error: {errors[0].error}", _command(rerun, errors[0].case))
    if ranked:
        name = next(name for name in names if name in (ranked[0].failed or names))
        finding = f"{name}: {ranked[0].verdicts[name].message}"
        yield from ("", f"Worst case: {finding}", _command(rerun, ranked[0].case))


def _row(outcome: "JobResult", names: Sequence[str]) -> list[str]:
    found = [_spell(outcome.verdicts[name].margin if outcome.verdicts else None) for name in names]
    verdict = f"FAILED {', '.join(outcome.failed)}" if outcome.failed else "ok"
    verdict = f"ERROR {outcome.error:.100}" if outcome.error else verdict
    return [*outcome.case.values.values(), str(outcome.case.seed), *found, verdict]


def _spell(margin: float | None) -> str:
    return "-" if margin is None else f"{margin:.4g}"


def _tally(outcomes: "Sequence[JobResult]") -> str:
    statuses = [outcome.status for outcome in outcomes]
    words = {"failed": "failed", "error": "ended in an error"}
    rest = [f"{statuses.count(key)} {word}" for key, word in words.items() if key in statuses]
    return ", ".join([f"{statuses.count('passed')} of {len(statuses)} runs passed", *rest])


def _command(rerun: Sequence[str], case: "Case") -> str:
    import os
    import shlex
    import subprocess

    words = [*rerun, *(word for setting in case.settings for word in ("--set", setting))]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return f"  {join([*words, '--seed', str(case.seed)])}"
