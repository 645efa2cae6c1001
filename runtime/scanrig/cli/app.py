"""The `scanrig` command: which commands there are, and how errors become exit statuses."""

import atexit
import gc
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from scanrig.cli.terminal import printable
from scanrig.core.errors import InputError, RunError

_COMMANDS = {
    "Start": {
        "demo": "demo:demo",
        "examples": "projects:examples",
        "init": "projects:init",
        "check": "projects:check",
        "schema": "projects:schema",
        "symbols": "projects:symbols",
    },
    "Simulate and test": {
        "simulate": "simulate:simulate",
        "serve": "serve:serve",
        "test": "test:test",
        "sweep": "sweep:sweep",
    },
    "Commission": {
        "probe": "probe:probe",
        "browse": "browse:browse",
        "tags": "tags:app",
        "doctor": "doctor:doctor",
        "users": "users:app",
    },
    "Run and operate": {
        "run": "run:run",
        "status": "status:status",
        "get": "status:get",
        "set": "operate:set_value",
        "act": "operate:act",
        "sample": "logbook:sample",
        "note": "logbook:note",
        "calibrate": "calibrate:calibrate",
        "batch": "batch:app",
        "withdraw": "operate:withdraw",
        "force": "operate:force",
        "unforce": "operate:unforce",
        "mode": "operate:mode",
        "acknowledge": "operate:acknowledge",
        "shelve": "operate:shelve",
        "unshelve": "operate:unshelve",
        "service": "operate:service",
        "reset": "operate:reset",
        "stop": "operate:stop",
        "start": "operate:start",
        "notify": "notify:app",
        "reload": "reload:reload",
        "safe": "safe:safe",
    },
    "Look back": {
        "export": "export:export",
        "audit": "audit:audit",
        "logbook": "logbook:logbook",
        "replay": "replay:replay",
    },
    "Design": {"design": "design:design", "tune": "tune:tune"},
}
_BRIEF = {
    name
    for name, place in _COMMANDS["Run and operate"].items()
    if place.startswith(("operate:", "status:"))
}
"""These only ask a running instance and print its answer, so their start is most of their time.
They do without a log, and without collecting garbage."""


def main() -> None:
    """Run the command that the arguments name. Exit status: 0 done, 1 failed, 2 bad input."""
    # The matrices here are small, and idle BLAS threads would spin beside the scan.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    asked = sys.argv[1] if sys.argv[1:] else ""
    if asked in _BRIEF:
        gc.disable()
        # Python collects once more as it ends, but not what is frozen.
        atexit.register(gc.freeze)
    try:
        build(asked)(prog_name="scanrig")
    except (InputError, RunError) as error:
        print(*map(printable, f"error: {error}".split("\n")), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.enable()


def build(asked: str) -> typer.Typer:
    """With a known command asked for, the others are not even imported."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_options)
    found = {
        name: (panel, f"scanrig.cli.{place}")
        for panel, commands in _COMMANDS.items()
        for name, place in commands.items()
    }
    for name in [asked] if asked in found else found:
        panel, place = found[name]
        module, _, attribute = place.partition(":")
        command = getattr(import_module(module), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, rich_help_panel=panel)
        else:
            # A value such as -5 must not pass for an option.
            settings = {"ignore_unknown_options": name in ("set", "force", "sample", "calibrate")}
            app.command(name, rich_help_panel=panel, context_settings=settings)(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"scanrig {version('scanrig')}")
        raise typer.Exit


def _options(
    context: typer.Context,
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """A soft PLC for process control, with simulated plants served over OPC UA and Modbus."""
    if context.invoked_subcommand not in _BRIEF:
        from scanrig.logs import log_to_stderr

        log_to_stderr()
