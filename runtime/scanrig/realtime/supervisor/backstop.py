"""What acts when the supervisor itself fails: systemd, and a guard that needs no systemd.

Control writes the safe outputs when its supervisor dies, unless it hangs or has died too. For that
case both of them run `scanrig safe`, which is `make_safe` here.
"""

import asyncio
import os
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from scanrig.core.errors import RunError
from scanrig.project.secrets import pickle_without_secrets
from scanrig.realtime.supervisor.instance import is_running, scratch_folder
from scanrig.records.locking import locked, open_private

if TYPE_CHECKING:
    from scanrig.project.loading import Project
    from scanrig.realtime.supervisor.safe_outputs import Written

CONTROL_LOCK = "control.lock"
"""Held by whoever may write to the devices."""
GRACE = 1.0
"""Seconds that control gets to end by itself, once its supervisor is found dead."""

# A link whose text is control's process id. It goes once every device has its safe outputs.
_CONTROL_PID = "control.pid"
_PROJECT, _UNFINISHED = "project.pickle", "project.coming"
# The shell waits for the end of its input, which comes when the supervisor's pipe closes. It
# ignores the signals that systemd then sends to all that is left of the service.
_WAIT_THEN_RUN = 'trap "" TERM HUP INT; read -r line; exec "$@"'


def notify(notice: str) -> None:
    """Send systemd a line such as "READY=1". Without systemd it goes nowhere."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(notice.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def keep_covered(running: "Callable[[], Project]", folder: Path, scratch: Path) -> None:
    """Keep a guard waiting, and show systemd that the event loop turns, until cancelled.

    `running` gives the project that runs now. It is noted again if there was no room for that.
    """
    limit = os.environ.get("WATCHDOG_USEC", "")
    pause = min(int(limit) / 4e6, 1.0) if limit.isdecimal() and int(limit) else 1.0
    guard = None
    try:
        while True:
            if guard is None or guard.poll() is not None:
                _dismiss(guard)
                guard = _post_guard(running().path, folder)
            if (scratch / _UNFINISHED).exists():
                note_project(scratch, running())
            notify("WATCHDOG=1")
            await asyncio.sleep(pause)
    finally:
        _dismiss(guard)


def note_project(scratch: Path, project: "Project") -> None:
    """Leave the running project for `make_safe`. Its file may hold a draft by then."""
    coming = scratch / _UNFINISHED
    with suppress(OSError):
        with open(coming, "wb", opener=open_private) as file:
            pickle_without_secrets(project, file)
        coming.replace(scratch / _PROJECT)


def note_safe(scratch: Path) -> None:
    """Say that every device has taken its safe outputs, so that `make_safe` has nothing to do."""
    with suppress(OSError):
        (scratch / _CONTROL_PID).unlink()


def end_orphan(scratch: Path) -> None:
    """Kill the control process of an earlier supervisor, unless it soon ends by itself."""
    with suppress(OSError, ValueError):
        # Read first: a successor may have written its own id by the end of the wait.
        pid = int((scratch / _CONTROL_PID).readlink().name)
        try:
            with locked(scratch / CONTROL_LOCK, GRACE):
                return
        except TimeoutError:
            if pid == int((scratch / _CONTROL_PID).readlink().name):
                os.kill(pid, signal.SIGKILL)


def make_safe(folder: Path) -> "Written | None":
    """Write the safe outputs for a run that has ended without doing so.

    Returns what came of it; None if there is no such run. Raises
    `RunError` while a supervisor runs on the state folder.
    """
    scratch = scratch_folder(folder) or folder
    if is_running(folder):
        raise RunError(f"{folder}: scanrig is running there; `scanrig stop` sets its outputs safe")
    end_orphan(scratch)
    if not (scratch / _CONTROL_PID).is_symlink():
        return None
    with ExitStack() as held:
        try:
            held.enter_context(locked(scratch / CONTROL_LOCK, 2 * GRACE))
        except TimeoutError:
            raise RunError(f"{folder}: a control process still has the devices") from None
        written = asyncio.run(_write_safe(_noted_project(scratch / _PROJECT)))
        if not written.unsafe:
            note_safe(scratch)
        return written


def _noted_project(path: Path) -> "Project":
    try:
        with path.open("rb") as file:
            # Loading a pickle can run anything, so it must be this user's own.
            if os.fstat(file.fileno()).st_uid != os.geteuid():
                raise PermissionError("only the user that scanrig ran as may use it")
            project: Project = pickle.load(file)
    except Exception as error:
        raise RunError(f"{path}: the project that ran is not known: {error}") from None
    return project


async def _write_safe(project: "Project") -> "Written":
    from scanrig.realtime.supervisor.safe_outputs import write_safe_outputs

    return await write_safe_outputs(project.spec, project.catalog)


def _post_guard(project: Path, folder: Path) -> "subprocess.Popen[bytes] | None":
    """A shell, since a Python process that only waits would take forty times the memory."""
    command = [sys.executable, "-P", "-m", "scanrig", "safe", str(project), "--state", str(folder)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with suppress(OSError):
        return subprocess.Popen(
            ["/bin/sh", "-c", _WAIT_THEN_RUN, "scanrig-guard", *command],
            stdin=subprocess.PIPE,
            stdout=2,
            env=environment,
            start_new_session=True,
        )
    return None


def _dismiss(guard: "subprocess.Popen[bytes] | None") -> None:
    if guard:
        with guard:
            guard.kill()
