"""Put a snapshot into a program whose project may have changed: online change and warm restart.

State carries over by name. What no longer fits starts afresh. Only `check_reload` refuses.
"""

from collections.abc import Container, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from scanrig.core.errors import InputError
from scanrig.core.inputs import judge
from scanrig.core.operating import tune
from scanrig.core.program import Program
from scanrig.core.runner import Runner
from scanrig.core.schema.tags import TagSpec
from scanrig.core.snapshots import named_parts
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, bad


def outline(program: Program) -> dict[str, Any]:
    """What a later project must know of this one to take up its snapshots, as JSON holds it.

    Take it from a program that has not scanned yet.
    """
    tags = program.image.tags
    states = {name: list(tag.states) for name, tag in tags.items() if tag.states}
    return {
        **({"states": states} if states else {}),
        "tags": {name: [tag.kind, tag.length] for name, tag in tags.items()},
        "inputs": [name for name, tag in program.project.tags.items() if tag.input],
        "blocks": {name: _outline_of(runner) for name, runner in program.runners.items()},
    }


def carry_over(
    program: Program,
    snapshot: Mapping[str, Any],
    old: Mapping[str, Any],
    new: Mapping[str, Any] | None = None,
) -> list[str]:
    """Go on, without a pause, from where another program is. `old` is that one's `outline`.

    `new` is this one's, if it is at hand. Returns a note for each thing that could not be kept.
    """
    new = new or outline(program)
    notes = _carry_state(program, snapshot, old, new, forget=())
    program.now = snapshot["now"]
    for name in program.tasks.keys() & snapshot["tasks"].keys():
        program.tasks[name].last_scan = snapshot["tasks"][name]
    for name in program.separate.keys() & snapshot.get("separate", {}).keys():
        program.separate[name].restore(snapshot["separate"][name])
    program.outputs.restore(_fitted_outputs(program, snapshot["outputs"], old, new))
    return notes


def check_reload(running: Program, coming: Program) -> None:
    """Raise `InputError` if a block of the running program refuses to give way to the new one."""
    refusals = []
    for name, runner in running.runners.items():
        successor = coming.runners.get(name)
        # Any other error is a fault in the block, which must not bar the reload that mends it.
        with suppress(Exception):
            try:
                runner.block.check_reload(successor.block if successor else None)
            except ValueError as refusal:
                refusals.append(f"{name} refuses this reload: {refusal}")
    if refusals:
        raise InputError("\n".join(refusals))


def resume(
    program: Program, snapshot: Mapping[str, Any], old: Mapping[str, Any], *, only_retained: bool
) -> list[str]:
    """Go on after an outage, during which the outputs were safe and no time passed for blocks."""
    tags = program.project.tags
    forget = {
        name
        for name, tag in tags.items()
        if only_retained and not (tag.retain or tag.sample or tag.input or name in program.writers)
    }
    # A sequence goes on in its step, so the setpoints of that step and those before it must too.
    forget -= {name for spec in program.project.sequences.values() for name in spec.written}
    # A press from before an outage must not act after it.
    forget |= {name for name, tag in program.image.tags.items() if tag.momentary}
    new = outline(program)
    notes = _carry_state(program, snapshot, old, new, forget)
    program.outputs.resume(_fitted_outputs(program, snapshot["outputs"], old, new))
    # Nor must a timed run go on.
    program.manual.end_runs()
    program.calibrations.cut_off()
    program.fed_tags.await_values()
    for task in program.separate.values():
        task.go_without(bad("not computed yet"))
    for runner in program.runners.values():
        runner.block.fresh = True
    return notes


def _carry_state(
    program: Program,
    snapshot: Mapping[str, Any],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    forget: Container[str],
) -> list[str]:
    program.running = snapshot["running"]
    program.stop_units(snapshot.get("stopped_units", ()))
    notes = [
        f"{name}: {note}"
        for name, runner in program.runners.items()
        if name in old["blocks"]
        for note in _carry_block(
            program, runner, snapshot["blocks"][name], old["blocks"][name], new["blocks"][name]
        )
    ]
    for table, parts in named_parts(program).items():
        for name, saved in snapshot.get(table, {}).items():
            if table != "blocks" and name in parts:
                parts[name].restore(saved)
    alarms = program.alarms
    alarms.restore({name: it for name, it in snapshot["alarms"].items() if name in alarms.by_name})
    notes += _carry_tags(program, snapshot["image"], old, new, forget)
    notes += program.calibrations.restore(snapshot.get("calibrations", {}))
    return notes + _carry_manual(program, snapshot.get("manual", {}), old, new)


def _carry_manual(
    program: Program, saved: Mapping[str, Any], old: Mapping[str, Any], new: Mapping[str, Any]
) -> list[str]:
    rows, notes = {}, []
    for name, row in saved.items():
        tag = program.project.tags.get(name)
        if tag is None or not _same_shape(name, old, new):
            continue
        value = _fitted(name, tag, row["value"], old)
        if "run" in row:
            until, mode, before, *quality = row["run"]
            before = _fitted(name, tag, before, old)
            before = encode(tag.safe_value()) if before is None else before
            row = {"run": [until, mode, before, *quality]}
            if not tag.manual:
                # Nothing would be left to end the run.
                program.image.put(program.image.slot(name), decode(before), GOOD)
        if tag.manual and value is not None:
            rows[name] = {**row, "value": value}
        else:
            notes.append(f"{name}: is no longer in manual")
    program.manual.restore(rows)
    return notes


