"""Judge always, never, eventually and responses."""

import numpy as np

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.simulation.trace import Trace
from scanrig.testing.conditions import Condition, Scans, spell_values
from scanrig.testing.schema import ExpectationSpec
from scanrig.testing.trial import Trial
from scanrig.testing.verdicts import Verdict, moment


def judge_invariant(spec: ExpectationSpec, trial: Trial, trace: Trace, window: Scans) -> Verdict:
    """`always` or `never`, in the scans of the window."""
    wanted = spec.always is not None
    claim = Condition(spec.always or spec.never or "", trial, trace)
    guard = Condition("true" if spec.during is None else spec.during, trial, trace)
    unclear = guard.undecided | (guard.holds & claim.undecided)
    judged = window[guard.holds[window] & ~unclear[window]]
    wrong, blind = judged[claim.holds[judged] != wanted], window[unclear[window]]
    wrong_first = spec.share is None and wrong.size and blind.size and wrong[0] < blind[0]
    if blind.size and not spec.skip_bad and not wrong_first:
        return _undecided(guard if guard.undecided[blind[0]] else claim, trace, blind[0])
    if not judged.size:
        why = "its data was bad throughout" if blind.size else f"{guard.text} never held"
        return Verdict("failed", f"never evaluated: {why}")
    if spec.share is not None:
        share = (judged.size - wrong.size) / judged.size
        found = (
            f"{claim.text} is {str(wanted).lower()} in {100 * share:.4g} % of {judged.size} scans"
        )
        found += left_out(blind.size)
        if share >= spec.share:
            return Verdict("passed", found, None, share - spec.share)
        first = moment(float(trace.time[wrong[0]]))
        # No one scan fails a share: the rest of the run could always have made up for it.
        message = f"{found}, short of {100 * spec.share:g} %; the first miss is at {first}"
        return Verdict("failed", message, None, share - spec.share)
    margin = claim.margin(judged, wanted)
    if wrong.size:
        time = float(trace.time[wrong[0]])
        values = spell_values(claim.values_at(wrong[0]) | guard.values_at(wrong[0]))
        message = f"{claim.text} is {str(not wanted).lower()} at {moment(time)}{values}"
        return Verdict("failed", f"{message}; in {wrong.size} of {judged.size} scans", time, margin)
    room = "" if margin is None else f", with a margin of {margin:.3g}"
    return Verdict("passed", f"in {judged.size} scans{room}{left_out(blind.size)}", None, margin)


def judge_eventually(spec: ExpectationSpec, trial: Trial, trace: Trace, window: Scans) -> Verdict:
    """`eventually`. Bad data cannot make it true, so it needs no rule of its own."""
    goal = Condition(spec.eventually or "", trial, trace)
    start = spec.start or 0.0
    ends = [spec.until, None if spec.within is None else start + spec.within]
    deadline = min((end for end in ends if end is not None), default=trial.duration)
    reached = window[0] + np.flatnonzero(goal.holds[window[0] :])
    first = float(trace.time[reached[0]]) if reached.size else None
    if first is not None and first <= deadline + TOLERANCE:
        return Verdict("passed", f"at {moment(first)}", None, deadline - first)
    last = max(window[0], _last_scan_by(trace, deadline))
    time = min(deadline, float(trace.time[-1]))
    later = "" if first is None else f"; it first held at {moment(first)}"
    message = f"{goal.text} had not held by {moment(time)}{spell_values(goal.values_at(last))}"
    return Verdict("failed", message + later, time, None if first is None else deadline - first)


def judge_response(spec: ExpectationSpec, trial: Trial, trace: Trace, window: Scans) -> Verdict:
    """`when`, `then` and `within`. A trigger that holds as the window opens fires there."""
    trigger = Condition(spec.when or "", trial, trace)
    response = Condition(spec.then or "", trial, trace)
    allowed, time = spec.within or 0.0, trace.time
    blind, seen = window[trigger.undecided[window]], window[~trigger.undecided[window]]
    fired = seen[np.diff(trigger.holds[seen].astype(int), prepend=0) > 0]
    answers = np.flatnonzero(response.holds)
    delays = np.append(time[answers], np.inf)[np.searchsorted(answers, fired)] - time[fired]
    late = np.flatnonzero(delays > allowed + TOLERANCE)
    if blind.size and not spec.skip_bad and not (late.size and fired[late[0]] < blind[0]):
        return _undecided(trigger, trace, blind[0])
    if not fired.size:
        return Verdict("failed", f"never triggered: {trigger.text} never held")
    slowest = float(delays.max())
    margin = allowed - slowest if slowest < np.inf else None
    if not late.size:
        count = "once" if fired.size == 1 else f"{fired.size} times"
        times = dict.fromkeys(format_duration(it) for it in (float(delays.min()), slowest))
        message = f"triggered {count}, with a reaction time of {' to '.join(times)}"
        return Verdict("passed", message + left_out(blind.size), None, margin)
    began, delay = float(time[fired[late[0]]]), float(delays[late[0]])
    deadline, last = began + allowed, _last_scan_by(trace, began + allowed)
    values = spell_values(response.values_at(last) | trigger.values_at(last))
    if deadline > trial.duration + TOLERANCE:
        missed = f'the run ended before {response.text}{values}; lengthen it, or add "until"'
    else:
        missed = f"{response.text} had not followed by {moment(deadline)}{values}"
        missed += f"; it took {format_duration(delay)}" if delay < np.inf else ""
    message = f"triggered at {moment(began)}, but {missed}"
    return Verdict("failed", message, min(deadline, float(time[-1])), margin)


def left_out(scans: int) -> str:
    """What a verdict says of the scans that `skip_bad` has dropped."""
    return f"; {scans} scans of bad data left out" if scans else ""


def _last_scan_by(trace: Trace, time: float) -> int:
    return int(np.searchsorted(trace.time, time + TOLERANCE, "right")) - 1


def _undecided(unclear: Condition, trace: Trace, scan: int) -> Verdict:
    time, values = float(trace.time[scan]), unclear.values_at(scan)
    hint = "; if that is meant, add skip_bad = true" if "bad" in values.values() else ""
    message = f"{unclear.text} cannot be computed at {moment(time)}{spell_values(values)}{hint}"
    return Verdict("failed", message, time)
