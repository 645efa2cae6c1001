"""Fed tags: writable tags with a `max_age`, which go bad once nobody sets them any more."""

from scanrig.core.alarms import Alarm, Alarms
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.image import Image
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.values import GOOD, Quality, bad

NOT_SET_YET = bad("not set since the start")


class FedTags:
    """The fed tags of a program. All their state is in the image, so snapshots need no more."""

    def __init__(self, project: ProjectSpec, image: Image, alarms: Alarms) -> None:
        self._image = image
        self.watched: list[tuple[int, float, Quality, Alarm]] = []
        """Each one's slot, its `max_age`, its quality when it is too old, and its alarm."""
        for name, tag in project.tags.items():
            if tag.writable and tag.max_age:
                too_old = bad(f"not set for {format_duration(tag.max_age)}")
                alarm = alarms.add(f"{name}.bad", f"Nothing feeds {name}", "high")
                self.watched.append((image.slot(name), tag.max_age, too_old, alarm))
        self.await_values()

    def await_values(self) -> None:
        """Trust none until it is set. At a start nobody knows whether its script still runs."""
        for slot, *_ in self.watched:
            self._image.put(slot, self._image.source[slot], NOT_SET_YET)

    def expire(self, now: float, *, is_first_scan: bool) -> None:
        """After a scan's commands: what has not been set in time goes bad, and keeps its value."""
        image = self._image
        for slot, max_age, too_old, alarm in self.watched:
            if is_first_scan:
                # A script has one `max_age` to find the controller before the alarm comes.
                image.times[slot] = now
            if now - image.times[slot] > max_age + TOLERANCE:
                image.put(slot, image.source[slot], too_old)
                alarm.set(now, True, too_old.reason)
            elif image.source_quality[slot] is GOOD:
                alarm.set(now, False)
