"""The historian's thread: nobody waits for the disk, and what cannot be written yet is kept."""

import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from errno import ENOSPC
from pathlib import Path
from typing import NamedTuple

import structlog

from scanrig.core.errors import InputError
from scanrig.core.schema.history import HistorySpec
from scanrig.messaging.messages import Rewound
from scanrig.records.database import is_damage
from scanrig.records.store import Item, Store, StoredEvent, set_aside
from scanrig.records.strips import Strip

PAUSE = 1.0
"""Seconds between two commits."""
SLOW = 10.0
"""Seconds that anything may wait for the disk."""
CAPACITY = 48_000_000
"""Bytes that may wait. The last quarter is for events."""
RESERVE = 64_000_000
"""Bytes of the disk, up to a twentieth of it, that are left for the state and the audit trail."""

_BATCH = 4_000_000
_OVERHEAD = 1000


class _Waiting(NamedTuple):
    item: Item
    size: int
    since: float


class HistoryWriter:
    """`put` never blocks. When the queue is full, new values are dropped and leave a gap."""

    def __init__(self, folder: Path, spec: HistorySpec, pause: float | None = None) -> None:
        """`pause` is the seconds between two commits, if not `PAUSE`."""
        self.spec = spec
        self._folder, self._pause = folder, pause
        self._queue: deque[_Waiting] = deque()
        self._bytes = 0
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._ending = False
        self._store: Store | None = None
        self._failure = ""
        self._notice = "", 0.0
        self._dropped = 0
        self._unproven = False
        self._wall = time.time()
        self._thread = threading.Thread(target=self._run, name="historian", daemon=True)
        self._thread.start()

    @property
    def trouble(self) -> str:
        """Why the history is not being written as it should be, if it is not."""
        with self._lock:
            waited = time.monotonic() - self._queue[0].since if self._queue else 0.0
        if self._failure:
            return self._failure
        if waited > SLOW or self._dropped:
            return "the disk is too slow"
        notice, until = self._notice
        return notice if time.monotonic() < until else ""

    def put(self, items: Iterable[Item]) -> None:
        """Have these stored, in this order."""
        with self._lock:
            for item in items:
                size, room = _OVERHEAD, CAPACITY
                if isinstance(item, Strip):
                    size, room = size + item.numbers.nbytes + item.codes.nbytes, room * 3 // 4
                    self._wall = float(item.times[-1])
                if self._bytes + size > room and self._queue and not isinstance(item, Rewound):
                    self._dropped += len(item) if isinstance(item, Strip) else 1
                    continue
                self._queue.append(_Waiting(item, size, time.monotonic()))
                self._bytes += size
                if isinstance(item, Rewound) or self._bytes > _BATCH > self._bytes - size:
                    self._wake.set()

    def hurry(self) -> bool:
        """Have what waits written now. True if nothing does."""
        if self._queue:
            self._wake.set()
        return not self._queue

    def close(self, patience: float = 60.0) -> None:
        """Write what waits, unless the disk fails or takes longer than this, and end."""
        self._ending = True
        self._wake.set()
        self._thread.join(patience)

    def _run(self) -> None:
        while True:
            ending = self._ending
            while self._attempt() and (self._bytes > _BATCH or (ending and self._queue)):
                pass
            if ending:
                break
            self._wake.wait(self._pause or PAUSE)
            self._wake.clear()
        self._close_store()

    def _attempt(self) -> bool:
        try:
            try:
                self._write_batch()
            except Exception as error:
                self._close_store()
                # If a new file fails in the same way, the fault is not the file's.
                if not is_damage(error) or self._unproven:
                    raise
                self._start_anew()
                self._write_batch()
        except Exception as error:
            self._close_store()
            failure = getattr(error, "strerror", None) or str(error) or type(error).__name__
            if failure != self._failure:
                unexpected = not isinstance(error, OSError | sqlite3.Error | InputError)
                log = structlog.get_logger()
                log.error("history cannot be written", reason=failure, exc_info=unexpected)
            self._failure = failure
            return False
        self._failure = ""
        return True

    def _write_batch(self) -> None:
        if self._store and self._store.displaced:
            self._close_store()
        self._store = self._store or Store(self._folder)
        disk = shutil.disk_usage(self._folder)
        if disk.free < min(RESERVE, disk.total // 20):
            raise OSError(ENOSPC, "the disk is full, or nearly")
        batch, size = list[Item](), 0
        with self._lock:
            for waiting in self._queue:
                batch.append(waiting.item)
                if (size := size + waiting.size) > _BATCH:
                    break
        if batch:
            self._store.write(batch, self.spec)
            self._unproven = False
        with self._lock:
            for _ in batch:
                self._queue.popleft()
            self._bytes -= size
            dropped = self._dropped if self._bytes < _BATCH else 0
        if dropped:
            # The notice comes first, or the alarm could clear for a moment.
            self._tell("lost", f"{dropped} rows and events could not be stored in time")
            with self._lock:
                self._dropped -= dropped

    def _start_anew(self) -> None:
        place, self._unproven = set_aside(self._folder), True
        self._tell("damaged", f"the history was damaged, and has been set aside as {place.name}")

    def _tell(self, state: str, text: str) -> None:
        structlog.get_logger().error(text)
        self._notice = text, time.monotonic() + SLOW
        self.put([StoredEvent(self._wall, "system", "historian", state, text)])

    def _close_store(self) -> None:
        store, self._store = self._store, None
        if store:
            with suppress(sqlite3.Error, OSError):
                store.close()
