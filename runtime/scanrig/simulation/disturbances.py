"""Changes to a plant's unwired inputs, settings and parameters, at once or as a ramp."""

from collections.abc import Collection, Mapping
from typing import Any

from scanrig.core.errors import InputError, unknown
from scanrig.core.operating import accept_setting
from scanrig.core.plant import Plant
from scanrig.core.state import decode, encode
from scanrig.core.values import plain
from scanrig.core.wiring import Catalog, retune, validate


class Disturbances:
    """All that `disturb` can change in one plant."""

    def __init__(
        self, plant: Plant, driven: Collection[str], params: Mapping[str, Any], catalog: Catalog
    ) -> None:
        """`driven` are the inputs that a tag or another part sets. A constant can be disturbed."""
        self._plant = plant
        self._written = params
        self._catalog = catalog
        self._members = [
            key
            for key, member in plant.members.items()
            if member.settable or (member.role == "input" and key not in driven)
        ]
        self._tuned: dict[str, Any] = {}
        self.ramps: dict[str, list[float]] = {}
        """For each ramp under way: its first and last value, its start and its length."""

    def present(self) -> dict[str, Any]:
        """Each name that can be disturbed, with its value."""
        members = {key: plain(getattr(self._plant, key)) for key in self._members}
        return self._plant.params.model_dump(mode="json", by_alias=True) | members

    def start(self, key: str, value: Any, now: float, ramp: float) -> None:
        """Change one, or raise `InputError` and change nothing."""
        present = self.present()
        if key not in present:
            raise InputError(unknown("unwired input, setting or parameter", key, present))
        before = present[key]
        if isinstance(before, dict):
            raise InputError(f"{key} is a table; change it in the project file")
        if ramp and (type(before) is not float or type(value) not in (int, float)):
            raise InputError(f"{key}: only a single number can ramp")
        self._put(key, value)
        self.ramps.pop(key, None)
        if ramp:
            self._put(key, before)
            self.ramps[key] = [before, value, now, ramp]

    def move_ramps(self, now: float) -> None:
        """Set each ramp's value for the step that begins now."""
        for key, (first, last, began, length) in list(self.ramps.items()):
            share = min((now - began) / length, 1.0)
            value = first * (1 - share) + last * share
            if key in self._members:
                setattr(self._plant, key, value)
            else:
                self._put(key, value)
            if share == 1.0:
                del self.ramps[key]

    def snapshot(self) -> dict[str, Any]:
        """What has been changed, as JSON holds it."""
        members = {key: encode(getattr(self._plant, key)) for key in self._members}
        return {"members": members, "tuned": dict(self._tuned), "ramps": dict(self.ramps)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        if snapshot["tuned"] != self._tuned:
            self._tune(dict(snapshot["tuned"]))
        for key, value in snapshot["members"].items():
            setattr(self._plant, key, decode(value))
        self.ramps = dict(snapshot["ramps"])

    def _put(self, key: str, value: Any) -> None:
        if key in self._members:
            setattr(self._plant, key, accept_setting(self._plant, key, value))
        else:
            self._tune(self._tuned | {key: value})

    def _tune(self, tuned: dict[str, Any]) -> None:
        params = validate(type(self._plant), {**self._written, **tuned}, "params", self._catalog)
        try:
            retune(self._plant, params)
        except ValueError as error:
            raise InputError(str(error)) from None
        self._tuned = tuned
