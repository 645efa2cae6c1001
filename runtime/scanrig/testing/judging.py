"""From what was seen of a run to a verdict on each expectation."""

import numpy as np

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.image import Event
from scanrig.core.names import alarm_signal
from scanrig.simulation.faults import strikes_a_task
from scanrig.testing import temporal
from scanrig.testing.bounds import judge_bounds
from scanrig.testing.observation import Observation
from scanrig.testing.trial import Trial
from scanrig.testing.verdicts import Verdict, moment

RUN = "(run)"
"""The name of the verdict on a run that did not go as its file says. No expectation can have it."""
OPERATOR = "(operator)"
"""The name of the verdict on the commands that could not be given to an external controller."""


def judge(trial: Trial, seen: Observation) -> dict[str, Verdict]:
    """A verdict for each expectation, and one more if the run itself went wrong."""
    verdicts = {name: _judge(name, trial, seen) for name in trial.expectations}
    for name, verdict in verdicts.items():
        if verdict.status != "skipped" and (tags := set(trial.reads[name]) & set(seen.assumed)):
            caveat = f"; this assumes that the operator set {', '.join(sorted(tags))}"
            verdicts[name] = verdict._replace(message=verdict.message + caveat)
    if seen.plant_ended:
        verdicts |= _cut_short(verdicts, trial, seen)
    refused = [event for event in seen.trace.events if event.kind == "refused"]
    if seen.error:
        # Only a breach is final. All else might have come out otherwise in the rest of the run.
        end = float(seen.trace.time[-1]) if seen.trace.time.size else 0.0
        ended = f"at {moment(end)}" if seen.trace.time.size else "before its clock started"
        unfinished = Verdict("failed", f"not judged: the run ended {ended}")
        for name, (status, _, time, _) in verdicts.items():
            if status != "skipped" and (time is None or time >= end or name in trial.loops):
                verdicts[name] = unfinished
        verdicts[RUN] = Verdict("failed", seen.error, end)
    elif refused:
        time, text = refused[0].time, refused[0].text
        which = "a set-up step" if time < 0 else f"the scenario's event at {moment(time)}"
        verdicts[RUN] = Verdict("failed", f"{which} was not carried out: {text}", max(time, 0.0))
    elif crash := _crash(trial, seen):
        verdicts[RUN] = Verdict("failed", f"at {moment(crash.time)}: {crash.text}", crash.time)
    elif all(verdict.status == "skipped" for verdict in verdicts.values()):
        verdicts[RUN] = Verdict("failed", "nothing was judged: every expectation is skipped")
    if seen.undone:
        message = "left to the operator, and not checked: " + "; ".join(seen.undone)
        verdicts[OPERATOR] = Verdict("skipped", message)
    return verdicts


def _cut_short(verdicts: dict[str, Verdict], trial: Trial, seen: Observation) -> dict[str, Verdict]:
    """A failure for each expectation that the time after the plant's end could have changed."""
    end = float(seen.trace.time[-1]) if seen.trace.time.size else 0.0
    fix = 'give it an "until", or shorten the run'
    unfinished = Verdict(
        "failed", f"not judged: the plant ended after the scan at {moment(end)}; {fix}"
    )
    found = {}
    for name, (status, _, time, _) in verdicts.items():
        spec = trial.expectations[name]
        complete = spec.until is not None and spec.until <= end + TOLERANCE
        reached = spec.eventually is not None and status == "passed"
        breached = time is not None and time < end and name not in trial.loops
        if not (complete or reached or breached or status == "skipped"):
            found[name] = unfinished
    return found


def _crash(trial: Trial, seen: Observation) -> Event | None:
    """The first block that raised, or separate task that went down with no fault to cause it.

    An expectation that reads its alarm reckons with it.
    """
    read = {signal for signals in trial.reads.values() for signal in signals}
    spec = trial.project.spec
    alarms = {f"{block}.failed" for block in (*spec.blocks, *spec.sequences)}
    faults = [it.fault for it in (*trial.source.spec.setup, *spec.scenario.events) if it.fault]
    if not any(strikes_a_task(it.kind) for it in faults):
        alarms |= {f"{name}.down" for name, task in spec.tasks.items() if task.separate}
    crashes = (it for it in seen.trace.events if it.kind == "alarm" and it.name in alarms)
    units = trial.project.spec.unit_names
    return next((it for it in crashes if alarm_signal(it.name, units) not in read), None)


def _judge(name: str, trial: Trial, seen: Observation) -> Verdict:
    spec, trace = trial.expectations[name], seen.trace
    if seen.external and not spec.external:
        return Verdict("skipped", "not judged against an external controller")
    if hidden := [signal for signal in trial.reads[name] if signal not in trace]:
        why = f"{', '.join(hidden)} cannot be seen from the plant's side"
        return Verdict("failed", f"never evaluated: {why}; external = false skips it")
    start = trial.loops[name].start if name in trial.loops else spec.start or 0.0
    end = np.inf if spec.until is None else spec.until
    window = np.flatnonzero((trace.time >= start - TOLERANCE) & (trace.time <= end + TOLERANCE))
    lasts = f"the run lasts {format_duration(trial.duration)}"
    if not window.size:
        span = f"from {format_duration(start)}"
        span += "" if spec.until is None else f" until {format_duration(end)}"
        return Verdict("failed", f"never evaluated: there is no scan {span}; {lasts}")
    if spec.eventually is not None:
        return temporal.judge_eventually(spec, trial, trace, window)
    if spec.at_most:
        verdict = judge_bounds(name, trial, trace, window)
    elif spec.then is not None:
        verdict = temporal.judge_response(spec, trial, trace, window)
    else:
        verdict = temporal.judge_invariant(spec, trial, trace, window)
    if verdict.status == "passed" and trial.duration + TOLERANCE < end < np.inf:
        return Verdict("failed", f"not evaluated until {format_duration(end)}: {lasts}")
    return verdict
