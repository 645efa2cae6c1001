"""The two ways in which a module becomes a child process: a new interpreter, or a fork.

A fork shares its parent's libraries, which are most of a small run's memory. It is only safe while
the parent has no thread, no event loop and no lock, so the forks are made ahead, and wait until
they are wanted. Every later child, and so every restart, is a new interpreter.
"""

import atexit
import gc
import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import NoReturn, Protocol


class Process(Protocol):
    """What a parent needs of a child. A status below zero is the signal that ended it."""

    pid: int

    def poll(self) -> int | None:
        """The exit status, or None while it runs."""

    def kill(self) -> None:
        """Kill it, unless it has ended."""


class _Fork:
    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._status: int | None = None

    def poll(self) -> int | None:
        if self._status is None:
            try:
                ended, status = os.waitpid(self.pid, os.WNOHANG)
                self._status = os.waitstatus_to_exitcode(status) if ended else None
            except ChildProcessError:
                # Whoever started scanrig ignores SIGCHLD, so the system has kept no status.
                self._status = 0
        return self._status

    def kill(self) -> None:
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)


_waiting: dict[str, tuple[Process, socket.socket]] = {}


def launch(module: str) -> tuple[Process, socket.socket]:
    """Run a module as a child, and give the parent's end of their socket. Raises `OSError`.

    It has a session of its own: Ctrl-C is for the parent, which ends its children in order.
    """
    if module in _waiting:
        fork, ours = _waiting.pop(module)
        if fork.poll() is None:
            return fork, ours
        ours.close()
    ours, theirs = socket.socketpair()
    try:
        with theirs:
            return _new_interpreter(module, theirs), ours
    except OSError:
        ours.close()
        raise


@contextmanager
def forked_ahead(*modules: str) -> Iterator[None]:
    """Have the first `launch` of each module share its libraries, and all else, with this process.

    Enter it before anything is opened that a child must not hold. Only Linux forks: on macOS the
    system's libraries do not survive it.
    """
    has_streams = all((sys.stdin, sys.stdout, sys.stderr))
    if modules and sys.platform == "linux" and has_streams and threading.active_count() == 1:
        for module in ("setproctitle", *modules):
            import_module(module)
        # A later collection would write to each object that it looks at, and so unshare them all.
        gc.collect()
        gc.freeze()
        with suppress(OSError):
            sys.stdout.flush()
            for module in modules:
                _waiting[module] = _fork(module)
    try:
        yield
    finally:
        while _waiting:
            _, (fork, ours) = _waiting.popitem()
            ours.close()
            fork.kill()


def _new_interpreter(module: str, connection: socket.socket) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", __name__, module]
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | dict(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    environment.pop("NOTIFY_SOCKET", None)
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=2, env=environment, creationflags=flags
        )
        assert process.stdin
        with process.stdin:
            process.stdin.write(connection.share(process.pid))
        return process
    return subprocess.Popen(
        [*command, str(connection.fileno())],
        stdin=subprocess.DEVNULL,
        # What a user's block prints must not mix with the command's results.
        stdout=2,
        env=environment,
        pass_fds=[connection.fileno()],
        start_new_session=True,
    )


def _fork(module: str) -> tuple[Process, socket.socket]:
    ours, theirs = socket.socketpair()
    with theirs:
        if pid := os.fork():
            return _Fork(pid), ours
        status = 1
        try:
            ours.close()
            _leave_parent(module, theirs.fileno())
            # The parent may yet find that it cannot run at all.
            with suppress(ConnectionError):
                if not theirs.recv(1, socket.MSG_PEEK):
                    os._exit(0)
            sys.argv = [module, str(theirs.detach())]
            _run(module)
            status = 0
        except SystemExit as error:
            status = error.code if isinstance(error.code, int) else int(error.code is not None)
        except BaseException:
            traceback.print_exc()
        finally:
            _exit(status)


def _leave_parent(module: str, connection: int) -> None:
    """Give a fork what `_new_interpreter` gives its child, and nothing else of the parent's."""
    from setproctitle import setproctitle

    os.setsid()
    # Under its parent's name, it would get a signal that is meant for the parent alone.
    setproctitle(module)
    os.environ.pop("NOTIFY_SOCKET", None)
    while _waiting:
        _waiting.popitem()[1][1].close()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    os.closerange(3, connection)
    os.closerange(connection + 1, os.sysconf("SC_OPEN_MAX"))


def _exit(status: int) -> NoReturn:
    """End as an interpreter does, but without returning into the parent's code."""
    try:
        atexit._run_exitfuncs()
        sys.stdout.flush()
    finally:
        os._exit(status)


def _run(module: str) -> None:
    sys.modules.pop(module, None)
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    from scanrig.logs import log_to_stderr

    log_to_stderr()
    _run(sys.argv.pop(1))
