"""The states of a sequence, and the actions that move it between them.

An action may be applied ahead of its scan, so it reads no input and writes no tag. It changes the
state, and leaves in `owed` what the scan is to write.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from scanrig.core import declarations
from scanrig.core.actions import Argument, action
from scanrig.core.block import Block
from scanrig.core.component import Parameters
from scanrig.core.image import Event
from scanrig.core.sequences.chart import Chart, ChartStep

if TYPE_CHECKING:
    from scanrig.core.program import Program

ACTIVE = ("running", "held")
ENDED = ("complete", "stopped", "aborted")
_ALLOWED_IN = {
    "start": ("idle",),
    "hold": ("running",),
    "resume": ("held",),
    "stop": ACTIVE,
    "abort": (*ACTIVE, "stopped"),
    "reset": ENDED,
    "confirm": ACTIVE,
    "skip": ACTIVE,
    "jump": ACTIVE,
}

MeantStep = Annotated[str, Argument("Refuse unless this step is the active one")]
MeantVisit = Annotated[int, Argument("Refuse unless the status still shows this visit")]


class StateMachine(Block):
    """What a sequence remembers, and what it can be told. `Sequence` adds its part in the scan."""

    state: str = declarations.state("idle", "One of the six states")
    active: str = declarations.state("", "The active step, or the one in which it ended")
    visit: int = declarations.state(0, "Counts every step that has ever begun")
    step_time: float = declarations.state(0.0, "How long the step has run", unit="s")
    values: dict[str, Any] = declarations.state({}, "The parameters and the answers")
    outputs: dict[str, Any] = declarations.state({}, "Its own outputs that are not at rest")
    owed: list[str] = declarations.state([], "The states whose writes are still to be done")
    cause: str = declarations.state("", "Why it is held, or was ended, unless by a command")
    standing: list[str] = declarations.state([], "The conditions of hold_when that were last true")
    before_hold: dict[str, Any] = declarations.state({}, "What on_hold has overwritten")
    lost: bool = declarations.state(False, "It no longer fits the project, and needs a jump")
    caller: str = declarations.state("", "The sequence that started it and waits for it")
    batch: str = declarations.state("", "The id of the batch that this run is, until the reset")
    batch_since: float = declarations.state(0.0, "When that batch started", unit="s")
    # The rest is about the active step.
    begun: bool = declarations.state(False, "It has had a scan")
    moved: bool = declarations.state(False, "A command has ended a step since the last scan")
    written: dict[str, Any] = declarations.state({}, "What its `set` has written")
    given: int = declarations.state(0, "How many of its actions it has given")
    called: bool = declarations.state(False, "It has started its other sequence")
    ready: list[float] = declarations.state([], "The step time and the time at which all was set")
    answered: bool = declarations.state(False, "Its prompt has been confirmed")
    timed_from: float = declarations.state(0.0, "The step time from which its timeout counts")

    chart: Chart

    def __init__(self, program: "Program", name: str) -> None:
        self.program, self.name, self.spec = program, name, program.project.sequences[name]
        self.now = 0.0
        """The time of the scan or the command at hand."""
        self.arguments = {key: it.argument for key, it in self.spec.parameters.items()}
        add = program.alarms.add
        self.held_alarm = add(f"{name}.held", f"Sequence {name} is held", "high")
        self.timeout_alarm = add(f"{name}.timeout", f"Sequence {name} timed out", "high")
        self.write_alarm = add(f"{name}.not_set", f"Sequence {name} left a value unset", "high")
        super().__init__(Parameters(), program.period)

    @property
    def current(self) -> ChartStep:
        """The active step. Ask only while running or held."""
        return self.chart.steps[self.active]

    @property
    def control_runs(self) -> bool:
        """Whether the blocks around it run."""
        return self.program.is_running(self.name)

    @property
    def prompt(self) -> str | None:
        """The prompt that waits for an answer. It shows once its step has set all that it sets."""
        if self.state not in ACTIVE or self.answered or self.lost:
            return None
        step = self.current
        return step.spec.prompt if self.ready or not (step.writes or step.calls) else None

    @property
    def callee(self) -> "StateMachine | None":
        """The sequence that the active step has started, unless that has since been reset."""
        other = self.program.sequences.get(self.current.spec.start or "") if self.called else None
        return other if other and other.caller == self.name else None

    @property
    def running_batch(self) -> str:
        """The id of its batch, while that has not ended."""
        return self.batch if self.state in ACTIVE else ""

    def begin_batch(self, batch: str, now: float) -> None:
        """Make the run that is about to start a batch."""
        self.now, self.batch, self.batch_since = now, batch, now
        self.tell("batch", "started", batch)

    def refusal(self, word: str) -> str | None:
        """Why an action is not allowed just now, or None."""
        if self.state not in _ALLOWED_IN[word]:
            fix = "; reset it first" if word == "start" and self.state in ENDED else ""
            return f"it is {self.state}{fix}"
        if word == "start" and not self.control_runs:
            return "control is stopped"
        if word == "confirm" and self.prompt is None:
            return "no prompt is waiting"
        if word in ("skip", "jump") and self.moved:
            return "a step has just ended; wait for the next scan"
        if word in ("resume", "skip") and self.lost:
            return self.cause
        if word == "resume" and self.standing:
            return f"the cause of the hold is still there: {self.standing[0]}"
        caller = self.program.sequences.get(self.caller)
        if word == "resume" and caller and caller.state == "held":
            return f"{caller.name}, which started it, is held; resume that"
        return None

    @action(
        "Start from the first step",
        arguments=lambda it: it.arguments,
        refusal=lambda it: it.refusal("start"),
    )
    def start(self, /, **parameters: Any) -> None:
        self.values = parameters
        shown = {key: f"{it:g}" if type(it) is float else it for key, it in parameters.items()}
        self._become("running", ", ".join(f"{key} = {it}" for key, it in shown.items()))
        self.go(self.spec.steps[0].name)

    @action("Pause in this step", refusal=lambda it: it.refusal("hold"))
    def hold(self) -> None:
        self.hold_for("")

    @action("Go on from the hold", refusal=lambda it: it.refusal("resume"))
    def resume(self) -> None:
        if self.timeout_alarm.active:
            self.timed_from = self.step_time
        self._become("running")
        self.owed.append("running")

    @action("End it in good order", refusal=lambda it: it.refusal("stop"))
    def stop(self) -> None:
        self.end("stopped")

    @action("End it as an emergency", refusal=lambda it: it.refusal("abort"))
    def abort(self) -> None:
        self.end("aborted")

    @action("Make it ready to start again", name="reset", refusal=lambda it: it.refusal("reset"))
    def make_idle(self) -> None:
        self.active, self.step_time, self.caller, self.batch = "", 0.0, "", ""
        self._become("idle")
        self.owed.append("idle")

    @action(
        "Answer the prompt",
        arguments=lambda it: it.asked(),
        refusal=lambda it: it.refusal("confirm"),
    )
    def confirm(self, step: MeantStep = "", visit: MeantVisit = 0, **answer: Any) -> None:
        self._require(step, visit)
        text, ask = self.prompt or "", self.current.spec.ask
        if ask:
            value = self.values[ask.name] = answer["value"]
            shown = f"{value:g}" if type(value) is float else value
            text = f"{text} {shown} {ask.unit}".rstrip()
        self.answered = True
        self.tell("prompt", "answered", text)

    @action("End this step now", role="engineer", refusal=lambda it: it.refusal("skip"))
    def skip(self, step: MeantStep = "", visit: MeantVisit = 0) -> None:
        self._require(step, visit)
        ways = self.current.branches
        if ways and ways[0][0]:
            raise ValueError(f"{self.active} branches, so jump to the step that is to follow")
        self.go(ways[0][1] if ways else self.current.below, f"{self.active} was skipped")
        self.moved = True

    @action(
        "Go to another step",
        role="engineer",
        arguments=lambda it: {"step": Argument("Where to", choices=it.spec.step_names)},
        refusal=lambda it: it.refusal("jump"),
    )
    def jump(self, **to: str) -> None:
        self.go(to["step"], f"by a jump from {self.active}")
        self.moved, self.lost = True, False

    def asked(self) -> dict[str, Argument]:
        """The argument of `confirm` that the waiting prompt asks for."""
        ask = self.current.spec.ask if self.prompt else None
        if ask is None:
            return {}
        return {"value": replace(ask.argument, description=ask.description or ask.name)}

    def hold_for(self, cause: str) -> None:
        """Hold, with the sequence that it waits for. `cause` is empty for a command."""
        if (callee := self.callee) and callee.state == "running":
            callee.hold_for(f"{self.name} is held")
        self._become("held", cause)
        self.cause = cause
        self.owed.append("held")

    def end(self, state: str, cause: str = "") -> None:
        """Go into one of the states that only a reset leaves."""
        if self.state in ACTIVE:
            self._leave_step("aborted" if state == "aborted" else "stopped")
        batch = self.running_batch
        self._become(state, cause)
        if batch:
            self.tell("batch", state, batch)
        self.cause, self.standing, self.before_hold, self.lost = cause, [], {}, False
        # A resume that no scan has seen must not put anything back.
        self.owed = [*(it for it in self.owed if it != "running"), state]

    def go(self, step: str | None, how: str = "") -> None:
        """Make a step the active one, or with None complete the sequence."""
        if step is None:
            self.end("complete", how)
            return
        if self.active:
            self._leave_step("stopped")
        self.open_step(step)
        self.tell("step", step, how)
        if self.prompt:
            self.tell("prompt", "asked", self.prompt)

    def open_step(self, step: str) -> None:
        """Forget all about the step before."""
        self.active, self.visit = step, self.visit + 1
        self.step_time = self.timed_from = 0.0
        self.written, self.given, self.ready = {}, 0, []
        self.begun = self.called = self.answered = False

    def tell(self, kind: str, state: str, text: str = "") -> None:
        """Put an event into the record of the run."""
        self.program.image.events.append(Event(self.now, kind, self.name, state, text))

    def _leave_step(self, fate_of_callee: str) -> None:
        if self.prompt:
            self.tell("prompt", "withdrawn", self.prompt)
        if callee := self.callee:
            if callee.state in ACTIVE:
                callee.end(fate_of_callee, f"{self.name} left its step {self.active}")
            callee.caller = ""
        self.called = False

    def _become(self, state: str, text: str = "") -> None:
        self.state, self.cause = state, ""
        self.tell("sequence", state, text)
        for alarm in (self.held_alarm, self.timeout_alarm, self.write_alarm):
            alarm.set(self.now, False)

    def _require(self, step: str, visit: int) -> None:
        """Keep a command that was meant for an earlier step away from this one."""
        if step and step != self.active:
            raise ValueError(f"the active step is {self.active}, not {step:.70}")
        if visit and visit != self.visit:
            raise ValueError(f"that step has ended, and {self.active} has begun since")
