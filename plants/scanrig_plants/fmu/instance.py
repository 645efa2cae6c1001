"""One running copy of an FMU, with the differences between FMI 2 and 3 evened out."""

import ctypes
import os
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import chdir, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import structlog

from scanrig_plants.fmu.archive import Archive, FmuVariable

MAX_WARNINGS_LOGGED = 20
_WARNING, _FATAL = 1, 4
_STATUSES = {2: "discard", 3: "error", 4: "fatal", 5: "pending"}

_log = structlog.get_logger()
# FMPy's bridge for printf-style messages keeps one receiver for the whole process.
_messages: deque[str] = deque(maxlen=3)


class FmuInstance:
    """An initialised FMU. It is freed, and its files are removed, when nothing refers to it.

    Each has its own copy of the binary, so even a model with global variables can run twice.
    Every failure is a ValueError.
    """

    def __init__(
        self, archive: Archive, start: Iterable[tuple[FmuVariable, Sequence[Any]]]
    ) -> None:
        self._archive = archive
        self._is_third = archive.version == 3
        self._warnings = 0
        self._held = held = _Holdings(Path(tempfile.mkdtemp(prefix="scanrig-fmu-")))
        release = weakref.finalize(self, held.release)
        try:
            archive.unpack(held.folder)
            with self._calling("could not start"):
                self._start(start)
        except BaseException:
            release()
            raise
        if os.name == "posix" and len(archive.needed) == 2:
            # A loaded binary needs its file no longer, so not even a kill leaves anything behind.
            shutil.rmtree(held.folder, ignore_errors=True)

    def read(self, variables: Iterable[FmuVariable]) -> list[list[Any]]:
        """The values of each variable. A scalar has one."""
        with self._calling("gave no values"):
            return [
                getattr(self._slave, f"get{v.type}")([v.reference], *filter(None, [v.length]))
                for v in variables
            ]

    def write(self, variable: FmuVariable, values: Sequence[Any]) -> None:
        """Set an input or a parameter."""
        with self._calling(f'refused the value of "{variable.name}"'):
            getattr(self._slave, f"set{variable.type}")([variable.reference], values)

    def step(self, now: float, dt: float) -> None:
        """Advance from the model's time `now`."""
        with self._calling("could not take the step"):
            # The last argument leaves the model free to be set back to an earlier snapshot.
            outcome = self._slave.doStep(now, dt, not self._archive.stores_its_state)
        if self._is_third and outcome[1]:
            raise ValueError(f"{self._archive.path.name} ended the simulation itself")

    def save(self) -> bytes:
        """The model's whole state."""
        with self._calling("could not store its state"):
            handle = self._state_call("get")()
            try:
                return bytes(self._state_call("serialize")(handle))
            finally:
                self._state_call("free")(handle)

    def load(self, saved: bytes) -> None:
        """Take up what `save` gave."""
        with self._calling("could not take up the stored state"):
            handle = self._state_call("deserialize" if self._is_third else "deSerialize")(saved)
            try:
                self._state_call("set")(handle)
            finally:
                self._state_call("free")(handle)
        self._held.worst = 0

    def _state_call(self, verb: str) -> Any:
        return getattr(self._slave, f"{verb}FMUState" if self._is_third else f"{verb}FMUstate")

    def _start(self, start: Iterable[tuple[FmuVariable, Sequence[Any]]]) -> None:
        from fmpy.fmi2 import FMU2Slave
        from fmpy.fmi3 import FMU3Slave

        archive, held = self._archive, self._held
        # FMPy enters the binary's folder, and stays there if loading fails.
        with chdir(Path.cwd()):
            self._slave = slave = (FMU3Slave if self._is_third else FMU2Slave)(
                guid=archive.token,
                modelIdentifier=archive.identifier,
                unzipDirectory=str(held.folder),
            )
        if self._is_third:
            slave.instantiate(logMessage=_receive)
        else:
            slave.instantiate(callbacks=_callbacks())
        held.slave = slave
        for variable, values in start:
            self.write(variable, values)
        if self._is_third:
            slave.enterInitializationMode(archive.tolerance, archive.start_time)
        else:
            slave.setupExperiment(archive.tolerance, archive.start_time)
            slave.enterInitializationMode()
        slave.exitInitializationMode()
        held.initialised = True

    @contextmanager
    def _calling(self, failure: str) -> Iterator[None]:
        name = self._archive.path.name
        if self._held.worst == _FATAL:
            raise ValueError(f"{name} has had a fatal error, and cannot go on")
        try:
            yield
        except ValueError:
            raise
        # FMPy raises plain Exceptions.
        except Exception as error:
            status = getattr(error, "status", 0)
            self._held.worst = max(self._held.worst, min(status, _FATAL))
            said = "; ".join(_messages) or (
                f'its status is "{_STATUSES[status]}"' if status in _STATUSES else str(error)
            )
            _messages.clear()
            said = said.replace(f"{self._held.folder}{os.sep}", "")
            raise ValueError(f"{name} {failure}: {said}") from None
        while _messages:
            message, self._warnings = _messages.popleft(), self._warnings + 1
            if self._warnings <= MAX_WARNINGS_LOGGED:
                _log.warning("the FMU warns", fmu=name, message=message)


class _Holdings:
    """What an instance has to give back, kept apart so that it outlives the instance."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.slave: Any = None
        self.initialised = False
        self.worst = 0
        self._owner = os.getpid()

    def release(self) -> None:
        # A forked worker must not remove the files that its parent is using.
        if os.getpid() != self._owner:
            return
        # The standard allows no call at all after a fatal error.
        if self.slave is not None and self.worst != _FATAL:
            if self.initialised and not self.worst:
                with suppress(Exception):
                    self.slave.terminate()
            self.slave.freeInstance()
        shutil.rmtree(self.folder, ignore_errors=True)


def _receive(_environment: Any, status: int, _category: Any, message: bytes | None) -> None:
    if status >= _WARNING and message:
        text = " ".join(message[:500].decode(errors="replace").split())
        _messages.append("".join(filter(str.isprintable, text)))


@cache
def _callbacks() -> Any:
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = callbacks.kept = fmi2.fmi2CallbackLoggerTYPE(
        lambda environment, _name, *rest: _receive(environment, *rest)
    )
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    # Where FMPy has no bridge for this platform, messages arrive with their % marks unfilled.
    with suppress(OSError):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks
