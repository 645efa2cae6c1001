"""What the local channel answers, for a run and for a demo alike."""

from typing import Any

from pydantic import TypeAdapter, ValidationError

from scanrig.core.commands import OperatorCommand
from scanrig.core.errors import InputError, RunError, unknown
from scanrig.live.authority import owner
from scanrig.live.messages import Actor
from scanrig.supervisor.desk import Desk

_COMMAND: TypeAdapter[OperatorCommand] = TypeAdapter(OperatorCommand)


async def answer(desk: Desk, request: dict[str, Any], user: str) -> Any:
    """Serve "status", "get" and "order"."""
    match request.get("ask"):
        case "status":
            return status_of(desk)
        case "get":
            return _get(desk, str(request["name"]))
        case "order":
            return await _order(desk, request["command"], owner(user))
    raise InputError(f"a simulation cannot {request.get('ask')}; end it, and start it again")


def status_of(desk: Desk) -> dict[str, Any]:
    """What `scanrig status --json` prints. Times are Unix times."""
    mirror, status = desk.mirror, desk.mirror.status
    spec = mirror.project.spec

    def dated(entries: Any, *keys: str) -> dict[str, Any]:
        return {
            name: entry | {key: entry[key] + mirror.epoch for key in keys if entry[key] is not None}
            for name, entry in entries.items()
        }

    online = {name: mirror.tag(f"device.{name}.online")["value"] for name in spec.devices}
    return {
        "project": spec.name,
        "simulated": desk.controller.simulated,
        "time": mirror.wall,
        "control": status["control"],
        "reason": status["reason"],
        "urls": desk.station.serving.urls,
        "tasks": status["tasks"],
        "devices": {name: {"online": bool(it)} for name, it in online.items()},
        "forces": dated(status["forces"], "until"),
        "interlocks": dated(status["interlocks"], "tripped_at"),
        "alarms": dated(status["alarms"], "raised_at", "shelved_until"),
        "blocks": status["blocks"],
        "holds": status["holds"],
        "tags": {name: mirror.tag(name) | {"unit": tag.unit} for name, tag in spec.tags.items()},
    }


def _get(desk: Desk, name: str) -> dict[str, Any]:
    mirror = desk.mirror
    block, _, key = name.partition(".")
    if name in mirror.layout.image.tags or block not in mirror.status["blocks"] or not key:
        return mirror.tag(name)
    settings = mirror.status["blocks"][block]
    if key not in settings:
        raise InputError(f"{block}: {unknown('parameter', key, settings)}")
    if mirror.status["control"] == "down":
        raise RunError(f"control is down: {mirror.status['reason']}")
    return {"value": settings[key], "quality": "good", "reason": ""}


async def _order(desk: Desk, written: dict[str, Any], actor: Actor) -> dict[str, Any]:
    try:
        command = _COMMAND.validate_python(written)
    except ValidationError as error:
        # Each kind of command has its say; the one that was meant does not object to "do".
        others = {it["loc"][0] for it in error.errors() if it["loc"][-1] == "do"}
        meant = [it for it in error.errors() if it["loc"][0] not in others]
        problems = [f"{it['loc'][-1]}: {it['msg'].removeprefix('Value error, ')}" for it in meant]
        raise InputError("; ".join(problems) or "that is no command") from None
    before, after, _ = await desk.order(command, actor)
    tag = desk.mirror.project.spec.tags.get(written.get("name") or "")
    status, notes = desk.mirror.status, []
    if tag and command.do in ("set", "force"):
        name, hold = written["name"], status["holds"].get(written["name"], "manual")
        if hold != {"set": "manual", "force": "force"}[command.do] and name in status["holds"]:
            notes.append(f"for now {name} is held: {hold}")
        if (
            command.do == "set"
            and tag.writable
            and not tag.retain
            and not desk.controller.simulated
        ):
            notes.append(f"{name} has no retain = true, so a restart takes it back to its initial")
    return {"before": before, "after": after, "notes": notes}
