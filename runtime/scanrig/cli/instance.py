"""What the commands that talk to a running instance have in common."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, NamedTuple

from scanrig.cli.options import ProjectArgument, SetOption, StateOption, WithOption


class RunningInstance(NamedTuple):
    """A running project, as the command line names it. Only `reload` reads its file."""

    project: ProjectArgument
    state: StateOption = None
    settings: SetOption = None
    overlays: WithOption = None

    def ask(self, what: str, patience: float = 20.0, **details: Any) -> Any:
        """Its answer on the local channel."""
        from scanrig.project.state_folder import state_folder
        from scanrig.realtime.supervisor.channel import ask

        folder: Path = state_folder(self.project, self.state)
        return ask(folder, {"ask": what, **details}, patience)


def on_instance(command: Callable[Concatenate[RunningInstance, ...], None]) -> Callable[..., None]:
    """Show Typer the fields of `RunningInstance` in place of a command's first parameter."""

    @wraps(command)
    def run(**given: Any) -> None:
        command(RunningInstance(*map(given.pop, RunningInstance._fields)), **given)

    project, *options = inspect.signature(RunningInstance).parameters.values()
    _, *own = inspect.signature(command).parameters.values()
    parameters = [project, *own, *options]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run
