"""`scanrig status` and `get`: look at a running instance."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from time import monotonic, sleep
from typing import Annotated, Any

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.options import JsonOption
from scanrig.cli.terminal import aligned, printable, shown, told
from scanrig.core.errors import RunError
from scanrig.core.names import is_in

MOST_TAGS_SHOWN = 60
# Seconds that `stop` waits for the devices to confirm, and between two looks.
_LONGEST_ANSWER, _LOOK = 10.0, 0.05


@on_instance
def status(
    instance: RunningInstance,
    as_json: JsonOption = False,
    check: Annotated[
        bool, typer.Option("--check", help="Exit status 1 while control is down, for a probe.")
    ] = False,
) -> None:
    """Show a running instance: control, devices, forces, trips, alarms, sequences and tags."""
    found = instance.ask("status")
    typer.echo(json.dumps(found) if as_json else "\n".join(map(printable, status_lines(found))))
    if check and found["control"] == "down":
        raise RunError(f"control is down: {found['reason']}")


@on_instance
def get(
    instance: RunningInstance,
    name: Annotated[str, typer.Argument(metavar="TAG", help="A tag, or BLOCK.PARAMETER.")],
    as_json: JsonOption = False,
) -> None:
    """Print a value, and nothing else. A bad one is an error."""
    found = instance.ask("get", name=name)
    value, quality = told(found), f"{name} is {found['quality']}: {found['reason']}"
    if as_json:
        typer.echo(json.dumps(found))
    elif found["quality"] == "bad":
        raise RunError(quality)
    else:
        typer.echo(printable(value) if isinstance(value, str) else json.dumps(value))
        if found["quality"] != "good":
            typer.echo(printable(f"warning: {quality}"), err=True)


def timing_lines(tasks: Mapping[str, Any]) -> Iterator[str]:
    """A table of each task's scans and timing."""
    rows = [["task", "scans", "overruns", "lateness p50/p99/max", "scan p50/p99/max"]]
    for name, task in tasks.items():
        spreads = [task["lateness_us"].values(), task["scan_us"].values()]
        times = ["/".join(f"{time:.0f}" for time in spread) + " µs" for spread in spreads]
        rows.append([name, str(task["scans"]), str(task["overruns"]), *times])
    return aligned(rows)


def status_lines(found: Mapping[str, Any]) -> Iterator[str]:
    """The status as a person reads it. What is abnormal comes first."""
    from scanrig.core.durations import format_duration

    kind = " (simulated)" if found["simulated"] else ""
    reason = f": {found['reason']}" if found["reason"] else ""
    yield f"{found['project']}{kind} is {found['control']}{reason}"
    if outside := found.get("outside"):
        yield from (outside["text"], *outside["where"], *outside["troubles"])
    if found.get("stopped_units"):
        yield f"Stopped units: {', '.join(found['stopped_units'])}"
    yield from (f"  {url}" for url in found["urls"])
    if found["tasks"]:
        yield from timing_lines(found["tasks"])
    for name, it in found.get("separate", {}).items():
        last = "" if it["took"] is None else f", the last took {format_duration(it['took'])}"
        counts = f"{it['steps']} steps, {it['late_steps']} late{last}"
        yield f"The separate task {name} is {it['state']}: {counts}"
    tags = list(found["tags"].items())
    if found["unconfirmed"]:
        yield "Outputs not confirmed"
        yield from unconfirmed_lines(found["unconfirmed"])
    yield from _sequence_lines(found)
    for name, it in found.get("calibrations", {}).items():
        if it["procedure"]:
            yield f"Calibrating {name}: {it['procedure']['instruction']}"
    if found["waiting"]:
        yield "Waiting to be applied, unless withdrawn"
        yield from aligned(
            [[name, shown(told(it)), f"held: {it['by']}"] for name, it in found["waiting"].items()]
        )
    by_hand = [
        [name, f"manual until {_at(it['until'])}" if it["until"] else "manual"]
        for name, it in found["own_manual"].items()
    ]
    sections = {
        "Forces": [
            [name, shown(told(it)), f"until {_at(it['until'])}" if it["until"] else "no expiry"]
            for name, it in found["forces"].items()
        ],
        "Tripped interlocks": [
            [name, _latch(it), "first out" * it["first_out"], it["reason"]]
            for name, it in found["interlocks"].items()
        ],
        "Alarms": [
            [name, it["priority"], it["state"], _at(it["raised_at"]), it["message"]]
            for name, it in found["alarms"].items()
        ],
        "Devices": [
            [name, "online" if it["online"] else "offline"] for name, it in found["devices"].items()
        ],
        "Modes": [[name, it["mode"]] for name, it in found["blocks"].items() if "mode" in it]
        + by_hand,
        "Tags": [
            [name, shown(told(it)), it["unit"], remark(it, found["holds"].get(name))]
            for name, it in tags[:MOST_TAGS_SHOWN]
        ],
    }
    for title, rows in sections.items():
        yield title if rows else f"{title}: none"
        yield from aligned(rows)
    if len(tags) > MOST_TAGS_SHOWN:
        yield f"  and {len(tags) - MOST_TAGS_SHOWN} more, which --json gives"


