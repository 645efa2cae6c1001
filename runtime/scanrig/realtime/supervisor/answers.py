"""What the local channel answers, for a run and for a demo alike."""

import asyncio
from collections.abc import Iterator, Mapping
from typing import Any

from scanrig.core.calibration.calibrations import not_calibrated
from scanrig.core.commands import parse
from scanrig.core.errors import InputError, RunError, unknown
from scanrig.core.names import device_signal, is_in, member_of, split
from scanrig.drivers.conditioning import distance
from scanrig.messaging.authority import owner
from scanrig.messaging.messages import Actor, BatchOrder, Refused
from scanrig.messaging.mirror import Mirror
from scanrig.project.recipes import RecipeFile, find_recipes
from scanrig.realtime.supervisor.command_path import CommandPath
from scanrig.station.requests import ListDestinations


async def answer(command_path: CommandPath, request: dict[str, Any], user: str) -> Any:
    """Serve a request by its "ask"."""
    match request.get("ask"):
        case "status":
            return status_of(command_path)
        case "get":
            return _get(command_path, str(request["name"]))
        case "calibration":
            return _calibration(command_path.mirror, str(request["name"]))
        case "destinations":
            return await command_path.station.ask(ListDestinations())
        case "test_destinations":
            return await command_path.test_destinations(str(request["name"]), owner(user))
        case "recipes":
            project = command_path.mirror.project
            return await asyncio.to_thread(find_recipes, project.path, project.spec)
        case "batch":
            recipe, parameters = RecipeFile(**request["recipe"]), request["parameters"]
            order = BatchOrder(request["id"], request["unit"], recipe, parameters, owner(user))
            if request["dry_run"]:
                return await command_path.batches.plan(order)
            return (await command_path.start_batch(order)).after
        case "order":
            return await _order(command_path, request["command"], owner(user))
    raise InputError(f"a simulation cannot {request.get('ask')}; end it, and start it again")


def status_of(command_path: CommandPath) -> dict[str, Any]:
    """What `scanrig status --json` prints. Times are Unix times."""
    mirror, status = command_path.mirror, command_path.mirror.present_status()
    spec = mirror.project.spec

    def dated(entries: Any, *keys: str) -> dict[str, Any]:
        return {
            name: entry | {key: entry[key] + mirror.epoch for key in keys if entry[key] is not None}
            for name, entry in entries.items()
        }

    outside = (status.trainer or {}).get("public", {}).get("outside")
    linked = spec.linked_devices()
    online = {name: mirror.tag(device_signal(name, "online"))["value"] for name in linked}
    return {
        "project": spec.name,
        "simulated": command_path.controller.simulated,
        **({"outside": outside} if outside else {}),
        "time": mirror.wall,
        "control": status.control,
        "reason": status.reason,
        "units": {name: {"control": status.control_of(name)} for name in spec.units},
        "stopped_units": status.stopped_units,
        "urls": command_path.station.serving.urls,
        "tasks": status.tasks,
        "separate": status.separate,
        "devices": {name: {"online": bool(it)} for name, it in online.items()},
        "forces": dated(status.forces, "until"),
        "interlocks": dated(status.interlocks, "tripped_at"),
        "alarms": dated(status.alarms, "raised_at", "shelved_until"),
        "blocks": status.blocks,
        "actions": status.actions,
        "sequences": status.sequences,
        "batches": dated(status.batches, "since"),
        "calibrations": dated(status.calibrations, "due_at"),
        "holds": status.holds,
        "own_manual": dated(status.own_manual, "until"),
        "waiting": {
            name: {**it, "state": spec.tags[name].shown(it["value"])}
            if spec.tags[name].states
            else it
            for name, it in status.waiting.items()
        },
        "unconfirmed": mirror.unconfirmed(),
        "tags": {name: mirror.tag(name) | {"unit": tag.unit} for name, tag in spec.tags.items()},
    }


def _get(command_path: CommandPath, name: str) -> dict[str, Any]:
    mirror = command_path.mirror
    tags, (block, key) = mirror.layout.tags, split(name)
    settings: Mapping[str, Any]
    if key == "mode" and block in tags and tags[block].manual:
        settings = {key: mirror.status.own_mode(block)}
    elif name in tags or not (member := member_of(name, mirror.status.blocks)):
        return mirror.tag(name)
    else:
        block, key = member
        settings = mirror.status.blocks[block]
    if key not in settings:
        raise InputError(f"{block}: {unknown('parameter', key, settings)}")
    if mirror.status.control == "down":
        raise RunError(f"control is down: {mirror.status.reason}")
    return {"value": settings[key], "quality": "good", "reason": ""}


def _calibration(mirror: Mirror, name: str) -> dict[str, Any]:
    status, tags = mirror.present_status(), mirror.layout.spec.tags
    if name not in (known := [it for it, tag in tags.items() if tag.calibration]):
        raise InputError(not_calibrated(name, tags, known))
    if status.control == "down" or name not in status.calibrations:
        raise RunError(f"control is down: {status.reason}")
    found = status.calibrations[name]
    return {**found, "due_at": found["due_at"] and found["due_at"] + mirror.epoch}


async def _order(
    command_path: CommandPath, written: dict[str, Any], actor: Actor
) -> dict[str, Any]:
    try:
        command = parse(written)
    except InputError as error:
        await command_path.record_refusal(Refused.of_command(actor, written, str(error)))
        raise
    before, after, _ = await command_path.order(command, actor)
    spec = command_path.mirror.project.spec
    tag = spec.tags.get(written.get("name") or "")
    status, notes = command_path.mirror.status, []
    if tag and command.do in ("set", "force"):
        name, hold = written["name"], status.holds.get(written["name"], "manual")
        if hold != {"set": "manual", "force": "force"}[command.do] and name in status.holds:
            notes.append(f"for now {name} is held: {hold}")
        if (
            command.do == "set"
            and tag.writable
            and not (tag.retain or tag.momentary or tag.max_age)
            and not any(name in it.written for it in spec.sequences.values())
            and not command_path.controller.simulated
        ):
            notes.append(f"{name} has no retain = true, so a restart takes it back to its initial")
    if command.do == "stop" and (status.control == "stopped" or command.unit):
        notes += _not_at_safe(command_path.mirror, command.unit or "")
    if command.do == "start" and status.stopped_units and not command.unit:
        notes.append(f"still stopped: {', '.join(status.stopped_units)}; start each with --unit")
    return {"before": before, "after": after, "notes": notes}


def _not_at_safe(mirror: Mirror, unit: str) -> Iterator[str]:
    """An interlock has the last word even after a stop."""
    for name, hold in mirror.status.holds.items():
        tag, (value, _) = mirror.layout.tags[name], mirror.read(name)
        if tag.output and is_in(name, unit) and distance(value, tag.safe_value()):
            yield f"{name} is not at its safe value, but held at {tag.shown(value)}: {hold}"
