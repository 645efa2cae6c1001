"""`scanrig demo`: plant server, controller and station together on loopback."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from scanrig.cli.options import (
    ForOption,
    ProjectArgument,
    SeedOption,
    SetOption,
    SpeedOption,
    WithOption,
)

USUAL_PORT = 8080


def demo(
    project: ProjectArgument = "bioreactor",
    via: Annotated[
        Literal["modbus", "opcua", "own"] | None,
        typer.Option(
            help="Put a real bus between controller and plant. It limits the speed. "
            "With --external, the bus that the PLC speaks."
        ),
    ] = None,
    external: Annotated[
        bool,
        typer.Option(
            "--external", help="Leave control to a PLC, at the addresses of the project's devices."
        ),
    ] = False,
    host: Annotated[
        str | None,
        typer.Option(
            help="With --external, the address that the plant listens on. Whoever reaches it may "
            "write. Default: 127.0.0.1."
        ),
    ] = None,
    speed: SpeedOption = 1.0,
    exercise: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="Begin with an exercise, frozen at its hand-over."),
    ] = None,
    duration: ForOption = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep history, users, snapshots and debriefs here."),
    ] = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    overlays: WithOption = None,
) -> None:
    """Run a project against its simulated plant, with the operator station in a browser."""
    import asyncio
    from contextlib import ExitStack, suppress
    from tempfile import TemporaryDirectory

    from scanrig.cli.live_table import LiveTable
    from scanrig.cli.terminal import printable, shown
    from scanrig.core.errors import InputError
    from scanrig.core.state import decode
    from scanrig.logs import log_in_background
    from scanrig.messaging.signals import on_ending
    from scanrig.project.loading import load
    from scanrig.realtime.supervisor.instance import sole_instance
    from scanrig.simulation.served.placing import LOOPBACK
    from scanrig.training.trainer import Trainer

    if host is not None and not external:
        raise InputError("--host is where the plant listens for a PLC; add --external")
    loaded = load(project, overlays, settings)
    if loaded.spec.station is None:
        loaded = loaded.changed({"station": {"listen": f"127.0.0.1:{_port()}"}})

    def say(line: str) -> None:
        with suppress(OSError):
            typer.echo(printable(line), err=True)

    async def show(folder: Path) -> Trainer:
        trainer = Trainer(loaded, folder, speed, exercise, (host or LOOPBACK) if external else None)
        trainer.say = say
        for warning in trainer.warnings:
            say(f"warning: {warning}")
        with on_ending(trainer.end), LiveTable(trainer) as table:
            await trainer.run(via, seed, duration, table.begin)
        return trainer

    with ExitStack() as held:
        folder = state or Path(held.enter_context(TemporaryDirectory(prefix="scanrig-demo-")))
        held.enter_context(sole_instance(folder))
        held.enter_context(log_in_background())
        left = asyncio.run(show(folder.absolute())).left
    tags = loaded.spec.tags
    outputs = ", ".join(f"{n} = {shown(tags[n].shown(decode(v)))}" for n, v in left.items())
    # After SIGHUP there may be no terminal left.
    with suppress(OSError):
        typer.echo(printable(f"The plant was left with {outputs or 'no outputs'}."))


def _port() -> int:
    """The usual port, or if that is taken any free one."""
    import os
    import socket

    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        try:
            probe.bind(("127.0.0.1", USUAL_PORT))
        except OSError:
            return 0
    return USUAL_PORT
