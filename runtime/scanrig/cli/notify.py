"""`scanrig notify`: see and test where a running instance sends to."""

import json
from datetime import datetime
from typing import Annotated

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.options import JsonOption
from scanrig.cli.terminal import printable
from scanrig.core.errors import RunError

_PATIENCE = 60.0

app = typer.Typer(no_args_is_help=True, help="See and test notifications, the heartbeat and MQTT.")


@app.command()
@on_instance
def status(instance: RunningInstance, as_json: JsonOption = False) -> None:
    """Show each recipient, the heartbeat and the MQTT broker, and how sending to it goes."""
    found, lines = instance.ask("destinations"), []
    for name, it in found.items():
        lines.append(f"{name}: {it['state']}" + (f": {it['trouble']}" if it["trouble"] else ""))
        lines.append(f"  {it['address']} gets {it['sends']}")
        if it["last_sent"]:
            lines.append(f"  last sent {datetime.fromtimestamp(it['last_sent']):%Y-%m-%d %H:%M:%S}")
        lines += [f"  {it[key]:,} {key}" for key in ("waiting", "lost") if it.get(key)]
    text = "\n".join(map(printable, lines)) or "The project sends nothing."
    typer.echo(json.dumps(found) if as_json else text)


@app.command()
@on_instance
def test(
    instance: RunningInstance,
    name: Annotated[
        str, typer.Argument(help='A recipient\'s name, "heartbeat" or "mqtt". Default: all.')
    ] = "",
    as_json: JsonOption = False,
) -> None:
    """Have the running instance send a test. Exit status 1 if one was not taken."""
    results = instance.ask("test_destinations", _PATIENCE, name=name)
    lines = [
        f"{key}: " + ("its server took the test" if it["taken"] else f"not sent: {it['why']}")
        for key, it in results.items()
    ]
    typer.echo(json.dumps(results) if as_json else "\n".join(map(printable, lines)))
    if failed := [key for key, it in results.items() if not it["taken"]]:
        raise RunError(f"the test did not reach {', '.join(failed)}")
