"""`scanrig serve`: the plant alone, for any controller."""

from typing import Annotated

import typer

from scanrig.cli.options import (
    ForOption,
    ProjectArgument,
    SeedOption,
    SetOption,
    SpeedOption,
    WithOption,
)
from scanrig.cli.terminal import aligned, printable


def serve(
    project: ProjectArgument,
    speed: SpeedOption = 1.0,
    duration: ForOption = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Hold the plant's clock until the first write.")
    ] = False,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Whoever reaches it may write.")
    ] = "127.0.0.1",
    modbus_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Default: the device's own, else 5020.")
    ] = None,
    opcua_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Default: the device's own, else 4840.")
    ] = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Serve the simulated plant on Modbus and OPC UA at once."""
    import asyncio
    import math

    from scanrig.core.errors import InputError
    from scanrig.logs import log_in_background
    from scanrig.messaging.signals import on_ending
    from scanrig.project.loading import load
    from scanrig.simulation.doubts import doubts_about_scenario
    from scanrig.simulation.served.free_run import FreeRun
    from scanrig.simulation.served.placing import given_registers, public_places

    loaded = load(project, overlays, settings)
    plant = FreeRun(loaded, seed=seed, speed=speed, wait=wait)
    spec = plant.project.spec
    if not spec.devices:
        raise InputError(f"{project}: devices: there is none to serve; add a [devices] table")
    for key, message in doubts_about_scenario(loaded, plant.symbols):
        typer.echo(printable(f"warning: {project}: {key}: {message}"), err=True)
    if any(device.plant_connects for device in spec.devices.values()):
        # The log is written in the background, and could come after the first write.
        plant.served.say = lambda line: typer.echo(printable(line))

    async def work() -> None:
        places = await plant.start(public_places(plant.project, host, modbus_port, opcua_port))
        lines = [printable(f"Serving {spec.name} at {speed:g}× real time. Ctrl-C ends it.")]
        lines += aligned([[it.url, ", ".join(it.devices)] for it in places if not it.connects])
        if given := given_registers(loaded, places):
            lines.append("These tags have no register in the project, so they are served at:")
            lines += aligned([[name, *where] for name, where in given.items()])
        typer.echo("\n".join(lines))
        await plant.run(math.inf if duration is None else duration)
        if plant.ended:
            typer.echo(printable(plant.ended))

    async def until_ended() -> None:
        task = asyncio.create_task(work())
        with on_ending(task.cancel):
            await asyncio.wait([task])
            await plant.stop()
        if not task.cancelled():
            task.result()

    with log_in_background():
        asyncio.run(until_ended())
