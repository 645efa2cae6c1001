"""Separate tasks, whose blocks are stepped outside the scan.

When such a task is due, the scan leaves a `Job`: all that the step needs. Whoever hosts the scan
has `SeparateTask.work` done on a second program, in a worker process or in a simulation's own, and
gives the answer to a later scan as the command `TaskResult`. A recording has that command, so a
replay steps no separate block.

The second program keeps nothing from one job to the next. Modes, tuning and state are the scan's,
and so snapshots, warm restart and online change have them, and a new worker goes on at once.
"""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from scanrig.core.actions import actions_of
from scanrig.core.block import Block, Limit
from scanrig.core.commands import TaskResult
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import Problem
from scanrig.core.image import ActiveForce, Hold
from scanrig.core.operating import tune
from scanrig.core.runner import SEALED, STOPPED, UNIT_STOPPED, Runner
from scanrig.core.state import decode, encode
from scanrig.core.values import Quality, bad, quality_of

if TYPE_CHECKING:
    from scanrig.core.program import Program

MOST_SEALED, MOST_OPEN = 1_000_000, 50_000
"""Bytes of one block's state, as JSON. Control only copies a sealed one, but reads an open one."""

_REMEMBERED = ("began", "steps", "late_steps", "took", "is_late", "late_until")
_LEAST_ALARM = 1.0
"""Seconds that the alarm outlasts a late result, so that a fast task cannot flood the record."""


class Job(NamedTuple):
    """One step of a separate task."""

    task: str
    now: float
    dt: float
    blocks: dict[str, dict[str, Any]]
    """Each block that is to run, as `SeparateRunner.hand_over` gives it."""
    tags: dict[int, tuple[Any, ...]]
    """For each slot that they use: its value and quality, and then those of its source."""
    forces: dict[int, ActiveForce]
    own_manual: set[int]
    holds: dict[int, Hold]
    passed_up: dict[str, dict[str, tuple[Any, Limit]]]
    """What the blocks further down their cascades have answered."""


def gone(task: str, why: str) -> TaskResult:
    """The answer to a job whose process is down."""
    return TaskResult(name=task, missing=why, is_down=True)


def hung(task: str, seconds: float) -> TaskResult:
    """The answer to a job that was given up after so many seconds."""
    return gone(task, f"a step did not end within {format_duration(seconds)}")


def killed_by_fault(task: str) -> TaskResult:
    """The answer to a job under the scenario's fault `task_dead`."""
    return gone(task, "it was ended by a simulated fault")


def _as_text(state: Any) -> str:
    return json.dumps(state, default=encode)


