"""Steps a plant that an outside controller controls, and carries an operator's commands to it."""

from collections.abc import Iterable, Mapping, Sequence
from time import monotonic
from typing import Any, NamedTuple, cast

from scanrig.core.commands import Act, Command, Force, Outcome, Set
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError
from scanrig.core.expressions import Symbol
from scanrig.core.image import Event
from scanrig.core.names import device_signal, split
from scanrig.core.operating import accept_value
from scanrig.core.program import Program
from scanrig.core.scan import Scanned, scan
from scanrig.core.values import GOOD, Reading, plain
from scanrig.project.outside import NOT_PUT_BACK, OutsideView
from scanrig.simulation.script import pressed_value
from scanrig.simulation.served.outside_field import NOT_COME, OutsideField
from scanrig.simulation.served.served_rig import Sensed
from scanrig.simulation.stepper import Stepper

PRESSED_FOR = 1.0
"""The least real seconds for which a button is held."""

CANNOT = {
    "backtrack": "an outside controller cannot be taken back, and its run cannot be repeated; "
    "a snapshot puts back the plant alone",
    "step": "an outside controller scans by itself, and cannot be stepped; run or freeze the plant",
}
"""Why each of these instructions is refused."""

_STATES = {
    "waiting": "No outside controller has come yet. The plant waits for its first write.",
    "talking": "An outside controller is in control.",
    "silent": "The outside controller has fallen silent at {}.",
}


class _Press(NamedTuple):
    """A button that is down: since when on both clocks, and its value when it is up."""

    real: float
    simulated: float
    rest: bool


