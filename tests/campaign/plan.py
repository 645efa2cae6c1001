"""What a campaign does to a run. The seed alone decides it."""

import math
import random
from typing import NamedTuple

LINK_FAULTS = ("reset", "off", "silence", "late", "garbage", "short", "exception")
DEVICES = ("skid", "probe")

# How often each step is drawn. A new `scanrig run` takes seconds, so those that need one are rare.
FAULTS = {
    ("kill", "control"): 12,
    ("kill", "station"): 1,
    ("kill", "supervisor"): 2,
    ("kill", "everything"): 1,
    ("kill", "both"): 1,
    ("wedge", "both"): 1,
    ("reboot", "everything"): 2,
    ("terminate", "supervisor"): 2,
    ("freeze", "control"): 12,
    ("freeze", "station"): 2,
    ("freeze", "supervisor"): 6,
    ("freeze", "everything"): 3,
    ("disk", "full"): 9,
    ("reload", "project"): 6,
    ("trip", "door"): 15,
    **{(fault, device): 2 for fault in LINK_FAULTS for device in DEVICES},
}
COMMANDS = {
    ("command", "stop"): 13,
    ("command", "start"): 4,
    ("command", "feed"): 10,
    ("command", "vent"): 5,
}

# Left to chance, a restart would seldom follow closely on something that must outlast it.
_AIMED_SHARE = 0.35
_HINDRANCES = {("disk", "full"): 4, ("freeze", "supervisor"): 2, ("silence", "skid"): 1}
_TO_REMEMBER = {("trip", "door"): 5, ("command", "stop"): 3, ("command", "feed"): 1}
_RESTARTS = {
    ("kill", "control"): 6,
    ("kill", "supervisor"): 1,
    ("kill", "everything"): 1,
    ("reboot", "everything"): 1,
    ("terminate", "supervisor"): 2,
    ("reload", "project"): 1,
}

# Some faults end before the watchdog or the hold time acts, and some after.
_SHORT, _LONG, _LONG_FOR_THE_SUPERVISOR = (0.05, 0.9), (2.4, 2.8), (6.2, 6.6)
_SHORTEST_GAP, _LONGEST_GAP = 0.005, 1.0
_MOST_STEPS = 4


class Step(NamedTuple):
    kind: str
    target: str
    after: float
    """Seconds from the beginning of the step before."""
    lasts: float
    """Seconds, for a step that has a length."""

    @property
    def is_fault(self):
        return self.kind != "command"


def episodes(seed, faults):
    """Lists of steps that overlap, with so many faults in all. Control recovers between two."""
    chance = random.Random(seed)
    while faults > 0:
        if chance.random() < _AIMED_SHARE:
            choices = [_HINDRANCES] * chance.randint(0, 1) + [_TO_REMEMBER, _RESTARTS]
        else:
            choices = [FAULTS | COMMANDS] * chance.randint(1, _MOST_STEPS)
        episode = []
        for weights in choices:
            kind, target = chance.choices(list(weights), list(weights.values()))[0]
            # Races hide in the first milliseconds, so every order of magnitude is as likely.
            after = math.exp(chance.uniform(math.log(_SHORTEST_GAP), math.log(_LONGEST_GAP)))
            if weights is _RESTARTS:
                # A trip or a command takes a scan.
                after += 0.1
            step = Step(kind, target, after, _length(chance, kind, target))
            if faults > 0 and all(step[:2] != other[:2] for other in episode):
                episode.append(step)
                faults -= step.is_fault
        yield episode


def _length(chance, kind, target):
    if kind == "disk":
        return chance.uniform(0.5, 3.0)
    if chance.random() < 0.65:
        return chance.uniform(*_SHORT)
    supervisor = (kind, target) == ("freeze", "supervisor")
    return chance.uniform(*(_LONG_FOR_THE_SUPERVISOR if supervisor else _LONG))