class SeparateRunner(Runner):
    """Runs a block of a separate task. The scan's own program has one too, and never steps it.

    The state of most blocks is sealed: the scan keeps it as text, which it never reads and which is
    not recorded. It is open if a command may need it, and is then put into the scan's own block.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        block = self.block
        self._is_open = bool(
            actions_of(block)
            or any(member.settable for member in block.members.values())
            or type(block).check_reload is not Block.check_reload
        )
        self._state: Any = {} if self._is_open else _as_text(super().snapshot()["state"])
        """The sealed state. Of an open one, what was handed over last."""
        self._params: object = block.params
        """The parameters that the state was last stepped with."""
        self._awaits_state = self._awaits_outputs = False

    @property
    def input_slots(self) -> list[int]:
        """The slots that it reads."""
        return [slot for _, slot in self._inputs + self._open_inputs]

    def excess(self, text: str | None = None) -> str:
        """Why the block's state, or the one in this text, is too large. Empty if it is not."""
        size = len(text or _as_text(super().snapshot()["state"]))
        if size <= (most := MOST_OPEN if self._is_open else MOST_SEALED):
            return ""
        fix = "declare as state only what the next step needs"
        return (
            f"its state takes {size:,} bytes, and in a separate task the limit is {most:,}; {fix}"
        )

    def sit_out(self, quality: Quality) -> None:
        """The step that is under way must not undo this."""
        super().sit_out(quality)
        self._awaits_outputs = False

    def reconfigure(self) -> None:
        """The step that is under way is of the old settings, so nothing of it is taken."""
        if self._is_open:
            super().reconfigure()
        self._params = None
        self._awaits_state = self._awaits_outputs = False

    def hand_over(self) -> dict[str, Any]:
        """All that another program needs to step this block."""
        block = self.block
        if self._is_open:
            self._state = super().snapshot()["state"]
        is_retuned, self._params = block.params is not self._params, block.params
        self._awaits_state = self._awaits_outputs = True
        return {
            "state": self._state,
            "mode": block.mode,
            "tuned": dict(self.tuned),
            "retuned": is_retuned and not self._is_open,
            "started": self.started,
            "fresh": block.fresh,
            "alarms": self._active_alarms(),
        }

    def take_back(self, now: float, result: Mapping[str, Any], sealed: str | None) -> None:
        """Take what `outcome` gave in the other program. A replay has no `sealed` state."""
        if not self._awaits_state:
            return
        block, image = self.block, self._image
        if "state" in result:
            # What a command has changed meanwhile is the later word.
            sent, present = self._state, super().snapshot()["state"]
            commanded = {key: it for key, it in present.items() if repr(it) != repr(sent.get(key))}
            block.restore(result["state"] | commanded)
        elif sealed is not None and not self._is_open:
            self._state = sealed
        block.mode = result.get("mode", block.mode)
        self.started, self._awaits_state = result["started"], False
        self._set_alarms(now, result["alarms"])
        if self._awaits_outputs:
            block.fresh, self._awaits_outputs = result["fresh"], False
            answers = result["passed_up"].items()
            block.passed_up = {port: (decode(it), Limit(limit)) for port, (it, limit) in answers}
            for port, slot, *_ in self._written:
                if port in result["outputs"]:
                    value, *quality = result["outputs"][port]
                    image.put(slot, decode(value), quality_of(*quality))

    def snapshot(self) -> dict[str, Any]:
        """As any runner's, with what it awaits."""
        saved = super().snapshot() | {
            "retuned": self.block.params is not self._params,
            "awaits": [self._awaits_state, self._awaits_outputs],
        }
        return saved | (
            {"sent": self._state} if self._is_open else {"state": {SEALED: self._state}}
        )

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, which may be from when the block's task was not separate."""
        state = snapshot["state"]
        if self._is_open:
            super().restore(snapshot)
            self._state = snapshot.get("sent", {})
        else:
            super().restore({**snapshot, "state": {}})
            self._state = state[SEALED] if SEALED in state else _as_text(state)
        self._params = None if snapshot.get("retuned") else self.block.params
        self._awaits_state, self._awaits_outputs = snapshot.get("awaits", (False, False))

    # From here on, in the program that does the work.

    def take_over(self, now: float, given: Mapping[str, Any]) -> None:
        """Become the block that `hand_over` described. Its tuning is in place already."""
        block, state = self.block, given["state"]
        self.set_mode(given["mode"])
        self.started, block.fresh = given["started"], given["fresh"]
        self._set_alarms(now, given["alarms"])
        try:
            block.restore(state if self._is_open else json.loads(state))
            if given["retuned"]:
                block.configure()
        except Exception as error:
            block.restore(type(block)(block.params, block.period, block.wired).snapshot())
            self._fail(now, error)

    def see_inputs(self) -> None:
        """Set the block's inputs, which its `track` may read."""
        for port, slot in self._inputs:
            setattr(self.block, port, self._image.values[slot])
        for port, slot in self._open_inputs:
            self.block.inputs[port] = self._image.values[slot]

    def outcome(self, now: float) -> tuple[dict[str, Any], str | None]:
        """What the step has given, as JSON holds it, and then the state if that is sealed."""
        block, image, state = self.block, self._image, super().snapshot()["state"]
        text = _as_text(state)
        if excess := self.excess(text):
            self._fail(now, ValueError(excess))
        qualities = image.source_quality
        result = {
            "outputs": {
                port: [encode(image.source[slot]), qualities[slot].level, qualities[slot].reason]
                for port, slot, *_ in self._written
            },
            "started": self.started,
            "fresh": block.fresh,
            "alarms": self._active_alarms(),
            "passed_up": {port: encode(answer) for port, answer in block.passed_up.items()},
        }
        if self._is_open and not excess:
            result["state"] = state
        return result, None if excess or self._is_open else text

    def _active_alarms(self) -> dict[str, str]:
        alarms = [self.failure, *(alarm for _, alarm in self._alarms)]
        return {alarm.name: alarm.detail for alarm in alarms if alarm.active}

    def _set_alarms(self, now: float, active: Mapping[str, str]) -> None:
        for alarm in (self.failure, *(alarm for _, alarm in self._alarms)):
            alarm.set(now, alarm.name in active, active.get(alarm.name, ""))


