"""`scanrig reload`: change the project of a running instance."""

import json
from typing import Annotated, Any

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.options import JsonOption
from scanrig.cli.terminal import printable

_PATIENCE = 300.0


@on_instance
def reload(
    instance: RunningInstance,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Try it and show the difference, and change nothing.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Swap to the edited project between two scans. The run's own --set and --with still apply."""
    from scanrig.project.examples import locate, locate_overlay

    path = locate(instance.project)
    result = instance.ask(
        "reload",
        _PATIENCE,
        path=str(path.absolute()),
        overlays=[str(locate_overlay(it, path).absolute()) for it in instance.overlays or ()],
        settings=instance.settings or [],
        dry_run=dry_run,
    )
    typer.echo(json.dumps(result) if as_json else "\n".join(map(printable, _lines(result))))


def _lines(result: dict[str, Any]) -> list[str]:
    before, after = (
        {key: json.dumps(value, ensure_ascii=False) for key, value in result[side].items()}
        for side in ("before", "after")
    )
    lines = []
    for key in sorted(before | after):
        if key in before and key in after:
            lines.append(f"~ {key}: {before[key]} → {after[key]}")
        else:
            lines.append(f"- {key} = {before[key]}" if key in before else f"+ {key} = {after[key]}")
    lines += [f"~ blocks.{name}: its code is edited" for name in result["edited"]]
    lines += [f"~ {name}: differs from the code that runs" for name in result.get("files", ())]
    if not lines:
        return ["Nothing differs from what is running."]
    lines += [f"note: {note}" for note in result["notes"]]
    return [*lines, "Reloaded." if result["applied"] else "Nothing was changed."]
