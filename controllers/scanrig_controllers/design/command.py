"""The command `scanrig design`."""

from typing import Annotated

import typer

from scanrig.cli.options import JsonOption, PlotOption, ProjectArgument, SetOption, WithOption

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

    from scanrig import load
    from scanrig_controllers.design.choice import design_for

    if plot:
        from scanrig.files.figures import check_suffix

        check_suffix(plot)
    lag, time = _seconds("--valve-lag", valve_lag), _seconds("--imc-time", imc_time)
    result = design_for(load(project, overlays, settings), lag, time)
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
        from scanrig.files.figures import save
        from scanrig_controllers.design.plots import draw

        save(draw(result), plot)


def _seconds(option: str, written: str | None) -> float | None:
    from scanrig import InputError
    from scanrig.core.durations import parse_duration

    if written is None:
        return None
    try:
        return parse_duration(written)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