class SeparateTask:
    """A task with `separate = true`. It has one step under way at a time."""

    def __init__(self, program: "Program", name: str) -> None:
        """Make it before the blocks, which may read its alarms. Then call `connect`."""
        self.name = name
        self.spec = program.project.tasks[name]
        self.job: Job | None = None
        """What the last scan has left to be done. The host takes it away."""
        self.began: float | None = None
        """When the step that is under way began, in seconds on the scan's clock."""
        self.steps = self.late_steps = 0
        self.took: float | None = None
        """Seconds that the last step took. None if it had no process."""
        self._program, self._task = program, program.tasks[name]
        self.is_late = False
        self.late_until = 0.0
        add = program.alarms.add
        self.late = add(f"{name}.late", f"The results of task {name} are late", "high")
        self.down = add(f"{name}.down", f"The process of task {name} is down", "high")

    def connect(self) -> Iterator[Problem]:
        """Find what a job must hold, once the blocks are wired. Gives what is wrong."""
        runners = [it for it in self._task.runners if isinstance(it, SeparateRunner)]
        self.runners = {runner.name: runner for runner in runners}
        self._written = {slot for it in runners for slot in it.outputs.values()}
        self._slots = self._written.union(*(it.input_slots for it in runners))
        followers = {id(it) for r in runners for each in r.followers.values() for it, _ in each}
        self._followers = [r for r in self._program.runners.values() if id(r.block) in followers]
        for runner in runners:
            if excess := runner.excess():
                yield Problem(f"blocks.{runner.name}", excess)
        alarms = self._program.alarms.by_name
        for alarm in (self.late, self.down):
            if alarms[alarm.name] is not alarm:
                clash = f'"{alarm.name}" would be an alarm of this task and of a block; rename one'
                yield Problem(f"tasks.{self.name}", clash)

    def expect(self, now: float) -> None:
        """Step 3 of the scan: make the outputs bad if their result is late, or control stopped."""
        program, timeout = self._program, self.spec.patience
        if self.began is not None and not self.is_late and now - self.began >= timeout - TOLERANCE:
            self.is_late, self.late_steps = True, self.late_steps + 1
            self.late.set(now, True, f"none came within {format_duration(timeout)}")
            self.go_without(bad(f"task {self.name} is late"))
            self._task.last_scan = self.began
        for runner in self._task.stopped if program.running else self._task.runners:
            runner.sit_out(UNIT_STOPPED if program.running else STOPPED)

    def begin(self, now: float) -> None:
        """After step 5 of a scan in which it is due: leave a job, unless one is under way."""
        if self.began is not None:
            return
        program, task, image = self._program, self._task, self._program.image
        if running := [name for name in self.runners if program.is_running(name)]:
            sides = image.values, image.quality, image.source, image.source_quality
            tags = {slot: tuple(side[slot] for side in sides) for slot in self._slots}
            for slot, copy in task.delays:
                if slot in self._written:
                    # Its own last result came in after the copy was made.
                    tags[copy] = tags[slot][:2] * 2
            self.job = Job(
                self.name,
                now,
                task.period if task.last_scan is None else now - task.last_scan,
                {name: self.runners[name].hand_over() for name in running},
                tags,
                {slot: image.forces[slot] for slot in self._written if slot in image.forces},
                self._written & image.own_manual,
                {slot: image.holds[slot] for slot in self._written if slot in image.holds},
                {it.name: dict(it.block.passed_up) for it in self._followers},
            )
            self.began = now
        else:
            task.last_scan = now
        for slot, copy in task.delays:
            image.put(copy, image.values[slot], image.quality[slot])
        program.momentary.seen_by([self.name])

    def take(self, now: float, result: TaskResult) -> None:
        """Step 2 of the scan, for the answer to the job."""
        if self.began is None:
            return
        if result.missing:
            self.took = None
            if result.is_down:
                self.down.set(now, True, result.missing)
            self.go_without(bad(f"task {self.name}: {result.missing}"))
        else:
            self.steps, self.took = self.steps + 1, result.took
            self.down.set(now, False)
            for name in filter(result.blocks.__contains__, self.runners):
                self.runners[name].take_back(now, result.blocks[name], result.sealed.get(name))
        if self.is_late:
            self.late_until = now + _LEAST_ALARM
        elif not result.missing and now >= self.late_until - TOLERANCE:
            self.late.set(now, False)
        self._task.last_scan, self.began, self.is_late = self.began, None, False

    def go_without(self, quality: Quality) -> None:
        """Give all outputs this bad quality, until the next step is done."""
        for runner in self.runners.values():
            runner.sit_out(quality)

    def snapshot(self) -> dict[str, Any]:
        """The step that is under way, and the counts."""
        return {key: getattr(self, key) for key in _REMEMBERED}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        for key in _REMEMBERED:
            setattr(self, key, snapshot[key])

    def work(self, job: Job) -> dict[str, Any]:
        """Do another program's job in this one. Gives `blocks` and `sealed` of a `TaskResult`."""
        program, image, now = self._program, self._program.image, job.now
        runners = [self.runners[name] for name in job.blocks]
        image.forces, image.own_manual, image.holds = job.forces, job.own_manual, dict(job.holds)
        for runner in runners:
            given = job.blocks[runner.name]
            if runner.tuned != given["tuned"]:
                runner.tuned = {}
                tune(program, runner, given["tuned"])
            runner.block.passed_up = {}
            runner.take_over(now, given)
        for slot, row in job.tags.items():
            image.values[slot], image.quality[slot] = row[:2]
            image.source[slot], image.source_quality[slot] = row[2:]
        for name, answers in job.passed_up.items():
            program.runners[name].block.passed_up = dict(answers)

        # The blocks first hear what is applied, which is what came of their last step.
        tracked = {}
        for runner in reversed(runners):
            runner.see_inputs()
            runner.feed_back(now)
            old, answers = job.passed_up.get(runner.name, {}), runner.block.passed_up
            tracked[runner] = {port: it for port, it in answers.items() if it is not old.get(port)}
        image.holds.clear()
        for step in self._task.all_steps:
            if step in runners or not isinstance(step, Runner):
                step.run(now, job.dt)

        found: dict[str, Any] = {"blocks": {}, "sealed": {}}
        for runner in reversed(runners):
            # The scan never sees that a result was cut to its tag's range.
            if not image.holds.keys().isdisjoint(runner.outputs.values()):
                runner.feed_back(now)
            runner.block.passed_up = tracked[runner] | runner.block.passed_up
            found["blocks"][runner.name], sealed = runner.outcome(now)
            if runner.block.mode != job.blocks[runner.name]["mode"]:
                found["blocks"][runner.name]["mode"] = encode(runner.block.mode)
            if sealed is not None:
                found["sealed"][runner.name] = sealed
        image.events.clear()
        return found
