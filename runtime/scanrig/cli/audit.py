"""`scanrig audit`: list the audit trail, or check it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scanrig.cli.options import JsonOption, ProjectArgument, SetOption, StateOption, WithOption

if TYPE_CHECKING:
    from scanrig.records.audit import Entry

_WIDEST = 100


def audit(
    project: ProjectArgument,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check that no entry was changed, removed or moved.")
    ] = False,
    seal: Annotated[
        str | None,
        typer.Option(metavar="HASH", help="Verify, and require a seal that an earlier check gave."),
    ] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, max=2**31, metavar="N", help="List the last N only.")
    ] = None,
    as_json: JsonOption = False,
    state: StateOption = None,
    _settings: SetOption = None,
    _overlays: WithOption = None,
) -> None:
    """List who changed what, or verify that record."""
    import json

    from scanrig.cli.terminal import aligned
    from scanrig.core.errors import InputError, RunError
    from scanrig.project.state_folder import state_folder
    from scanrig.records.audit import FILE, read_audit

    folder, checking = state_folder(project, state), verify or seal is not None
    try:
        (folder / FILE).stat()
    except OSError as error:
        if checking and isinstance(error, FileNotFoundError) and folder.is_dir():
            raise RunError(f"{folder / FILE}: cannot verify it: {error.strerror}") from None
        raise InputError(
            f"{folder}: no audit trail here ({error.strerror}); "
            "run the project, or give its --state"
        ) from None
    if checking:
        _verify(folder, seal, as_json)
        return
    entries = read_audit(folder, limit)[::-1]
    if as_json:
        typer.echo(json.dumps({"entries": entries}))
        return
    head = ("entry", "time", "who", "action", "target", "outcome")
    typer.echo("\n".join(aligned([head, *map(_cells, entries)], indent="")))


def _verify(folder: Path, seal: str | None, as_json: bool) -> None:
    import json
    import re

    from scanrig.core.errors import InputError, RunError
    from scanrig.records.audit import FILE, verify_audit

    if seal is not None and not re.fullmatch("[0-9a-f]{64}", seal := seal.strip().lower()):
        raise InputError("a seal is the 64 digits and letters that --verify printed")
    verdict = verify_audit(folder, seal)
    if as_json:
        typer.echo(json.dumps({"intact": not verdict.faults, **verdict._asdict()}))
    if verdict.faults:
        raise RunError("\n  ".join([f"{folder / FILE} is not intact:", *verdict.faults]))
    if not as_json:
        entries = "1 entry" if verdict.entries == 1 else f"{verdict.entries} entries"
        typer.echo(f"intact: {entries}\nseal: {verdict.seal}")


def _cells(entry: "Entry") -> list[str]:
    import json

    from scanrig.records.history import timestamp

    def brief(value: object) -> str:
        text = "-" if value is None else json.dumps(value, ensure_ascii=False)
        return text if len(text) <= _WIDEST else text[:_WIDEST] + "…"

    asked = "" if entry["asked"] in (None, {}) else f" (asked: {brief(entry['asked'])})"
    if entry["outcome"] == "unknown":
        outcome = f"outcome unknown{asked}"
    elif entry["outcome"] == "refused":
        outcome = f"refused: {entry['refusal']}{asked}"
    elif entry["before"] is None and entry["after"] is None:
        outcome = "done"
    else:
        outcome = f"{brief(entry['before'])} -> {brief(entry['after'])}"
    if entry["action"] == "act" and entry["outcome"] == "done":
        outcome += asked
    who = f"{entry['user']} ({entry['role']}, {entry['via']})"
    cells = [str(entry["number"]), timestamp(entry["time"]), who, entry["action"], entry["target"]]
    return [*(cell[:_WIDEST] for cell in cells), outcome]
