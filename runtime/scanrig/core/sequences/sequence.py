"""A sequence's part in the scan: watch for failures, write what is due, and end the step."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from scanrig.core import declarations
from scanrig.core.block import Block
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Expression
from scanrig.core.names import join
from scanrig.core.sequences.chart import STATES, Chart, ChartStep
from scanrig.core.sequences.machine import ACTIVE, ENDED, StateMachine
from scanrig.core.sequences.writes import Assignment, NoValue, Term, blame
from scanrig.core.values import GOOD, Value, bad, is_calibration

if TYPE_CHECKING:
    from scanrig.core.program import Program

BAD_DATA_DELAY = 10.0
"""Seconds of bad data before the alarm. Every start has a moment in which nothing is read yet."""
_NANOSECOND_DIGITS = 9
_NOT_GIVEN = bad("not given yet")


class Sequence(StateMachine):
    """One sequence of a project. It runs in every scan, between the commands and the blocks."""

    blind: str = declarations.state("", "The bad data that it met in the last scan")
    blind_time: float = declarations.state(0.0, "How long it has met bad data", unit="s")

    def __init__(self, program: "Program", name: str) -> None:
        super().__init__(program, name)
        image, spec = program.image, self.spec
        self._data_alarm = program.alarms.add(
            f"{name}.bad_data", f"Sequence {name} reads bad data", "medium"
        )
        self._slots = [image.slot(join(name, word)) for word in ("state", "step", "step_time")]
        self._numbers = {step.name: float(n) for n, step in enumerate(spec.steps, 1)}
        self._variables = {word: image.slot(join(name, word)) for word in spec.variables}
        self._defaults = {
            word: it.accept(it.default)
            for word, it in self.arguments.items()
            if it.default is not None
        }
        self._own: dict[str, tuple[int, Value]] = {}
        """The slot of each output that only it writes, and the value at which that rests."""
        self._published: dict[str, Any] | None = None
        self.publish()

    def compile(self) -> None:
        """Resolve its steps, once every block and sequence exists. Raises `ProblemsError`."""
        program = self.program
        self.chart = Chart(program, self.name)
        self._own = {
            name: (program.image.slot(name), program.image.tags[name].first_value())
            for name in self.spec.written
            if program.writers.get(name) == self.name
        }

    def step(self, now: float, dt: float) -> None:
        self.now, self.blind, self.moved = now, "", False
        if self.spec.auto_start and self.state == "idle" and self.control_runs:
            self.start(**self._defaults)
        if self.state in ACTIVE and self.control_runs:
            self._watch()
        if self.owed:
            self._pay()
        if self.state == "running" and self.control_runs:
            self._run_step(dt)
            if self.owed:
                self._pay()
        is_fault = self.blind and not is_calibration(self.blind)
        self.blind_time = self.blind_time + dt if is_fault else 0.0
        self._data_alarm.set(now, self.blind_time >= BAD_DATA_DELAY, self.blind)
        self._put_outputs()
        self.publish()

    def publish(self) -> None:
        """Bring its signals up to date."""
        image, is_active = self.program.image, self.state in ACTIVE
        state, step, step_time = self._slots
        image.put(state, float(STATES.index(self.state)), GOOD)
        image.put(step, self._numbers[self.active] if is_active else 0.0, GOOD)
        image.put(step_time, self.step_time if is_active else 0.0, GOOD)
        if self._published != self.values:
            self._published = dict(self.values)
            for word, slot in self._variables.items():
                tag, value = image.tags[image.names[slot]], self.value_of(word)
                if value is None:
                    image.put(slot, tag.first_value(), _NOT_GIVEN)
                else:
                    image.put(slot, tag.accept(value), GOOD)

    def value_of(self, word: str) -> Any:
        """A parameter or an answer as it stands; None if it has not been given."""
        return self.values.get(word, self._defaults.get(word))

    def accept_parameter(self, word: str, written: Any) -> Any:
        """What a person wrote, as a value of a parameter, or `InputError`."""
        name = join(self.name, word)
        if word not in self.arguments and name in self.program.image.tags:
            raise InputError(f"{name} is read-only; give the sequence an action instead")
        if word not in self.arguments:
            raise InputError(f"{self.name}: {unknown('parameter', word, self.arguments)}")
        try:
            return self.arguments[word].accept(written)
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None

    def set_parameter(self, word: str, written: Any) -> tuple[Any, Any]:
        """Change a parameter for the rest of this run, and give its value before and after."""
        before, value = self.value_of(word), self.accept_parameter(word, written)
        if self.state not in ACTIVE:
            raise InputError(f"{self.name} is {self.state}; give {word} to {self.name}.start")
        self.values[word] = value
        self.publish()
        return before, value

    def follows(self, tag: str) -> bool:
        """Whether it writes a tag in every scan just now."""
        return self.state == "running" and tag in self.current.spec.follow

    def check_reload(self, successor: Block | None) -> None:
        if self.state not in ACTIVE or self.lost:
            return
        if not isinstance(successor, Sequence):
            raise ValueError(f"it is {self.state} in the step {self.active}; stop it first")
        if misfit := successor._misfit(self):
            raise ValueError(f"{misfit}; wait, jump to another step, or stop it first")
        if self.called and self._starts_another(successor):
            raise ValueError(f"its step {self.active} waits for {self.current.spec.start}")
        for name in self.outputs.keys() - successor._own.keys():
            if name in successor.program.project.tags and name not in successor.program.writers:
                raise ValueError(f"nothing would write {name}, which it has set; stop it first")

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot. A start cannot be refused as a reload can, so a misfit is held."""
        super().restore(snapshot)
        self._published = None
        misfit = self._misfit(self) if self.state in ACTIVE else None
        self.values = {word: it for word, it in self.values.items() if self._fits(word, it)}
        self.outputs = {name: it for name, it in self.outputs.items() if self._holds(name, it)}
        if misfit and not self.lost:
            if self.state == "running":
                self.owed.append("held")
            self.state, self.lost = "held", True
            self.cause = f"{misfit}; jump to the step from which to go on"
        if self.state in ACTIVE and self.active not in self.chart.steps:
            self.open_step(self.spec.steps[0].name)

    def _starts_another(self, successor: "Sequence") -> bool:
        return successor.chart.steps[self.active].spec.start != self.current.spec.start

    def _misfit(self, run: "Sequence") -> str | None:
        """Why a run that began under another version of the project cannot go on under this one."""
        if run.active not in self.chart.steps:
            return f'the changed project lacks the active step "{run.active}"'
        for name, value in run.outputs.items():
            if name in self._own and not self._holds(name, value):
                return f"the changed project does not allow {name} = {value}"
        for word, value in run.values.items():
            if word in self._variables and not self._fits(word, value):
                return f"the changed project does not allow {word} = {value}"
        return None

    def _fits(self, word: str, value: Any) -> bool:
        try:
            self.spec.variables[word].argument.accept(value)
        except (KeyError, ValueError):
            return False
        return True

    def _holds(self, output: str, value: Any) -> bool:
        try:
            self.program.image.tags[output].accept(value)
        except (KeyError, ValueError):
            return False
        return output in self._own

    def _watch(self) -> None:
        """Judge `hold_when`. A cause on bad data stays as it was."""
        was, self.standing = self.standing, []
        for cause in self.chart.causes:
            holds = self._test(cause)
            if holds or (holds is None and cause.text in was):
                self.standing.append(cause.text)
        self.standing.sort(key=lambda text: was.index(text) if text in was else len(was))
        if self.standing and self.state == "running":
            self._fail(self.standing[0])
        elif self.lost:
            self.held_alarm.set(self.now, True, self.cause)

    def _fail(self, cause: str) -> None:
        self.hold_for(cause)
        self.held_alarm.set(self.now, True, cause)

    def _pay(self) -> None:
        """Do the writes of each state that it has gone into since the last scan."""
        while self.owed and (self.control_runs or self.owed[0] != "running"):
            state = self.owed.pop(0)
            if state == "running":
                if self.state == "running":
                    self._put_back()
                continue
            if state == "idle" and self.state == "idle":
                self.values = {}
            if state in ("idle", "stopped", "aborted"):
                self.outputs = {}
            writes = self.chart.leaving.get(state, [])
            if writes:
                self._let_callees_pay()
            if state == "held" and self.state in ACTIVE:
                kept = (it for it in writes if not (it.tag and it.tag.momentary))
                self.before_hold = {it.name: it.present() for it in kept} | self.before_hold
            self._write_what_can_be(writes)

    def _let_callees_pay(self) -> None:
        """What a sequence writes comes after what those that it started write as they leave."""
        for step in self.spec.steps:
            other = self.program.sequences.get(step.start or "")
            if other and other.owed:
                other.now = self.now
                other._pay()
                other._put_outputs()
                other.publish()

    def _write_what_can_be(self, writes: Iterable[Assignment]) -> None:
        """One write that fails must not keep a pump from being stopped by the next."""
        for write in writes:
            try:
                self._write(write, write.value(clamp=True))
            except (NoValue, InputError) as error:
                self.outputs.pop(write.name, None)
                self.write_alarm.set(self.now, True, f"{write.name}: {error}")

    def _put_back(self) -> None:
        """After a hold: what `on_hold` overwrote, and what the step had set."""
        step = self.current
        values = self.before_hold | self.written
        writes = {it.name: it for it in (*self.chart.leaving["held"], *step.writes)}
        try:
            for write in sorted(writes.values(), key=lambda it: not it.is_mode):
                is_press = write.tag and write.tag.momentary
                wanted = write.name in self.written or write.is_open
                if write.name in values and wanted and not is_press:
                    self._write(write, values[write.name])
        except InputError as refusal:
            self._fail(str(refusal))
            return
        self.before_hold = {}
        callee = self.callee
        if callee and callee.cause == f"{self.name} is held" and not callee.refusal("resume"):
            callee.resume()

    def _run_step(self, dt: float) -> None:
        step, had_a_scan = self.current, self.begun and bool(self.ready)
        if self.begun:
            # Rounding keeps a sum of periods exact over weeks.
            self.step_time = round(self.step_time + dt, _NANOSECOND_DIGITS)
            self.program.image.put(self._slots[2], self.step_time, GOOD)
        try:
            if had_a_scan and self._try_to_end(step):
                if self.state != "running":
                    return
                self.publish()
                self._let_callees_pay()
                step = self.current
            self.begun = True
            self._work(step)
        except InputError as refusal:
            if self.state == "running":
                self._fail(f"{self.active}: {refusal}")
        if self.state == "running" and step.timeout:
            limit = self._seconds(step.timeout)
            if limit is not None and self.step_time - self.timed_from >= limit - TOLERANCE:
                cause = f"{self.active} has not ended within {format_duration(max(limit, 0))}"
                self.hold_for(cause)
                self.timeout_alarm.set(self.now, True, cause)

    def _work(self, step: ChartStep) -> None:
        """Write all that is due and can be computed. Raises `InputError` for a refusal."""
        if not self.ready:
            self._enter(step)
        if self.state != "running" or step is not self.current:
            # One of its actions, on another sequence, has come back to it.
            return
        if self.ready and step.start and not self.called:
            self._call(step)
        for write in step.follows:
            try:
                if not write.is_taken_by_hand:
                    self._write(write, write.value(clamp=True))
            except NoValue as missing:
                self.blind = self.blind or str(missing)

    def _enter(self, step: ChartStep) -> None:
        # Every expression sees the values from before the step, whatever the order of the keys.
        due = []
        for write in step.writes:
            try:
                if write.name not in self.written:
                    due.append((write, write.value()))
            except NoValue as missing:
                self.blind = self.blind or str(missing)
        for write, value in due:
            self._write(write, value)
            self.written[write.name] = value
        if any(write.name not in self.written for write in step.writes):
            return
        try:
            for call in step.calls[self.given :]:
                call.give(self.now)
                self.given += 1
        except NoValue as missing:
            self.blind = self.blind or str(missing)
            return
        was_asked, self.ready = self.prompt, [self.step_time, self.now]
        if self.prompt and not was_asked:
            self.tell("prompt", "asked", self.prompt)

    def _call(self, step: ChartStep) -> None:
        assert step.start and step.spec.start
        other = self.program.sequences[step.spec.start]
        try:
            step.start.arguments()
        except NoValue as missing:
            self.blind = self.blind or str(missing)
            return
        # One that has ended may still be somebody's, who has yet to see how it ended.
        if other.state in ENDED and other.caller in ("", self.name):
            other.now = self.now
            other.make_idle()
        step.start.give(self.now)
        other.caller, self.called = self.name, True

    def _try_to_end(self, step: ChartStep) -> bool:
        """Go on to the next step, if this one is done. Raises `InputError` if it never can be."""
        done = not step.spec.prompt or self.answered
        if step.start:
            done &= self._callee_is_complete(step)
        if step.wait:
            least = self._seconds(step.wait)
            done &= least is not None and self.step_time - self.ready[0] >= least - TOLERANCE
        if step.until:
            done &= bool(self._test(step.until))
        if not done or not self._is_up_to_date(step):
            return False
        for when, target in step.branches:
            taken = self._test(when) if when else True
            if taken is None:
                return False
            if taken:
                self.go(target)
                return True
        if not step.spec.waits_for_a_branch:
            self.go(step.below)
        return not step.spec.waits_for_a_branch

    def _callee_is_complete(self, step: ChartStep) -> bool:
        callee = self.callee
        if self.called and (callee is None or callee.state in ("stopped", "aborted")):
            self.called = False
            if callee:
                callee.caller = ""
            fate = callee.state if callee else "reset"
            raise InputError(f"{step.spec.start} was {fate}; a resume starts it again")
        return callee is not None and callee.state == "complete"

    def _is_up_to_date(self, step: ChartStep) -> bool:
        """A total that a step has zeroed shows its old value until its block's task has run."""
        scans = (self.program.tasks[name].last_scan for name in step.tasks)
        return all(last is not None and last >= self.ready[1] for last in scans)

    def _test(self, condition: Expression) -> bool | None:
        image = self.program.image
        result = condition.test(image.values, image.quality)
        if result is None:
            self.blind = self.blind or blame(condition, image)
        return result

    def _seconds(self, term: Term) -> float | None:
        try:
            return float(term.value(self.program.image))
        except NoValue as missing:
            self.blind = self.blind or str(missing)
            return None

    def _write(self, write: Assignment, value: Any) -> None:
        if not write.owned:
            write.as_operator(value, self.now)
        elif self._holds(write.name, value):
            self.outputs[write.name] = value
            self._put_outputs()

    def _put_outputs(self) -> None:
        image = self.program.image
        for name, (slot, at_rest) in self._own.items():
            if slot not in image.manual:
                value = self.outputs.get(name)
                image.put(slot, at_rest if value is None else image.tags[name].accept(value), GOOD)
