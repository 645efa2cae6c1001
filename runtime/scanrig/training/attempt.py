"""One attempt at an exercise: its running score, and the record that its debrief shows."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

from scanrig.core.alarms import Alarm
from scanrig.core.durations import TOLERANCE
from scanrig.core.expressions import Symbol, condition
from scanrig.core.image import Event
from scanrig.core.names import signal
from scanrig.core.values import Quality
from scanrig.training.exercise import MOST_PANELS, Criterion, Exercise

POINTS = 900
"""Of each curve in a debrief."""
LONGEST_LOG = 2000
"""Entries of each of the two logs. Later ones are counted in the score, but not listed."""

HIDDEN = ("shelved", "out_of_service")
"""The states of an alarm that somebody has put out of sight."""

_LOGS = ("samples", "events", "actions")


class Attempt:
    """Give it every scan and every event from the hand-over on."""

    def __init__(
        self, exercise: Exercise, trainee: str | None, symbols: Mapping[str, Symbol]
    ) -> None:
        self.exercise, self.trainee = exercise, trainee
        self.rewinds = 0
        """How often the instructor has taken it back. Going back does not undo this."""
        self._inherited = 0
        """How many of the actions were there when the present trainee took it on."""
        self._alarm_slots = {
            found.subject: symbol.slot
            for name, symbol in symbols.items()
            if (found := signal(name)).kind == "alarm"
        }
        self._limits = [
            (name, limit.start, condition(limit.keep, symbols))
            for name, limit in exercise.limits.items()
        ]
        read = [name for _, _, keep in self._limits for name in keep.reads]
        scalars = [it for it in dict.fromkeys(read) if it != "time" and not symbols[it].length]
        self._panels = exercise.trends or tuple((name,) for name in scalars[:MOST_PANELS])
        self._curves = {name: symbols[name].slot for panel in self._panels for name in panel}
        self._spacing = (exercise.scenario.duration - exercise.hand_over) / POINTS
        self._logs: dict[str, list[Any]] = {key: [] for key in _LOGS}
        self._tally: dict[str, Any] = {
            "began": None,
            "now": 0.0,
            "debrief": None,
            "outside": dict.fromkeys(exercise.limits, 0.0),
            "waiting": {},
            "hidden": [],
            "slowest": 0.0,
            "trips": 0,
            "faults": {},
        }

    @property
    def phase(self) -> str:
        """One of "preparing", "running" and "finished"."""
        if self._tally["began"] is None:
            return "preparing"
        return "running" if self.debrief is None else "finished"

    @property
    def debrief(self) -> int | None:
        """The number of its debrief, once it has finished."""
        number: int | None = self._tally["debrief"]
        return number

    def begin(self, now: float) -> None:
        """The trainee takes over."""
        self._tally |= {"began": now, "now": now}

    def pass_to(self, trainee: str | None) -> None:
        """From here on it is this trainee's, or with none of whoever acts."""
        self.trainee, self._inherited = trainee, len(self._logs["actions"])

    @property
    def touched(self) -> bool:
        """Whether any time has passed or anybody has acted, since the hand-over."""
        return bool(self._logs["actions"]) or self._tally["now"] != self._tally["began"]

    def finish(self, debrief: int) -> None:
        """Nothing counts from here on."""
        self._tally["debrief"] = debrief

    def scanned(
        self, now: float, row: Sequence[Any], quality: Sequence[Quality], stopped: bool
    ) -> None:
        """Judge one scan, which stands for the time since the last. `stopped` is of any unit."""
        tally, samples = self._tally, self._logs["samples"]
        dt, tally["now"] = now - tally["now"], now
        # An alarm that was hidden beforehand raises no event, and nobody answers it.
        for name in tally["hidden"]:
            if row[self._alarm_slots[name]]:
                tally["waiting"].setdefault(name, now)
        if forfeit := stopped and not self.exercise.may_stop:
            tally["stopped"] = tally.get("stopped", 0.0) + dt
        for name, start, keep in self._limits:
            if now > start + TOLERANCE and (forfeit or not keep.test(row, quality)):
                tally["outside"][name] += dt
        if not samples or now - samples[-1][0] >= self._spacing - TOLERANCE:
            slots = self._curves.values()
            samples.append([now, *(None if quality[s].level == "bad" else row[s] for s in slots)])

    def happened(self, event: Event, row: Sequence[Any]) -> None:
        """Count an alarm or a trip. What the scenario did before the hand-over is listed too."""
        if self.phase == "preparing" and event.kind not in ("plant", "scenario"):
            return
        tally, entry, trips = self._tally, event._asdict(), self.exercise.trips
        if event.kind == "interlock" and event.state == "tripped" and trips:
            tally["trips"] += trips.interlocks is None or event.name in trips.interlocks
        elif event.kind == "alarm":
            if event.name.startswith("system."):
                return
            entry |= self._follow_alarm(event, row[self._alarm_slots[event.name]])
        self._log("events", entry)

    def came_unseen(self, now: float, alarm: Alarm) -> None:
        """List an alarm that has come while it was shelved or out of service."""
        if not alarm.name.startswith("system."):
            event = Event(now, "alarm", alarm.name, f"raised_while_{alarm.state}", alarm.message)
            self._log("events", event._asdict())

    def plant_changed(self, event: Event, said: Sequence[str]) -> None:
        """List a disturbance, or a fault's beginning or end. `said` tells it in sentences."""
        self._log("events", event._asdict() | {"said": list(said)})

    @property
    def faults(self) -> dict[str, Any]:
        """The title and the time of the end of each fault under way, by name. It may be changed."""
        faults: dict[str, Any] = self._tally.setdefault("faults", {})
        return faults

    def acted(self, action: dict[str, Any]) -> None:
        """Note a command that somebody gave."""
        self._log("actions", {"time": self._tally["now"], **action})

    def score(self) -> dict[str, Any]:
        """The score so far, in %, and its parts. An alarm that still waits counts as it is."""
        exercise, tally, parts = self.exercise, self._tally, []
        for name, limit in exercise.limits.items():
            parts.append(_part("limit", limit, limit.keep, tally["outside"][name]))
        if exercise.acknowledge:
            waits = [tally["now"] - t for n, t in tally["waiting"].items() if self._is_judged(n)]
            slowest = max([tally["slowest"], *waits])
            words = "Alarms were acknowledged promptly"
            parts.append(_part("acknowledge", exercise.acknowledge, words, slowest))
        if exercise.trips:
            parts.append(_part("trips", exercise.trips, "No interlock tripped", tally["trips"]))
        earned, points = (sum(part[key] for part in parts) for key in ("earned", "points"))
        return {"score": round(100 * earned / points, 1), "parts": parts}

    def report(self) -> dict[str, Any]:
        """The debrief, as JSON holds it. An attempt that was ended early does not pass."""
        exercise, score, now = self.exercise, self.score(), self._tally["now"]
        complete = now >= exercise.scenario.duration - TOLERANCE
        own = self._logs["actions"][self._inherited :]
        times, *curves = zip(*self._logs["samples"], strict=True)
        return {
            **exercise.model_dump(include={"title", "briefing", "lesson", "pass_mark"}),
            **score,
            "passed": complete and score["score"] >= exercise.pass_mark,
            "complete": complete,
            "trainee": self.trainee,
            "users": sorted({it["user"] for it in own if not it.get("instructor")}),
            "rewinds": self.rewinds,
            "stopped": self._tally.get("stopped", 0.0),
            "began": self._tally["began"],
            "ended": now,
            "panels": [list(panel) for panel in self._panels],
            "times": list(times),
            "curves": dict(zip(self._curves, map(list, curves), strict=True)),
            "events": list(self._logs["events"]),
            "actions": list(self._logs["actions"]),
        }

    def mark(self) -> dict[str, Any]:
        """Enough to come back to this point: the logs only ever grow."""
        lengths = {key: len(log) for key, log in self._logs.items()}
        return {"tally": deepcopy(self._tally), "lengths": lengths}

    def go_back(self, mark: Mapping[str, Any]) -> None:
        """Forget all that came after a mark."""
        self._tally = deepcopy(mark["tally"])
        for key, length in mark["lengths"].items():
            del self._logs[key][length:]
        self._inherited = min(self._inherited, len(self._logs["actions"]))

    def snapshot(self) -> dict[str, Any]:
        """All of it, with the exercise as it was read."""
        return {
            "exercise": self.exercise.model_dump(mode="json", by_alias=True, exclude_unset=True),
            "trainee": self.trainee,
            "rewinds": self.rewinds,
            "tally": deepcopy(self._tally),
            "logs": {key: list(log) for key, log in self._logs.items()},
        }

    @classmethod
    def restored(cls, snapshot: Mapping[str, Any], symbols: Mapping[str, Symbol]) -> Self:
        """The attempt that a snapshot holds."""
        attempt = cls(Exercise.model_validate(snapshot["exercise"]), snapshot["trainee"], symbols)
        attempt.rewinds, attempt._tally = snapshot["rewinds"], deepcopy(snapshot["tally"])
        attempt._logs = {key: list(snapshot["logs"][key]) for key in _LOGS}
        return attempt

    def _follow_alarm(self, event: Event, active: bool) -> dict[str, float]:
        """Gives how long the alarm `waited`, if this event is the answer to it."""
        tally, (time, _, name, state, _) = self._tally, event
        tally["hidden"] = [other for other in tally["hidden"] if other != name]
        if state in HIDDEN and not active:
            tally["hidden"].append(name)
        if state == "unacknowledged":
            tally["waiting"].setdefault(name, time)
        if state in ("unacknowledged", "returned") or name not in tally["waiting"]:
            return {}
        waited = time - tally["waiting"].pop(name)
        if state == "suppressed":
            return {}
        if self._is_judged(name):
            tally["slowest"] = max(tally["slowest"], waited)
        return {"waited": waited}

    def _is_judged(self, alarm: str) -> bool:
        spec = self.exercise.acknowledge
        return spec is not None and (spec.alarms is None or alarm in spec.alarms)

    def _log(self, key: str, entry: dict[str, Any]) -> None:
        if len(self._logs[key]) < LONGEST_LOG:
            self._logs[key].append(entry)


def _part(kind: str, criterion: Criterion, usual_words: str, measured: float) -> dict[str, Any]:
    return {
        "kind": kind,
        "description": criterion.description or usual_words,
        **criterion.model_dump(include={"points", "good", "bad"}),
        "measured": measured,
        "earned": criterion.earned(measured),
    }
