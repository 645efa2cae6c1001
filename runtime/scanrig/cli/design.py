"""The command `scanrig design`. The mathematics lives beside the blocks that it is for."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, Protocol

import typer

from scanrig.cli.options import JsonOption, PlotOption, ProjectArgument, SetOption, WithOption
from scanrig.core.durations import parse_duration
from scanrig.core.errors import InputError

FORMAT = 1

ValveLagOption = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="Cascade: the valve's lag. Default: the plant's."),
]
ImcTimeOption = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION",
        help="Cascade: the wanted closed-loop time constant. Default: a fifth of the core's.",
    ),
]


class Design(Protocol):
    """What the entry point `design_for` of the group `scanrig.design` gives for a project."""

    def figures(self) -> dict[str, Any]:
        """The result, as JSON holds it."""

    def lines(self) -> Iterable[tuple[str, str]]:
        """The result, as labels and values."""

    def warnings(self) -> Iterable[str]:
        """What is wrong with the project's settings."""

    def panels(self) -> list[Callable[[Any], None]]:
        """For each panel of the plot, a function that draws it on matplotlib's axes."""


def design(
    project: ProjectArgument,
    valve_lag: ValveLagOption = None,
    imc_time: ImcTimeOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Find the gains and limits of a nonlinear cascade, or of a loop reactor."""
    import json
    from importlib.metadata import entry_points

    from scanrig.project.loading import load

    if plot:
        from scanrig.files.figures import check_suffix

        check_suffix(plot)
    lag, time = _seconds("--valve-lag", valve_lag), _seconds("--imc-time", imc_time)
    design_for = entry_points(group="scanrig.design")["design_for"].load()
    result: Design = design_for(load(project, overlays, settings), lag, time)
    warnings = list(result.warnings())
    if as_json:
        typer.echo(json.dumps({"format": FORMAT, **result.figures(), "warnings": warnings}))
    else:
        lines = list(result.lines())
        width = max(len(label) for label, _ in lines)
        for label, value in lines:
            typer.echo(f"{label:<{width}}  {value}".rstrip())
        for warning in warnings:
            typer.echo(f"\nWarning: {warning}")
    if plot:
        _draw(result.panels(), plot)


def _draw(panels: list[Callable[[Any], None]], path: Path) -> None:
    from scanrig.files.figures import new_figure, save

    figure, axes = new_figure(math.ceil(len(panels) / 2), min(len(panels), 2))
    for panel, axis in zip(panels, axes.flat, strict=True):
        panel(axis)
    save(figure, path)


def _seconds(option: str, written: str | None) -> float | None:
    if written is None:
        return None
    try:
        return parse_duration(written)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
