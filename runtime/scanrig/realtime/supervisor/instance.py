"""One instance to a state folder, whatever happens to that folder.

A real run also has a scratch folder in RAM, which is named after the state folder's path. Its lock
and its local channel are there a second time, so they stay when the state folder is moved, and
work when that is read-only.
"""

import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from scanrig.core.errors import InputError, RunError
from scanrig.records.locking import locked

if TYPE_CHECKING:
    from scanrig.project.loading import Project

_RAM = Path("/dev/shm")
_LOCK = "instance.lock"
_PATIENCE = 0.2


class Instance:
    """A real run's hold on its state folder. `real_instance` gives one."""

    def __init__(self, folder: Path, held: ExitStack) -> None:
        self.folder = folder
        self.ram = scratch_folder(folder, make=True)
        """The scratch folder, if the system has a place for one."""
        self.scratch = self.ram or folder
        """Where the files go that need not outlast a power cut."""
        self._held = held
        self._locks: list[os.stat_result] = []
        for place in filter(None, (self.ram, folder)):
            self._lock(place)
        self._descriptor = self._open_folder()

    def hold_on(self) -> int | None:
        """Make and lock anew what has gone. Raises `RunError` if another instance has taken it.

        If the state folder is another one by now, it returns a descriptor of the one before.
        """
        with suppress(InputError, OSError):
            if self.ram and scratch_folder(self.folder, make=True) == self.ram:
                self._lock(self.ram)
            self._lock(self.folder)
            if not os.path.samestat(os.fstat(self._descriptor), self.folder.stat()):
                before, self._descriptor = self._descriptor, self._open_folder()
                return before
        return None

    def clear_scratch(self) -> None:
        """Remove the scratch folder, once a later run needs nothing that is in it."""
        if self.ram:
            shutil.rmtree(self.ram, ignore_errors=True)

    def _lock(self, place: Path) -> None:
        """The lock of a folder that has been moved is kept, so nothing runs there either."""
        path = place / _LOCK
        try:
            if any(os.path.samestat(path.stat(), ours) for ours in self._locks):
                return
        except FileNotFoundError:
            if self.ram and place.is_dir() and not os.access(place, os.W_OK):
                return
        except OSError:
            pass
        self._held.enter_context(_locked(path, self.folder))
        self._locks.append(path.stat())

    def _open_folder(self) -> int:
        descriptor = os.open(self.folder, os.O_RDONLY)
        self._held.callback(os.close, descriptor)
        return descriptor


@contextmanager
def sole_instance(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep every other instance out of it."""
    with _locked(folder / _LOCK, folder):
        yield


@contextmanager
def real_instance(folder: Path) -> Iterator[Instance]:
    """As `sole_instance`, with a scratch folder. The state folder may be read-only."""
    with ExitStack() as held:
        yield Instance(folder, held)


def is_running(folder: Path) -> bool:
    """Whether an instance holds this state folder."""
    for place in filter(None, (scratch_folder(folder), folder)):
        try:
            if (place / _LOCK).exists():
                with locked(place / _LOCK, _PATIENCE):
                    pass
        except TimeoutError:
            return True
        except OSError as error:
            raise RunError(f"{folder}: cannot look into it: {error.strerror}") from None
    return False


def scratch_folder(folder: Path, *, make: bool = False) -> Path | None:
    """This user's scratch folder for a state folder, if there is one that nobody else can open."""
    if sys.platform != "linux":
        return None
    key = sha256(os.fsencode(os.path.realpath(folder))).hexdigest()[:24]
    path = _RAM / f"scanrig-{os.geteuid()}-{key}"
    with suppress(OSError):
        if make:
            path.mkdir(mode=0o700, exist_ok=True)
        found = path.lstat()
        if found.st_uid == os.geteuid() and found.st_mode & ~0o2700 == stat.S_IFDIR:
            return path
    return None


def check_users(project: "Project", folder: Path) -> None:
    """Refuse a project that asks for logins while nobody could log in."""
    from scanrig.records.users import Users

    spec = project.spec
    for key, table in (("station", spec.station), ("scada", spec.scada)):
        if table and table.needs_users and not Users(folder).any():
            raise InputError(
                f"{project.path.name}: {key}: served like this it needs users; "
                "add one with `scanrig users add`"
            )


@contextmanager
def _locked(path: Path, folder: Path) -> Iterator[None]:
    with ExitStack() as held:
        try:
            held.enter_context(locked(path, _PATIENCE))
        except TimeoutError:
            raise RunError(
                f"{folder}: another scanrig is already running on this state folder; "
                "end it first, or give another --state"
            ) from None
        except OSError as error:
            why = "it is a file" if folder.is_file() else error.strerror
            raise InputError(
                f"{folder}: cannot keep the state there: {why}; give another --state"
            ) from None
        yield
