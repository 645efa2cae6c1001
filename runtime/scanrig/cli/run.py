"""`scanrig run`: control in real time, under a supervisor."""

from typing import Annotated

import typer

from scanrig.cli.options import (
    ForOption,
    JsonOption,
    ProjectArgument,
    SetOption,
    StateOption,
    WithOption,
)


def run(
    project: ProjectArgument,
    duration: ForOption = None,
    state: StateOption = None,
    cold: Annotated[
        bool, typer.Option("--cold", help="Start from the file's values, not the stored state.")
    ] = False,
    as_json: JsonOption = False,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Run a project in real time, against whatever its device URLs name."""
    import asyncio
    import json
    import sys
    from contextlib import suppress
    from typing import Any

    from scanrig.cli.status import timing_lines, unconfirmed_lines
    from scanrig.cli.terminal import printable
    from scanrig.core.errors import InputError, RunError
    from scanrig.drivers.checks import blind_loops
    from scanrig.logs import log_in_background
    from scanrig.project.state_folder import state_folder
    from scanrig.realtime.supervisor.first_children import first_children
    from scanrig.realtime.supervisor.instance import Instance, real_instance
    from scanrig.realtime.supervisor.invocation import load_for_run
    from scanrig.realtime.supervisor.supervisor import Supervisor

    if duration == 0:
        raise InputError("--for: give a duration above zero")
    if sys.platform == "win32":
        raise RunError("`scanrig run` needs Linux or macOS; here, use `simulate` or `demo`")
    folder = state_folder(project, state)
    loaded, origin = load_for_run(project, overlays or [], settings or [], folder, cold=cold)
    for key, message in blind_loops(loaded.spec):
        typer.echo(printable(f"warning: {project}: {key}: {message}"), err=True)
    for name in [
        it for it in loaded.spec.linked_devices() if loaded.spec.devices[it].plant_connects
    ]:
        message = "does not count in a run: scanrig is the controller, and writes the outputs there"
        key = f"devices.{name}.plant_connects"
        typer.echo(printable(f"warning: {project}: {key}: {message}"), err=True)

    async def supervise(instance: Instance) -> dict[str, Any]:
        return await Supervisor(loaded, origin, instance, cold).run(duration)

    with first_children(loaded), real_instance(folder) as instance, log_in_background():
        result = asyncio.run(supervise(instance))
    lines = [*timing_lines(result["tasks"])]
    lines += [f"Control is stopped: {result['stopped']}"] if result["stopped"] else []
    lines += [
        printable(f"The safe outputs did not reach {device}: {why}")
        for device, why in result["unsafe"].items()
    ] or ["The safe outputs were sent." if result["unconfirmed"] else "The outputs are safe."]
    lines += unconfirmed_lines(result["unconfirmed"])
    # After SIGHUP there may be no terminal left.
    with suppress(OSError):
        typer.echo(json.dumps(result) if as_json else "\n".join(map(printable, lines)))
    if result["failed"]:
        raise RunError("control kept failing; the lines above say why")
