"""Latching the inputs, and the alarms on sensors and devices."""

import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from scanrig.core.alarms import Alarm, Alarms
from scanrig.core.image import Image
from scanrig.core.names import device_signal
from scanrig.core.schema.devices import HEALTH_TAGS
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Reading, bad, uncertain

NOT_FINITE = bad("not finite")
_NOT_WHOLE = bad("not a whole number")
_OUT_OF_RANGE = uncertain("outside its range")
_ANY_NUMBER = (-sys.float_info.max, sys.float_info.max)
_NO_QUICK_TEST = (1.0, -1.0)
"""An empty range, which sends every reading past the quick test and on to the full one."""
_NEARLY_WHOLE = 1e-6
"""The relative error that a float32, or a scale, can leave on a whole number."""


class Inputs:
    """Puts readings into the image. A bad one leaves the last good value in place."""

    def __init__(self, project: ProjectSpec, image: Image, alarms: Alarms) -> None:
        self._image = image
        self._devices: list[tuple[int, int, Alarm, Alarm]] = []
        self._sensors: dict[int, tuple[int, Alarm]] = {}
        self._suspect: set[int] = set()
        names = [name for name, tag in project.tags.items() if tag.input]
        linked = set(project.linked_devices())
        for device in project.devices:
            health = {}
            for key, (first, description) in HEALTH_TAGS.items():
                names.append(device_signal(device, key))
                health[key] = image.add(names[-1], TagSpec(initial=first, description=description))
            offline = alarms.add(f"{device}.offline", f"No link to {device}", "critical")
            failed = alarms.add(f"{device}.write_failed", f"A write to {device} failed", "high")
            if device in linked:
                self._devices.append((health["online"], health["write_failed"], offline, failed))
        for name, tag in project.tags.items():
            if tag.input:
                alarm = alarms.add(f"{name}.bad", f"Bad signal from {name}", "high")
                online = image.slot(device_signal(tag.input, "online"))
                self._sensors[image.slot(name)] = online, alarm
        self._slots: dict[str, tuple[int, float, float]] = {}
        for name in names:
            tag = image.tags[name]
            ends = _NO_QUICK_TEST if tag.whole else tag.range or _ANY_NUMBER
            self._slots[name] = (image.slot(name), *ends)
        self._suspect.update(self._sensors)

    def latch(self, readings: Iterable[Reading]) -> None:
        """Step 1 of the scan."""
        image, slots = self._image, self._slots
        source, source_quality, times = image.source, image.source_quality, image.times
        values, qualities, forces = image.values, image.quality, image.forces
        for name, value, quality, time in readings:
            slot, low, high = slots[name]
            if quality is not GOOD or type(value) is not float or not low <= value <= high:
                value, quality = judge(image.tags[name], value, quality)
                if quality.level == "bad":
                    value = source[slot]
                    self._suspect.add(slot)
            # This is `image.put`, whose call would take a third of the loop's time.
            source[slot], source_quality[slot], times[slot] = value, quality, time
            if slot not in forces:
                values[slot], qualities[slot] = value, quality

    def raise_alarms(self, now: float) -> None:
        """A lost device is one alarm, not one for each of its sensors."""
        source, source_quality = self._image.source, self._image.source_quality
        for online, write_failed, offline, failed in self._devices:
            offline.set(now, not source[online])
            failed.set(now, bool(source[write_failed]))
        for slot in sorted(self._suspect & self._sensors.keys()) if self._suspect else ():
            online, alarm = self._sensors[slot]
            if source_quality[slot].level != "bad":
                self._suspect.remove(slot)
                alarm.set(now, False)
            elif source[online]:
                alarm.set(now, True, source_quality[slot].reason)


def judge(tag: TagSpec, value: Any, quality: Quality) -> tuple[Any, Quality]:
    """A reading as the scan takes it. One that the tag cannot hold is bad."""
    if quality.level == "bad" or isinstance(value, bool):
        return value, quality
    if not np.isfinite(value).all():
        return value, NOT_FINITE
    if tag.whole:
        nearest = float(round(value))
        is_whole = math.isclose(value, nearest, rel_tol=_NEARLY_WHOLE, abs_tol=_NEARLY_WHOLE)
        if tag.states and not (is_whole and 0 <= nearest < len(tag.states)):
            return value, bad(f"{value:g} is none of its states")
        if not is_whole:
            return value, _NOT_WHOLE
        value = nearest
    low, high = tag.range or _ANY_NUMBER
    if quality is GOOD and not low <= np.min(value) <= np.max(value) <= high:
        return value, _OUT_OF_RANGE
    return value, quality
