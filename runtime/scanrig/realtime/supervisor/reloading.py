"""Load a project for the supervisor, and try a changed one out before control gets it.

Whatever may run a user's code is an errand in a child process. The supervisor gets back a project
that is plain data: its layout, and the source of its files.
"""

import asyncio
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from scanrig.core import snapshots
from scanrig.core.block import Block
from scanrig.core.carry_over import carry_over, check_reload
from scanrig.core.errors import InputError, RunError
from scanrig.core.program import Program
from scanrig.core.scan import scan
from scanrig.core.schema.runtime import RuntimeSpec
from scanrig.project.catalog import NotShipped
from scanrig.project.documents import Layers
from scanrig.project.loading import Project
from scanrig.project.mimics.binding import check_mimics
from scanrig.realtime.supervisor.errand import ErrandHung, run_errand
from scanrig.realtime.supervisor.state_file import State

LOAD_TIMEOUT, LOAD_TIMEOUT_PER_BLOCK = 30.0, 0.01
"""Seconds that loading may take, unless `runtime.load_timeout` is set."""


class ProjectChanges(NamedTuple):
    """How a project differs from the one that runs. Each field is a key of `reload --json`."""

    before: dict[str, Any]
    """The dotted keys that differ, with their old values."""
    after: dict[str, Any]
    """The same, with their new values."""
    edited: list[str]
    """The blocks whose code differs."""
    files: list[str]
    """The user's files that are new, edited or no longer used."""


class Proposal(NamedTuple):
    """A changed project that has passed its trial."""

    project: Project
    difference: ProjectChanges
    losses: list[str]
    """What the trial could not keep of the state. Control has the last word on that."""
    remarks: list[str]
    """What else becomes of blocks and their tuning, and what the trial could not show."""


def load_apart(path: Path, layers: Layers) -> Project:
    """Load a project with none of a user's code in this process. Call it before the event loop."""
    with suppress(NotShipped):
        # Most projects have no such code, and are spared the child.
        return Project(path, layers, shipped_only=True).described()
    project: Project = asyncio.run(_apart(partial(Project, path, layers), path, layers, "load"))
    return project.described()


async def propose(path: Path, layers: Layers, running: Project, state: State | None) -> Proposal:
    """Load a changed project, and scan it once on a copy of `state`, or raise `InputError`."""
    work = partial(_load_and_try, path, layers, running, state)
    proposal: Proposal = await _apart(work, path, layers, "load and try")
    await asyncio.to_thread(proposal.project.described)
    return proposal


async def _apart(work: Callable[[], Any], path: Path, layers: Layers, doing: str) -> Any:
    try:
        return await run_errand(work, _time_limit(layers.document))
    except RunError as error:
        fix = "; if it needs longer, raise runtime.load_timeout" * isinstance(error, ErrandHung)
        raise InputError(f"{path.name}: cannot {doing} it: {error}{fix}") from None


def _time_limit(document: Mapping[str, Any]) -> float:
    """The document is not checked yet. Whatever is wrong with it, the child says."""
    with suppress(ValidationError):
        if limit := RuntimeSpec.model_validate(document.get("runtime", {})).load_timeout:
            return limit
    blocks = document.get("blocks")
    return LOAD_TIMEOUT + int(LOAD_TIMEOUT_PER_BLOCK * len(blocks if type(blocks) is dict else ()))


# From here on, the child's work.


def _load_and_try(path: Path, layers: Layers, running: Project, state: State | None) -> Proposal:
    project = Project(path, layers)
    check_mimics(project, running)
    difference = _difference(running, project)
    if not (state and any(difference)):
        return Proposal(project, difference, [], [])
    program, old, new = project.new_program(), state.outline, project.layout.outline
    if (live := _copy_of(running, state)) is not None:
        check_reload(live, program)
    losses = carry_over(program, state.snapshot, old, new)
    remarks = list(_fates(program, state))
    changed = {name for name, block in new["blocks"].items() if block != old["blocks"].get(name)}
    remarks += _try_a_scan(program, path, changed | set(difference.edited))
    return Proposal(project, difference, losses, remarks)


def _difference(old: Project, new: Project) -> ProjectChanges:
    before, after = (dict(_flat(project.document)) for project in (old, new))
    old_files, new_files = ({**it.catalog.code.files, **it.mimic_files} for it in (old, new))
    return ProjectChanges(
        {key: value for key, value in before.items() if key not in after or after[key] != value},
        {key: value for key, value in after.items() if key not in before or before[key] != value},
        [
            name
            for name, block in new.layout.blocks.items()
            if (was := old.layout.blocks.get(name))
            and was.spec.type == block.spec.type
            and was.code != block.code
        ],
        sorted(it for it in old_files | new_files if old_files.get(it) != new_files.get(it)),
    )


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _copy_of(running: Project, state: State) -> Program | None:
    """The program that runs, if one of its blocks has a say in a reload."""
    # Control asks its own blocks again, so a copy that cannot be had loses only an early answer.
    with suppress(InputError):
        types = {block.type for block in running.spec.blocks.values()}
        asked = (running.catalog.block(it).check_reload is not Block.check_reload for it in types)
        if running.spec.sequences or any(asked):
            program = running.new_program()
            if state.outline == running.layout.outline:
                snapshots.restore(program, state.snapshot)
                return program
    return None


def _fates(program: Program, state: State) -> Iterator[str]:
    """What `carry_over` does without a note."""
    were = state.outline["blocks"]
    for name, runner in program.runners.items():
        if name not in were:
            yield f"{name}: starts afresh, since it is new"
        for key, value in runner.tuned.items():
            yield f"{name}: {key} stays as tuned, at {json.dumps(value, default=str)}"
    for name, saved in state.snapshot["blocks"].items():
        if name not in program.runners or program.runners[name].spec.type != were[name]["type"]:
            for key, value in saved["tuned"].items():
                yield f"{name}: {key}, tuned to {json.dumps(value, default=str)}, is dropped"


def _try_a_scan(program: Program, path: Path, changed: set[str]) -> list[str]:
    """Raise `InputError` if a block fails that does not fail now, or say what was left open."""
    runners = program.runners
    failing = {name for name, runner in runners.items() if runner.failure.active}
    # A stopped program steps no block, and would fail only once it is started.
    program.running = True
    scan(program, (program.now or 0.0) + program.period, list(program.tasks))
    if failures := [
        f"{path.name}: blocks.{name}: fails in a trial scan: {runner.failure.detail}"
        for name, runner in runners.items()
        if runner.failure.active and name not in failing
    ]:
        raise InputError("\n".join(failures))
    apart = [name for task in program.separate.values() for name in task.runners if name in changed]
    changed = changed.difference(apart)
    return [f"{name}: was not tried, since its task is separate" for name in apart] + [
        f"{name}: has failed, and this does not mend it"
        if runner.failure.active
        else f"{name}: was not tried, since an input of it is bad or has not been read yet"
        for name, runner in runners.items()
        if runner.failure.active or (name in changed and runner.block.fresh)
    ]
