"""`scanrig safe`: write the safe outputs for a run that could not."""

import typer

from scanrig.cli.options import ProjectArgument, SetOption, StateOption, WithOption


def safe(
    project: ProjectArgument,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """Write the safe outputs for a run that was killed, and end what is left of it."""
    from scanrig.core.errors import RunError
    from scanrig.project.state_folder import state_folder
    from scanrig.realtime.supervisor.backstop import make_safe

    written = make_safe(state_folder(project, state))
    if written is None:
        typer.echo("Nothing was written: no run is known to have left its outputs unsafe.")
    elif written.unsafe:
        failures = written.unsafe.items()
        lines = [f"the safe outputs did not reach {device}: {why}" for device, why in failures]
        raise RunError("\n".join(lines))
    elif unconfirmed := ", ".join(written.delivery.shortfalls):
        typer.echo(f"The safe outputs were sent. No reply confirms these: {unconfirmed}")
    else:
        typer.echo("The outputs are safe.")