def _carry_block(
    program: Program,
    runner: Runner,
    saved: Mapping[str, Any],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
) -> list[str]:
    block, notes = runner.block, []
    if new["type"] != old["type"]:
        return ["starts afresh, since its type has changed"]
    # Where the file has changed a parameter or the mode, the file's word is the later one.
    tuned = {
        key: value
        for key, value in saved["tuned"].items()
        if new["params"].get(key) == old["params"].get(key)
    }
    notes += [f"{key} is now as in the file, not as tuned" for key in saved["tuned"].keys() - tuned]
    mode = saved["mode"] if new["mode"] == old["mode"] else block.mode
    if block.modes and mode not in block.modes:
        notes.append(f"has no mode {mode} any more, and is in {block.mode}")
    runner.set_mode(mode if mode in block.modes else block.mode)
    if tuned:
        try:
            tune(program, runner, tuned)
        except InputError as refusal:
            notes.append(f"its tuning is dropped: {refusal}")
    if new["shapes"] != old["shapes"]:
        return [*notes, "starts afresh, since the size of its state has changed"]
    afresh = runner.snapshot()
    same_wiring = new["wiring"] == old["wiring"]
    inputs = {key: (saved if same_wiring else afresh)[key] for key in ("inputs", "open_inputs")}
    try:
        runner.restore({**saved, **inputs, "mode": block.mode})
        if new != old:
            # As after tuning: it is a block's cue to go on without a bump.
            runner.reconfigure()
    except Exception as error:
        with suppress(Exception):
            runner.restore(afresh)
        notes.append(f"starts afresh, since it cannot take up its state: {error}")
    return notes


def _carry_tags(
    program: Program,
    saved: Mapping[str, Any],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    forget: Container[str],
) -> list[str]:
    image, declared, were_inputs = program.image, program.project.tags, set(old["inputs"])
    tags, forces, notes = {}, {}, []
    for name, (value, *rest) in saved["tags"].items():
        if name in forget or not _same_shape(name, old, new):
            continue
        tag = image.tags[name]
        if bool(tag.input) != (name in were_inputs):
            continue
        if tag.input:
            # A reading is the device's word, so it keeps its number, whatever that is now called.
            if not tag.whole or judge(tag, value, GOOD)[1].level != "bad":
                tags[name] = [value, *rest]
        elif name not in declared and not tag.states:
            tags[name] = [value, *rest]
        elif (
            name not in declared
            or name in program.writers
            or tag.max_age
            or ((tag.writable or tag.sample) and rest[0] != "bad")
        ):
            if (fitted := _fitted(name, tag, value, old)) is not None:
                tags[name] = [fitted, *rest]
                if tag.writable and fitted != value and not tag.states:
                    notes.append(f"{name}: moved into its new range")
            elif name in declared:
                first = tag.shown(tag.first_value())
                notes.append(f"{name}: is now {first}, since the state that it was in has gone")
    for name, (value, until) in saved["forces"].items():
        fits = _same_shape(name, old, new)
        if fits and (fitted := _fitted(name, image.tags[name], value, old)) is not None:
            forces[name] = [fitted, until]
        else:
            notes.append(f"{name}: its force has ended")
    image.restore({"tags": tags, "forces": forces})
    return notes


def _fitted_outputs(
    program: Program, saved: Mapping[str, Any], old: Mapping[str, Any], new: Mapping[str, Any]
) -> dict[str, Any]:
    """The rows of `Outputs.snapshot` that still fit, with their values as the tags hold them."""
    rows = {}
    for name, (value, bad_since, *last_good) in saved.items():
        if name in program.outputs.applied and _same_shape(name, old, new):
            tag = program.image.tags[name]
            if (fitted := _fitted(name, tag, value, old)) is None:
                continue
            rows[name] = [fitted, bad_since]
            wanted = last_good and (tag.resumes_last or tag.hold)
            if wanted and (fitted := _fitted(name, tag, last_good[0], old)) is not None:
                rows[name] += [fitted, last_good[1]]
    return rows


def _outline_of(runner: Runner) -> dict[str, Any]:
    block, spec = runner.block, runner.spec.model_dump(mode="json")
    return {
        "type": spec["type"],
        "params": spec["params"],
        "mode": spec["mode"],
        "period": block.period,
        "shapes": {name: list(shape) for name, shape in block.array_shapes().items()},
        "wiring": {
            port: [spec["inputs"].get(port, wire.tag), wire.length, list(wire.range or ())]
            for port, wire in block.wired.items()
        },
    }


def _same_shape(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return name in new["tags"] and old["tags"].get(name) == new["tags"][name]


def _fitted(name: str, tag: TagSpec, encoded: Any, old: Mapping[str, Any]) -> Any:
    """An old value as the tag can hold it now. A state goes by its name: None if that has gone."""
    if tag.states:
        were = old.get("states", {}).get(name)
        try:
            return tag.accept(were[int(encoded)] if were else encoded)
        except ValueError:
            return None
    if tag.integer:
        encoded = float(round(encoded))
    if tag.range is None:
        return encoded
    if tag.length:
        return encode(np.clip(decode(encoded), *tag.range))
    return min(max(encoded, tag.range[0]), tag.range[1])
