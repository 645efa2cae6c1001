"""Who writes each tag, and the order in which the blocks run."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from scanrig.core.errors import Problem, ProblemsError, unknown
from scanrig.core.names import RESERVED
from scanrig.core.schema.project import ProjectSpec


def check_names(project: ProjectSpec) -> Iterator[Problem]:
    """References to devices, tasks and ports that do not exist, and tags with two writers."""
    written: dict[str, str] = {}
    for name, tag in project.tags.items():
        if tag.device is not None and tag.device not in project.devices:
            key = f"tags.{name}.{'input' if tag.input else 'output'}"
            yield Problem(key, unknown("device", tag.device, project.devices))
        for owner, sequence in project.sequences.items() if tag.manual and tag.writable else ():
            if name in sequence.written:
                message = f'sequences.{owner} would set it even in manual; remove "writable"'
                yield Problem(f"tags.{name}.manual", message)
        if tag.normal_band and not _is_number(project, tag.normal_band.around):
            numbers = [other for other in project.tags if _is_number(project, other)]
            message = unknown("number tag", tag.normal_band.around, numbers)
            yield Problem(f"tags.{name}.normal_band.around", message)
        if tag.input:
            written[name] = f'device "{tag.input}"'
        elif tag.sample:
            written[name] = "the laboratory's samples"
    for name, device in project.devices.items():
        if device.heartbeat:
            written[device.heartbeat] = f'the heartbeat of device "{name}"'
            if device.heartbeat in project.tags and project.tags[device.heartbeat].manual:
                message = 'a heartbeat has no manual mode; remove "manual"'
                yield Problem(f"tags.{device.heartbeat}.manual", message)
    for name in project.history.deadband:
        if name not in project.tags:
            yield Problem(f"history.deadband.{name}", unknown("tag", name, project.tags))
    for name, block in project.blocks.items():
        key = f"blocks.{name}"
        if name in RESERVED:
            yield Problem(key, f'"{name}" begins the names of built-in tags; rename the block')
        if block.task is None and len(project.tasks) > 1:
            yield Problem(key, f'needs a "task"; choose from {", ".join(project.tasks)}')
        elif block.task is not None and block.task not in project.tasks:
            yield Problem(f"{key}.task", unknown("task", block.task, project.tasks))
        for port in block.delayed:
            if port not in block.input_tags:
                yield Problem(f"{key}.delayed", unknown("wired input", port, block.input_tags))
        for port, target in block.outputs.items():
            where = f"{key}.outputs.{port}"
            if target not in project.tags:
                yield Problem(where, unknown("tag", target, project.tags))
            elif target in written:
                message = f'"{target}" is already written by {written[target]}'
                yield Problem(where, f"{message}; a tag has one writer, so wire another tag")
            elif project.tags[target].writable:
                message = f'"{target}" is writable, so operators write it too'
                yield Problem(where, f'{message}; remove "writable", and use manual mode')
            written[target] = where


def writers(project: ProjectSpec) -> dict[str, str]:
    """The block that writes each computed tag."""
    return {tag: name for name, block in project.blocks.items() for tag in block.outputs.values()}


def run_order(project: ProjectSpec) -> list[str]:
    """The blocks, each after those whose results it reads. The same file gives the same order."""
    writer = writers(project)
    upstream = {
        name: [
            writer[t] for p, t in block.input_tags.items() if t in writer and p not in block.delayed
        ]
        for name, block in project.blocks.items()
    }
    try:
        return list(TopologicalSorter(upstream).static_order())
    except CycleError as error:
        circle = error.args[1]
        inputs = project.blocks[circle[1]].input_tags
        port = next(port for port, tag in inputs.items() if writer.get(tag) == circle[0])
        raise ProblemsError(
            Problem(
                f"blocks.{circle[1]}.inputs.{port}",
                f"the blocks {' → '.join(circle)} form a loop with no delay; "
                f'add delayed = ["{port}"] to this block',
            )
        ) from None


def circles(project: ProjectSpec) -> list[set[str]]:
    """The sets of blocks that feed each other through delayed, internal tags.

    Bad quality would go round such a circle for ever, so the scan judges it as a whole. A delayed
    read of an output is no part of one: it gives what was applied, which is always good.
    """
    writer = writers(project)
    upstream: dict[str, set[str]] = {name: set() for name in project.blocks}
    downstream: dict[str, set[str]] = {name: set() for name in project.blocks}
    for name, block in project.blocks.items():
        for port, tag in block.input_tags.items():
            if tag in writer and not (port in block.delayed and project.tags[tag].output):
                upstream[name].add(writer[tag])
                downstream[writer[tag]].add(name)
    found: list[set[str]] = []
    placed: set[str] = set()
    for name, block in project.blocks.items():
        if block.delayed and name not in placed:
            if circle := reach(name, upstream) & reach(name, downstream):
                found.append(circle)
            placed |= circle
    return found


def _is_number(project: ProjectSpec, name: str) -> bool:
    return name in project.tags and project.tags[name].kind == "number"


def reach(start: str, edges: Mapping[str, set[str]]) -> set[str]:
    """All that the edges lead to from `start`. That is itself too, if it lies in a loop."""
    seen: set[str] = set()
    waiting = [start]
    while waiting:
        found = edges[waiting.pop()] - seen
        seen |= found
        waiting += found
    return seen
