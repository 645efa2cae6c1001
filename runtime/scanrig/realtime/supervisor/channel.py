"""The local channel: a Unix socket in the state folder that only its owner can open.

A real run has a second one in its scratch folder, for a state folder that is read-only or gone.
A request is a line of JSON, and so is its answer.

This is the asking end. The instance's end is in `channel_server.py`, since importing asyncio and
structlog would slow every command.
"""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scanrig.core.errors import InputError, RunError
from scanrig.realtime.supervisor.instance import scratch_folder

FILE = "control.sock"
PROTOCOL = 1
LONGEST_REQUEST = 2**20
_LONGEST_ADDRESS = 100


def ask(folder: Path, request: dict[str, Any], patience: float = 20.0) -> Any:
    """The running instance's answer. Raises what it raised, or `RunError` if there is none."""
    line = json.dumps({"protocol": PROTOCOL, **request}).encode() + b"\n"
    if len(line) > LONGEST_REQUEST:
        raise InputError(f"a request may have {LONGEST_REQUEST} bytes at most")
    if not hasattr(socket, "AF_UNIX"):
        raise RunError("this system has no local channel; use the station's pages")
    try:
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(patience)
            _connect(channel, folder)
            channel.sendall(line)
            with channel.makefile("rb") as answers:
                answer = json.loads(answers.readline())
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise RunError(
            f"nothing is running on the state folder {folder}; "
            "start it with `scanrig run`, or give the --state that it runs with"
        ) from None
    except PermissionError:
        raise RunError(f"{folder}: only the user that scanrig runs as may talk to it") from None
    except (OSError, ValueError) as error:
        what = "does not answer" if isinstance(error, TimeoutError) else "ended before it answered"
        raise RunError(f"the instance {what}; a command may or may not have been applied") from None
    if "error" in answer:
        raise (InputError if answer["refused"] else RunError)(answer["error"])
    return answer["result"]


def _connect(channel: socket.socket, folder: Path) -> None:
    try:
        with address_in(folder) as address:
            channel.connect(address)
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        if not (scratch := scratch_folder(folder)):
            raise
        channel.connect(str(scratch / FILE))


@contextmanager
def address_in(folder: Path) -> Iterator[str]:
    """A socket's address is short. On Linux a descriptor can stand in for a long folder."""
    if len(bytes(folder / FILE)) <= _LONGEST_ADDRESS or not hasattr(os, "O_PATH"):
        yield str(folder / FILE)
        return
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{FILE}"
    finally:
        os.close(descriptor)