def warnings_after_stop(instance: RunningInstance, unit: str) -> Iterator[str]:
    """Wait for the devices to answer a stop, and tell of each output that may not be safe."""
    until = monotonic() + _LONGEST_ANSWER
    while True:
        found = instance.ask("status")
        outputs = {name: it for name, it in found["unconfirmed"].items() if is_in(name, unit)}
        if not any(it["pending"] for it in outputs.values()) or monotonic() > until:
            break
        sleep(_LOOK)
    if outputs:
        devices = ", ".join(dict.fromkeys(it["device"] for it in outputs.values()))
        yield f"warning: the outputs of {devices} may not be safe"
        yield from unconfirmed_lines(outputs)


def unconfirmed_lines(outputs: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """A table of the outputs that their devices have not confirmed, and why."""
    listed = list(outputs.items())[:MOST_TAGS_SHOWN]
    yield from aligned(
        [[name, it["text"], f"{it['device']}: {it['reason']}"] for name, it in listed]
    )
    if len(outputs) > len(listed):
        yield f"  and {len(outputs) - len(listed)} more"


def remark(tag: Mapping[str, Any], hold: str | None) -> str:
    """What is abnormal about a tag."""
    remarks = [f"held: {hold}"] if hold else []
    if tag["quality"] != "good":
        remarks.append(f"{tag['quality']}: {tag['reason']}")
    return "; ".join(remarks)


def _sequence_lines(found: Mapping[str, Any]) -> Iterator[str]:
    """The prompts, each with the command that answers it, and then how each sequence stands."""
    from scanrig.core.sequences.status import clock_time

    # The instance may be of an older release. While control is down, nothing is known.
    sequences = found.get("sequences", {}) if found["control"] != "down" else {}
    if asking := {name: it for name, it in sequences.items() if it["prompt"]}:
        yield "Prompts"
    for name, it in asking.items():
        value = " value=…" * ("value" in found["actions"][f"{name}.confirm"]["arguments"])
        yield f"  {name}: {it['prompt']}"
        yield f"    answer with: scanrig act PROJECT {name}.confirm step={it['step']}{value}"
    if sequences:
        yield "Sequences"
    for name, it in sequences.items():
        step = f" in {it['step']}, at {clock_time(it['step_time'])}" if it["step"] else ""
        yield f"  {name}: {it['state']}{step}"
        yield from (f"    {remark}" for remark in (it["cause"], it["bad_data"]) if remark)
        for awaited in it["waits_for"]:
            if awaited["kind"] == "next":
                yield f"    branch: {awaited['text']}"
            elif not awaited["met"]:
                yield f"    waits for {awaited['text']}"


def _latch(interlock: Mapping[str, Any]) -> str:
    return "ready for reset" if interlock["resettable"] else "latched" * interlock["latched"]


def _at(wall: float | None) -> str:
    return "" if wall is None else f"{datetime.fromtimestamp(wall):%Y-%m-%d %H:%M:%S}"