class OutsideStepper(Stepper):
    """Its program has no logic: it holds what the controller has written, and judges alarms."""

    project: OutsideView
    field: OutsideField

    def __init__(
        self, view: OutsideView, symbols: Mapping[str, Symbol], field: OutsideField
    ) -> None:
        super().__init__(view, symbols, field)
        self.left_out: list[str] = []
        """What the project's own scenario cannot do, in sentences."""
        self.put_back = False
        """Whether the plant has gone back, or begun anew, without the controller."""
        self._clock = sorted({tag.clock for tag in view.spec.tags.values() if tag.clock})
        self._online = {device_signal(name, "online"): name for name in view.spec.devices}
        self._pressed: dict[str, _Press] = {}
        self._heard: dict[str, Any] = {}

    def has_news(self) -> bool:
        """Whether a scan would show something new, even with no time passing."""
        return bool(self._to_release()) or _comparable(self._from_outside()) != self._heard

    def status(self) -> dict[str, Any]:
        """How it stands with the controller, for everybody to see."""
        field = self.field
        contacts = {name: field.contact(name) for name in self._online.values()}
        silent = ", ".join(name for name, contact in contacts.items() if contact == "silent")
        state = "waiting" if field.waiting else "silent" if silent else "talking"
        return {
            "state": state,
            "text": _STATES[state].format(silent),
            "devices": contacts,
            "where": field.where(),
            "troubles": field.troubles(),
            "clock": self._clock,
            "cannot": CANNOT,
            "put_back": NOT_PUT_BACK * self.put_back,
        }

    def step(self, given: Sequence[Command] = ()) -> list[Event]:
        """One scan. What the scenario has for the first waits until the controller has come."""
        if not self.field.waiting:
            return super().step(given)
        events, self.script.waiting = self.script.waiting, []
        try:
            return super().step(given)
        finally:
            self.script.waiting = events

    def command(self, command: Command) -> Outcome:
        """Before the first scan there is no controller that a command could reach."""
        return super().command(cast(Command, _Carried(command, self)))

    def snapshot(self) -> dict[str, Any]:
        """Nobody has a finger on a button in a snapshot."""
        return super().snapshot() | {"rest": {n: it.rest for n, it in self._pressed.items()}}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Put back the plant, its switches and the alarms."""
        self.put_back |= not self.field.waiting and self.program.now is not None
        super().restore(snapshot)
        self._pressed, self._heard = {}, {}
        for name, rest in snapshot["rest"].items():
            self._set_input(name, rest)
        if self.program.now is not None:
            self._show(self._from_outside())
        self._show_forces()

    def carry(self, command: Command, now: float) -> Outcome:
        """Apply a command so that it reaches the controller, or raise `InputError` with why not."""
        view, program = self.project, self.program
        if refusal := view.refusal(command):
            raise InputError(refusal)
        if isinstance(command, Act):
            return self._press(split(command.name)[0], command, now)
        if not isinstance(command, Set | Force) or not (tag := view.spec.tags.get(command.name)):
            return command.apply(program, now)
        name = command.name
        if isinstance(command, Force) or not tag.writable:
            if isinstance(command, Force):
                self._check_heard(name)
            return command.apply(program, now)
        value, slot = accept_value(name, tag, command.value), program.image.slot(name)
        before = tag.shown(program.image.source[slot])
        self._check_heard(name)
        if tag.inside:
            self.field.set_inside(name, value)
            program.image.put(slot, value, GOOD)
        else:
            self._check_free(name)
            self._pressed.pop(name, None)
            self._set_input(name, value)
        return Outcome(before, tag.shown(value))

    def _scan(
        self,
        program: Program,
        now: float,
        due: Sequence[str],
        readings: Iterable[Reading] = (),
        commands: Iterable[Command] = (),
    ) -> Scanned:
        heard = self._from_outside()
        self._heard = _comparable(heard)
        program.inputs.latch(it for it in readings if it[0] not in self._online)
        self._show(heard)
        for name in self._to_release():
            self._set_input(name, self._pressed.pop(name).rest)
        carried = [cast(Command, _Carried(it, self)) for it in commands]
        scanned = scan(program, now, due, (), carried)
        self._show_forces()
        return scanned

    def _from_outside(self) -> Sensed:
        found = self.field.written()
        for signal, device in self._online.items():
            contact = self.field.contact(device)
            # Until the controller comes the link is unknown, which is no cause for an alarm.
            found[signal] = contact != "silent", NOT_COME if contact == "waiting" else GOOD
        return found

    def _show(self, heard: Sensed) -> None:
        image = self.program.image
        for name, (value, quality) in heard.items():
            image.put(image.slot(name), value, quality)

    def _press(self, name: str, command: Act, now: float) -> Outcome:
        if command.args:
            raise InputError(f"{command.name} takes no arguments; to hold it, set {name}")
        self._check_heard(name)
        self._check_free(name)
        rest = not pressed_value(name, self.project.spec.tags)
        if self.program.image.source[self.program.image.slot(name)] != rest:
            raise InputError(f"{name} is held already, so the controller would see no press")
        self._pressed[name] = _Press(monotonic(), now, rest)
        self._set_input(name, not rest)
        return Outcome(None, "pressed")

    def _to_release(self) -> list[str]:
        """The buttons that have been down for long enough, also for a slow controller."""
        found, now = [], self.program.now or 0.0
        for name, press in self._pressed.items():
            device = str(self.project.spec.tags[name].input)
            asked = self.field.served.traffic[device].last_request or 0.0
            # A controller that keeps in step does nothing while the plant is frozen.
            has_run = not self._clock or now > press.simulated + TOLERANCE
            was_seen = asked > press.real + PRESSED_FOR and has_run
            if was_seen or self.field.contact(device) == "silent":
                found.append(name)
        return found

    def _set_input(self, name: str, value: Any) -> None:
        self.field.set_input(name, value)
        self.program.image.put(self.program.image.slot(name), value, GOOD)

    def _check_heard(self, name: str) -> None:
        tag = self.project.spec.tags[name]
        if device := tag.input or tag.inside:
            contact = self.field.contact(device)
            if contact != "talking":
                why = "has not come yet" if contact == "waiting" else "is silent"
                raise InputError(f"{name} cannot reach the outside controller, which {why}")

    def _check_free(self, name: str) -> None:
        if self.program.image.slot(name) in self.program.image.forces:
            raise InputError(f"{name} is forced, so the controller would not see it; release it")

    def _show_forces(self) -> None:
        image = self.program.image
        self.field.forced = {image.names[at]: (it.value, GOOD) for at, it in image.forces.items()}


class _Carried(NamedTuple):
    """Stands in for a command in the scan, which only applies it."""

    command: Command
    stepper: OutsideStepper

    def apply(self, program: Program, now: float) -> Outcome:
        return self.stepper.carry(self.command, now)


def _comparable(values: Sensed) -> dict[str, Any]:
    return {name: (plain(value), quality) for name, (value, quality) in values.items()}
