"""Feed the historian's parts by hand, with no thread and no clock."""

import sqlite3
from contextlib import closing

from scanrig.core.schema.history import HistorySpec
from scanrig.core.schema.tags import TagSpec
from scanrig.messaging.messages import Sample
from scanrig.records.condenser import Condenser
from scanrig.records.history import History
from scanrig.records.store import Store

EPOCH = 1_800_000_000.0


class Recorder:
    """Tags are given as name and length, and the keywords are those of `[history]`."""

    def __init__(self, folder, tags=None, period=1.0, **history):
        self.folder, self.spec, self.history = folder, HistorySpec(**history), History(folder)
        tags = {name: TagSpec(length=length) for name, length in (tags or {"x": None}).items()}
        self.condenser = Condenser(tags, self.spec, period, 1.5 * period + 2.5)

    def scans(self, times, values, suspect=lambda _: {}, epoch=EPOCH):
        """Store scans. `values` and `suspect` are functions of the time."""
        samples = [Sample(time, values(time), suspect(time)) for time in times]
        return self.write(*self.condenser.add(epoch, samples))

    def end(self):
        return self.write(*self.condenser.close())

    def write(self, *items):
        with closing(Store(self.folder)) as store:
            store.write(items, self.spec)
        return self

    def column(self, name, **options):
        head, *rows = self.history.rows([name.partition(".")[0]], extremes=True, **options)
        return [row[head.index(name)] for row in rows]

    def curve(self, name, start, end, points):
        trend = self.history.trend([name], EPOCH + start, EPOCH + end, points)
        return trend["tags"][name] | {"time": [time - EPOCH for time in trend["time"]]}


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "history.sqlite")) as database, database:
        return database.execute(statement).fetchall()
