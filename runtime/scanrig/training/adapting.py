"""Fit a scenario or an exercise to an outside controller, and say what had to be left out."""

from collections.abc import Sequence

from scanrig.core.commands import Set
from scanrig.core.errors import InputError
from scanrig.core.schema.scenario import EventSpec
from scanrig.project.outside import OutsideView
from scanrig.simulation.faults import strikes_a_task
from scanrig.simulation.script import acts_on_plant, commands_of
from scanrig.training.exercise import LONGEST_TEXT, Exercise
from scanrig.training.wording import command_in_words

_COMMANDS = {"set", "force", "unforce", "reset", "acknowledge", "act", "args", "commands"}
"""The keys of an event that `commands_of` reads."""


def playable(events: Sequence[EventSpec], view: OutsideView) -> tuple[list[EventSpec], list[str]]:
    """The events with only what can happen under an outside controller, and what is left out."""
    kept, left_out = [], []
    for event in events:
        if unseen := view.unseen(event.when or "true"):
            left_out.append(f'The event when "{event.when}" never comes: {_inside(unseen)}.')
            continue
        if event.fault and strikes_a_task(event.fault.kind):
            why = "no task of the project runs, since an outside controller is in control"
            left_out.append(f"The fault {event.fault.label} never comes: {why}.")
            event = event.model_copy(update={"fault": None})
        refusals = [(command, view.refusal(command)) for command in commands_of(event)]
        left_out += [
            f"The scenario cannot {command_in_words(command)}: {why}."
            for command, why in refusals
            if why
        ]
        pulses = {name: view.refusal(Set(name=name, value=True)) for name in event.pulse}
        left_out += [f"The scenario cannot press {it}: {why}." for it, why in pulses.items() if why]
        pulse = {name: lasts for name, lasts in event.pulse.items() if not pulses[name]}
        event = event.model_copy(update={"pulse": pulse}) if event.pulse else event
        if any(why for _, why in refusals):
            written = event.model_dump(exclude_unset=True, exclude=_COMMANDS)
            written["commands"] = [it.model_dump() for it, why in refusals if not why]
            event = EventSpec.model_validate(written)
        if acts_on_plant(event) or event.pulse or any(commands_of(event)):
            kept.append(event)
    return kept, list(dict.fromkeys(left_out))


def adapted(exercise: Exercise, view: OutsideView, speed: float) -> tuple[Exercise, list[str]]:
    """The exercise without what cannot be played or judged, and what that is.

    It runs at `speed` unless the controller is told the clock, and so can follow the exercise's
    own. Raises `InputError` if nothing is left to score.
    """
    events, left_out = playable(exercise.scenario.events, view)
    limits, acknowledge = {}, exercise.acknowledge
    for name, limit in exercise.limits.items():
        if unseen := view.unseen(limit.keep):
            left_out.append(
                f'"{limit.description or limit.keep}" is not scored: {_inside(unseen)}.'
            )
        else:
            limits[name] = limit
    if exercise.trips:
        left_out.append("Trips are not scored: the interlocks are the outside controller's.")
    if acknowledge:
        named = acknowledge.alarms
        if blind := [
            it for it in named or view.whole.layout.alarms if it not in view.layout.alarms
        ]:
            # With none of its alarms left, it would earn every point for nothing.
            if set(named or view.spec.alarms) <= set(blind):
                acknowledge = None
                left_out.append("Acknowledging is not scored: the station cannot raise its alarms.")
            elif named:
                left_out.append(f"Acknowledging is scored in part: {_inside(blind)}.")
    if not (limits or acknowledge):
        raise InputError(" ".join(["Nothing is left to score.", *left_out]))
    trends = [tuple(it for it in panel if not view.unseen(it)) for panel in exercise.trends]
    keeps_step = any(tag.clock in ("speed", "time") for tag in view.spec.tags.values())
    remark = " ".join(["An outside controller was in control.", *left_out])
    changes = {
        "speed": exercise.speed if keeps_step else speed,
        "lesson": f"{remark}\n\n{exercise.lesson}".strip()[:LONGEST_TEXT],
        "scenario": exercise.scenario.model_copy(update={"events": tuple(events)}),
        "trends": tuple(filter(None, trends)),
        "limits": limits,
        "acknowledge": acknowledge,
        "trips": None,
    }
    return exercise.model_copy(update=changes), left_out


def _inside(names: Sequence[str]) -> str:
    return f"{', '.join(names)} {'are' if names[1:] else 'is'} inside the outside controller"
