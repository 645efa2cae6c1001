"""Whether an outside controller is still there, judged from each served device's traffic."""

from collections.abc import Collection, Mapping
from time import monotonic

from scanrig.core.durations import format_duration
from scanrig.core.schema.project import ProjectSpec
from scanrig.drivers.traffic import Traffic

_USUAL_LIMIT = 5.0
_SCANS_MISSED = 3
"""A controller that scans as slowly as the project does is silent once it has missed so many."""


def silence_limits(spec: ProjectSpec) -> dict[str, float]:
    """Each device's `max_silence` with its default, in real seconds. 0 if it is not watched."""
    return {
        name: max(_USUAL_LIMIT, _SCANS_MISSED * max(spec.period, it.poll or 0.0))
        if it.max_silence is None
        else it.max_silence
        for name, it in spec.devices.items()
    }


class Silence:
    """How long each device has had no sign of life. All times are real seconds.

    The sign is the surest that the project lets one expect: a change of the device's heartbeat,
    else a write if its outputs are written in every scan, else any request. A PLC whose program
    has stopped may well go on reading.
    """

    def __init__(self, spec: ProjectSpec, traffic: Mapping[str, Traffic]) -> None:
        self._devices, self._traffic = spec.devices, traffic
        self._limits = silence_limits(spec)
        self.written = {
            name
            for name, device in spec.devices.items()
            for tag in spec.tags_on(name).values()
            if tag.output and (tag.write or device.write) == "always"
        }
        """The devices that a running controller writes to all the time."""
        holders = {tag.output for tag in spec.tags.values() if tag.output}
        self._served_outputs = {it for it in holders if not spec.devices[it].plant_connects}
        self._beats: dict[str, float] = {}
        self._excused: dict[str, float] = {}
        """When the scenario was last seen to cut or slow each device's link."""
        self._cut: dict[str, float] = {}
        self._hindered: Collection[str] = ()
        self.restart()

    def restart(self) -> None:
        """Count every silence from now."""
        self._began = monotonic()

    def beat(self, device: str) -> None:
        """Note a change of a device's heartbeat."""
        self._beats[device] = monotonic()

    def excuse(self, cut: Collection[str], slowed: Collection[str]) -> None:
        """Note whose links the scenario hinders just now. That silence is nobody's fault."""
        self._hindered = {*cut, *slowed}
        for device in self._hindered:
            self._excused[device] = monotonic()
            self._traffic[device].excuse()
        self._cut |= {device: self._excused[device] for device in cut}

    def leave_out(self, seconds: float) -> None:
        """Take so much off every silence, since the plant itself was not listening."""
        for device in self._limits:
            self._excused[device] = min(self._silent_since(device) + seconds, monotonic())

    def online(self, device: str) -> bool:
        """Whether a device is not too silent, and has been heard since its link was last cut."""
        if device in self._cut and self._last_sign(device) <= self._cut[device]:
            return False
        return not self.complaint(device)

    def awaited(self, since: float) -> list[str]:
        """The watched devices that have had no sign of life since this `monotonic` time."""
        return [
            name
            for name, limit in self._limits.items()
            if limit and name not in self._hindered and self._last_sign(name) < since
        ]

    def only_answering(self) -> list[str]:
        """The watched devices that the plant polls, unless another sign shows that a program runs.

        A PLC answers even when it is stopped. One PLC may be several devices, so a heartbeat or
        served outputs at any of them will do.
        """
        watched = {name: it for name, it in self._devices.items() if self._limits[name]}
        if any(it.heartbeat or name in self._served_outputs for name, it in watched.items()):
            return []
        return [name for name, it in watched.items() if it.plant_connects]

    def complaint(self, device: str) -> str:
        """What is wrong if a device has been silent for longer than its `max_silence`, or ""."""
        limit, now = self._limits[device], monotonic()
        if not limit or now - self._silent_since(device) <= limit or device in self._hindered:
            return ""
        key, lasted = f"devices.{device}", f"for {format_duration(limit)}"
        asked = self._traffic[device].last_request
        if self._devices[device].plant_connects and now - (asked or 0.0) > limit / 2:
            return f"{device} has not answered the plant {lasted} ({key}.max_silence)"
        if asked is None:
            fix = f"if it has no need to, set {key}.max_silence = 0"
            return f"the controller has not asked {device} for anything {lasted}; {fix}"
        if now - asked > limit / 2:
            return f"the controller has been silent on {device} {lasted} ({key}.max_silence)"
        if self._has_beat(device):
            return f"the heartbeat {self._devices[device].heartbeat} has not changed {lasted}"
        fix = f'if it writes only changes, set {key}.write = "on_change"'
        return f"the controller still asks {device}, but has written nothing {lasted}; {fix}"

    def _has_beat(self, device: str) -> bool:
        # A PLC that the plant polls answers even when stopped, so there the first beat is due too.
        spec = self._devices[device]
        return device in self._beats or bool(spec.heartbeat and spec.plant_connects)

    def _silent_since(self, device: str) -> float:
        return max(self._last_sign(device), self._began, self._excused.get(device, 0.0))

    def _last_sign(self, device: str) -> float:
        traffic = self._traffic[device]
        if self._has_beat(device):
            return self._beats.get(device, 0.0)
        return (traffic.last_write if device in self.written else traffic.last_request) or 0.0
