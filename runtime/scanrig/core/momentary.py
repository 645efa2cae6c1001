"""Momentary tags: push buttons that every reader sees once, whatever its task's period."""

from collections.abc import Iterable

from scanrig.core.image import Image
from scanrig.core.names import previous_signal
from scanrig.core.values import GOOD


class Momentary:
    """The momentary tags of a program.

    A tag itself is true in the scan that sets it, which is where interlocks and alarms see it. A
    task may not be due in that scan, so its blocks read a copy that stays true until it has run.
    """

    def __init__(self, image: Image) -> None:
        self._image = image
        self.slots = [image.slot(name) for name, tag in image.tags.items() if tag.momentary]
        self._copies: dict[str, dict[int, int]] = {}
        """For each task, the slot of its copy by the slot of the tag."""
        self._released = False

    def slot_for(self, task: str, tag: str) -> int:
        """The slot that says whether a tag was set since a task's previous scan."""
        image, copies = self._image, self._copies.setdefault(task, {})
        slot = image.slot(tag)
        if slot not in copies:
            copies[slot] = image.add(previous_signal(task, f"{tag}.set"), image.tags[tag])
        return copies[slot]

    def release(self) -> None:
        """Before a scan's commands: what the last scan set goes back to false, once."""
        if not self._released:
            self._released = True
            for slot in self.slots:
                self._image.put(slot, False, GOOD)

    def hold_for_tasks(self) -> None:
        """After a scan's commands: keep each press for the tasks that read it."""
        image, self._released = self._image, False
        for copies in self._copies.values():
            for slot, copy in copies.items():
                if image.values[slot]:
                    image.put(copy, True, GOOD)

    def seen_by(self, tasks: Iterable[str]) -> None:
        """After the blocks: these tasks have had their turn."""
        for task in tasks:
            for copy in self._copies.get(task, {}).values():
                self._image.put(copy, False, GOOD)
