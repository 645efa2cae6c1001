"""Judges a campaign's journal by what the device got."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from tests.campaign.journal import OUTPUTS, Order
from tests.campaign.plan import LINK_FAULTS

# Seconds, as the docs state them for skid.toml.
PERIOD, TIMEOUT, HOLD = 0.1, 0.3, 0.5
WATCHDOG, SUPERVISOR_SILENCE, LINK_RETURN, GUARD = 1.0, 5.0, 5.0, 5.0
TO_ACT = 1.0
"""What "at once" may take: noticing, connecting and writing, on a machine that is busy."""

CHECKS = {
    "time": "outputs safe within the stated time",
    "abandoned": "no working output left without writes",
    "trip": "no trip lost",
    "stop": "no stop lost",
    "power": "no trip lost in a power cut",
    "change": "no acknowledged change lost",
    "loop": "no loop's output lost",
    "claim": "no false claim of safety",
    "recovery": "control comes back, with no traceback",
    "replay": "an exact replay",
}


class Duty(NamedTuple):
    """After an event, outputs must be safe in time, if the processes that see to it are whole."""

    seconds: float
    outputs: tuple
    needs: tuple
    lapses: bool = False
    """It ends with its cause."""


_TOO_OLD = 2 * (PERIOD + TIMEOUT)
DUTIES = {
    "kill control": Duty(TO_ACT, OUTPUTS, ("supervisor",)),
    "freeze control": Duty(WATCHDOG + TO_ACT, OUTPUTS, ("supervisor",), lapses=True),
    "kill supervisor": Duty(TO_ACT, OUTPUTS, ("control",)),
    "kill both": Duty(GUARD, OUTPUTS, ()),
    "wedge both": Duty(GUARD, OUTPUTS, ()),
    "terminate supervisor": Duty(TO_ACT, OUTPUTS, ("control", "supervisor")),
    "freeze supervisor": Duty(SUPERVISOR_SILENCE + TO_ACT, OUTPUTS, ("control",), lapses=True),
    "trip door": Duty(2 * PERIOD + TO_ACT, ("pump",), ("control",), lapses=True),
    "lose probe": Duty(_TOO_OLD + HOLD + TO_ACT, ("heater",), ("control",), lapses=True),
    "stop": Duty(TO_ACT, OUTPUTS, ("control",), lapses=True),
}
# The check that each setting falls under, and the output that shows it.
_SETTINGS = {
    "feed": ("change", "pump"),
    "vent": ("change", "vent"),
    "dose": ("change", "dose"),
    "heater": ("change", "heater"),
    "running": ("stop", "dose"),
    "latched": ("trip", "pump"),
}


@dataclass
class Verdict:
    faults: Counter = field(default_factory=Counter)
    commands: int = 0
    replayed_scans: int = 0
    judged: Counter = field(default_factory=Counter)
    """How often each check had something to judge."""
    violations: list = field(default_factory=list)
    """Each is the check, and what happened when."""
    times: dict = field(default_factory=lambda: defaultdict(list))
    """For each duty, the seconds that it took."""
    excused: int = 0
    """Duties that a second fault made impossible."""

    def add(self, other):
        self.faults += other.faults
        self.commands += other.commands
        self.replayed_scans += other.replayed_scans
        self.judged += other.judged
        self.violations += other.violations
        self.excused += other.excused
        for name, times in other.times.items():
            self.times[name] += times


def judge(journal, label=""):
    """The verdict. Each violation begins with the label, and its time in the campaign's log."""
    return _Judge(journal, label).verdict


