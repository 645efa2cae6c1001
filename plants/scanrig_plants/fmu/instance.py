"""One running copy of an FMU, the same for FMI 2 and 3, for co-simulation and model exchange."""

import ctypes
import os
import shutil
import struct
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
from scanrig_plants.fmu.exchange import Integrator

MAX_WARNINGS_LOGGED = 20
_WARNING, _DISCARD, _FATAL = 1, 2, 4
_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3
_INTEGRATOR = struct.Struct("<dd?")
"""What a stored state of a model-exchange FMU begins with."""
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
        self._integrator: Integrator | None = None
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
            if self._integrator:
                self._integrator.interrupt()
            getattr(self._slave, f"set{variable.type}")([variable.reference], values)

    def step(self, now: float, dt: float) -> float | None:
        """Advance from `now`, on the model's clock. If it ends the simulation, give when."""
        with self._calling("could not take the step"):
            if integrator := self._integrator:
                integrator.step(now + dt)
                return integrator.time if integrator.ended else None
            # The last argument leaves the model free to be set back to an earlier snapshot.
            step = now, dt, bool(self._archive.one_way)
            return self._step_third(*step) if self._is_third else self._step_second(*step)

    def save(self) -> bytes:
        """The model's whole state."""
        own = self._integrator
        head = _INTEGRATOR.pack(own.time, own.next_event, own.ended) if own else b""
        with self._calling("could not store its state"):
            handle = self._state_call("get")()
            try:
                return head + bytes(self._state_call("serialize")(handle))
            finally:
                self._state_call("free")(handle)

    def load(self, saved: bytes) -> None:
        """Take up what `save` gave."""
        with self._calling("could not take up the stored state"):
            if self._integrator:
                self._integrator.resume(*_INTEGRATOR.unpack_from(saved))
                saved = saved[_INTEGRATOR.size :]
            handle = self._state_call("deserialize" if self._is_third else "deSerialize")(saved)
            try:
                self._state_call("set")(handle)
            finally:
                self._state_call("free")(handle)
        self._held.worst = 0

    def _step_second(self, now: float, dt: float, no_way_back: bool) -> float | None:
        try:
            self._slave.doStep(now, dt, no_way_back)
        except Exception as error:
            # FMI 2's regular end is a step that is discarded, and then the status "terminated".
            reached = None
            with suppress(Exception):
                discarded = getattr(error, "status", 0) == _DISCARD
                if discarded and self._slave.getBooleanStatus(_TERMINATED):
                    reached = now
                    reached = float(self._slave.getRealStatus(_LAST_SUCCESSFUL_TIME))
            if reached is None:
                raise
            return reached
        return None

    def _step_third(self, now: float, dt: float, no_way_back: bool) -> float | None:
        # FMPy's `doStep` would not tell of an end that comes with a discarded step.
        event, ends, early = ctypes.c_bool(), ctypes.c_bool(), ctypes.c_bool()
        reached = ctypes.c_double(now)
        results = [ctypes.byref(event), ctypes.byref(ends), ctypes.byref(early)]
        try:
            self._slave.fmi3DoStep(
                self._slave.component, now, dt, no_way_back, *results, ctypes.byref(reached)
            )
        except Exception as error:
            if not (ends and getattr(error, "status", 0) == _DISCARD):
                raise
        return reached.value if ends else None

    def _state_call(self, verb: str) -> Any:
        return getattr(self._slave, f"{verb}FMUState" if self._is_third else f"{verb}FMUstate")

    def _start(self, start: Iterable[tuple[FmuVariable, Sequence[Any]]]) -> None:
        from fmpy.fmi2 import FMU2Model, FMU2Slave
        from fmpy.fmi3 import FMU3Model, FMU3Slave

        archive, held = self._archive, self._held
        second, third = (FMU2Model, FMU3Model) if archive.exchange else (FMU2Slave, FMU3Slave)
        # FMPy enters the binary's folder, and stays there if loading fails.
        with chdir(Path.cwd()):
            self._slave = slave = (third if self._is_third else second)(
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
        if sizes := archive.exchange:
            if self._is_third:
                # Its description counts an array as one.
                states, indicators = ctypes.c_size_t(), ctypes.c_size_t()
                slave.fmi3GetNumberOfContinuousStates(slave.component, ctypes.byref(states))
                slave.fmi3GetNumberOfEventIndicators(slave.component, ctypes.byref(indicators))
                sizes = states.value, indicators.value
            self._integrator = Integrator(slave, sizes, archive.start_time, archive.tolerance)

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
            said = "; ".join(dict.fromkeys(_messages)) or (
                f'its status is "{_STATUSES[status]}"' if status in _STATUSES else str(error)
            )
            if isinstance(error, RuntimeError) and _messages:
                said = f"{error}; it said: {said}"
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
