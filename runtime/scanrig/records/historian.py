"""Turns what a mirror hears into a history: the project's, or a batch's own."""

from collections.abc import Callable

from scanrig.messaging.messages import Loaded, Rewound, Sample, Update
from scanrig.messaging.mirror import SILENCE, Mirror
from scanrig.records.condenser import Condenser
from scanrig.records.writer import HistoryWriter

SIMULATED_PAUSE = 600.0
"""A fast simulation leaves scans out of its updates. Up to this many seconds, that is no gap."""


class Historian:
    """Hands rows of values to a writer. Call it from the mirror's listeners."""

    def __init__(
        self,
        mirror: Mirror,
        writer: HistoryWriter,
        simulated: bool,
        wanted: Callable[[str], bool] = bool,
    ) -> None:
        """`wanted` says of a tag's name whether it is stored, unless the project excludes it."""
        self.writer = writer
        self._mirror, self._simulated, self._wanted = mirror, simulated, wanted
        self._condenser = self._new_condenser()

    @property
    def open_since(self) -> float | None:
        """The time of the row that still takes scans."""
        return self._condenser.open_since

    def add(self, update: Update) -> None:
        """Store an update's samples."""
        self.writer.put(self._condenser.add(update.epoch, self._marked(update)))

    def end_row(self) -> None:
        """Store the row that still takes scans, as it is."""
        self.writer.put(self._condenser.close())

    def follow(self, news: Loaded | Rewound) -> None:
        """Go on with another project, or from an earlier time."""
        self.end_row()
        last, self._condenser = self._condenser.last, self._new_condenser()
        if isinstance(news, Loaded):
            self._condenser.last = last
        else:
            self.writer.put([news])
            # Reaching back to the last row that is kept, the new course shows no gap.
            project = self._mirror.layout.spec
            self._condenser.last = news.wall - max(project.history.interval, project.period)

    def _new_condenser(self) -> Condenser:
        layout = self._mirror.layout
        period = layout.spec.period
        pause = 1.5 * period + (SIMULATED_PAUSE if self._simulated else SILENCE)
        return Condenser(layout.tags, layout.spec.history, period, pause, self._wanted)

    def _marked(self, update: Update) -> list[Sample]:
        """The samples, in which an output is uncertain from when it was not confirmed."""
        mirror = self._mirror
        # A write that is only under way leaves no mark, or every trip would.
        marks = [
            (output["since"], mirror.layout.slot(name), mirror.doubt(name))
            for name, output in update.status.unconfirmed.items()
            if not output["pending"]
        ]
        if not marks:
            return update.samples
        return [
            Sample(time, values, {slot: it for since, slot, it in marks if time >= since} | suspect)
            for time, values, suspect in update.samples
        ]