class _Judge:
    def __init__(self, journal, label):
        self.journal, self.label = journal, label
        self.times = [write.time for write in journal.writes]
        self.verdict = Verdict(
            Counter("link" if it.kind in LINK_FAULTS else it.kind for it in journal.faults),
            sum(order.began > 0 and order.setting != "dose" for order in journal.orders),
            journal.replayed_scans,
        )
        self._judge_duties()
        self._judge_silences()
        for setting in _SETTINGS:
            self._judge_setting(setting)
        self._judge_claims()
        for look in journal.looks:
            self._found(*look)

    def _found(self, check, time, wrong):
        self.verdict.judged[check] += 1
        if wrong:
            self._violation(check, time, wrong)

    def _violation(self, check, time, wrong):
        when = f"{self.label} at {time - self.journal.began:.3f} s"
        self.verdict.violations.append((check, f"{when}: {wrong}".strip()))

    def _safe_at(self, time, outputs):
        """The first moment from `time` on at which the device holds these outputs safe."""
        at = bisect_right(self.times, time)
        if not at:
            return time
        for index in range(at - 1, len(self.times)):
            if not any(self.journal.writes[index].held[name] for name in outputs):
                return max(self.times[index], time)
        return math.inf

    def _next_write(self, time):
        at = bisect_right(self.times, time)
        return self.times[at] if at < len(self.times) else math.inf

    def _judge_duties(self):
        journal = self.journal
        for fault in journal.faults:
            name = "lose probe" if fault.target == "probe" else f"{fault.kind} {fault.target}"
            if name in DUTIES:
                self._judge_duty(name, fault.began, fault.ended, fault)
        runs = [order for order in journal.orders if order.setting == "running"]
        for stop in runs:
            works = self._safe_at(stop.began, OUTPUTS) > stop.began
            if works and not stop.value and stop.outcome == "acknowledged":
                starts = [it.began for it in runs if it.value and it.ended > stop.began]
                self._judge_duty("stop", stop.ended, min(starts, default=math.inf), None)

    def _judge_duty(self, name, began, ended, cause):
        duty = DUTIES[name]
        safe, deadline = self._safe_at(began, duty.outputs), began + duty.seconds
        if (duty.lapses and ended < min(safe, deadline)) or (cause and safe == began):
            return
        hindrances = ("skid", "everything", *duty.needs, *(["both"] if duty.needs else []))
        for other in self.journal.faults:
            hinders = other is not cause and other.target in hindrances
            if hinders and other.began < min(safe, deadline) and began < self._whole_after(other):
                self.verdict.excused += 1
                return
        self.verdict.times[name].append(safe - began)
        late = f"{name}: safe after {safe - began:.2f} s, not {duty.seconds:g} s"
        self._found("time", began, late if safe > deadline else "")

    def _whole_after(self, fault):
        """A process or a link is whole again once it has made a write."""
        if fault.target == "everything" and fault.kind != "freeze":
            # A write from before the kill may still arrive, so it must be one of the next run.
            later = [it.ended for it in self.journal.outages if it.ended > fault.ended]
            return min(later, default=math.inf)
        return self._next_write(fault.ended)

    def _judge_silences(self):
        """Under any mix of faults, working outputs get a write as soon as anything can make one."""
        limit = WATCHDOG + TO_ACT
        helpless = [(it.began, it.ended) for it in self.journal.outages]
        for fault in self.journal.faults:
            if fault.target == "skid":
                helpless.append((fault.began, fault.ended + LINK_RETURN - limit))
            elif fault.kind == "freeze" and fault.target in ("supervisor", "everything"):
                helpless.append((fault.began, fault.ended))
            elif fault.target == "both" or (fault.kind, fault.target) == ("kill", "supervisor"):
                # If control cannot act either, it is up to the guard.
                helpless.append((fault.began, fault.began + GUARD - limit))
        helpless.sort()
        for before, after in pairwise(self.journal.writes):
            if after.time - before.time > 5 * PERIOD and any(before.held.values()):
                longest = _longest_gap(before.time, after.time, helpless)
                wrong = f"working outputs had no write for {longest:.2f} s"
                self._found("abandoned", before.time, wrong if longest > limit else "")

    def _judge_setting(self, setting):
        """Each working value that is written must be one that an order still in force allows.

        It counts as judged each time that a setting has had to outlast a restart or a reload.
        """
        usual_check, output = _SETTINGS[setting]
        orders = [it for it in self.journal.orders if it.setting == setting]
        orders = [it for it in orders if it.outcome != "refused"]
        orders += self._trips() if setting == "latched" else []
        binding = [(self._binds_from(it), it) for it in orders if it.outcome == "acknowledged"]
        binding.sort(key=lambda pair: pair[0])
        # Writes that arrive during a power cut are the old run's last, so it counts from its end.
        reboots = [it.ended for it in self.journal.faults if it.kind == "reboot"]
        others = [it for it in self.journal.faults if _shakes_state(it) and it.kind != "reboot"]
        shocks = sorted([*reboots, *(it.began for it in others)])
        newest, in_force, reported = None, orders, None
        tried = set()
        for write in self.journal.writes:
            # A write that shows a trip binds only later ones, and is judged by those before it.
            while binding and binding[0][0] <= write.time and binding[0][1].ended < write.time:
                newest = binding.pop(0)[1]
                in_force = [it for it in in_force if it.ended >= newest.began]
            if newest is None or output not in write.written:
                continue
            value = write.written[output]
            allowed = [it for it in in_force if it.began <= write.time]
            forbids = not any(_allows(it, 1) for it in allowed)
            shock = bisect_left(shocks, write.time)
            shaken = shock and shocks[shock - 1] > newest.ended > 0
            # The docs state a gap here, of one flush of the disk, so it is counted apart.
            cut = setting == "latched" and any(newest.ended < it < write.time for it in reboots)
            check = "power" if cut else usual_check
            if shaken and (bool(value) if check == "change" else forbids):
                tried.add((check, id(newest), shock))
            if value and not any(_allows(it, value) for it in allowed) and reported is not newest:
                reported = newest
                since = f"{setting} = {newest.value} at {newest.ended - self.journal.began:.3f} s"
                self._violation(
                    check, write.time, f"the device got {output} = {value} after {since}"
                )
        self.verdict.judged.update(check for check, _, _ in tried)

    def _trips(self):
        """Each write that shows the device a latched trip, as an order that it has acknowledged."""
        return [
            Order("latched", True, write.time, write.time, "acknowledged")
            for write in self.journal.writes
            if write.written.get("lamp") and write.written.get("pump") == 0
        ]

    def _binds_from(self, order):
        """One write from before an order may still be on its way when the order is acknowledged."""
        output = _SETTINGS[order.setting][1]
        first, last = (bisect_left(self.times, order.ended + wait) for wait in (0, TO_ACT))
        shown = {"running": 0, "latched": 0}.get(order.setting, order.value)
        seen = (
            it.time for it in self.journal.writes[first:last] if it.written.get(output) == shown
        )
        return next(seen, order.ended + TO_ACT)

    def _judge_claims(self):
        """A claim must have been true when it was made, or `TO_ACT` before: a screen lags."""
        last_wrong = -math.inf
        for claim in self.journal.claims:
            untrue = [
                name
                for name in claim.outputs
                if self._safe_at(claim.asked - TO_ACT, [name]) > claim.answered
            ]
            # A false claim that stands is one violation, however often it is read.
            is_new = untrue and claim.asked > last_wrong + TO_ACT
            last_wrong = claim.answered if untrue else last_wrong
            wrong = f"{claim.source} called {', '.join(untrue)} safe"
            self._found("claim", claim.asked, wrong if is_new else "")


def _allows(order, value):
    """Whether an output may work at this value while the order is in force."""
    if order.setting in ("running", "latched"):
        return order.value == (order.setting == "running")
    return order.value == value


def _shakes_state(fault):
    """Whether control must take its state from elsewhere after this fault."""
    if fault.kind == "freeze":
        return fault.target == "control" and fault.ended - fault.began > WATCHDOG + TO_ACT
    return (
        fault.kind in ("kill", "terminate", "reload", "reboot", "wedge")
        and fault.target != "station"
    )


def _longest_gap(began, ended, spans):
    """The longest time between two moments that lies in none of the sorted spans."""
    longest, free_from = 0.0, began
    for first, last in spans:
        if first < ended and last > free_from:
            longest, free_from = max(longest, first - free_from), last
    return max(longest, ended - free_from)
