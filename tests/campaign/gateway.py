"""A real `scanrig run`, started again whenever it has ended, as systemd would do it."""

import asyncio
import json
import os
import resource
import shutil
import signal
from contextlib import suppress
from subprocess import DEVNULL, PIPE
from time import monotonic

import psutil

from scanrig.realtime.supervisor.instance import scratch_folder
from tests.campaign.journal import OUTPUTS, Claim, Fault

# The processes that outlive their supervisor get this many seconds to end, as under systemd.
_STOP_TIMEOUT = 10.0
_MODULES = {"control": "control.process", "station": "station.process"}


class NoAnswer(Exception):
    """The instance is not there, or ended before it answered."""


class Gateway:
    """It knows only the command that starts scanrig, so it can run any release."""

    def __init__(self, command, project, journal):
        self.project, self.state = project, project.with_suffix(".state")
        self.outage = None
        """The entry in the journal's outages that is still open."""
        self._command, self._journal = command, journal
        self._log = []
        self._supervisor = None
        self._known = set()
        self._file_size = resource.RLIM_INFINITY
        self._ending = False
        # On a full disk, Python would leave empty files in its cache.
        self._environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "OMP_NUM_THREADS": "1"}

    async def keep_running(self):
        while not self._ending:
            if self.outage is None:
                self.outage = Fault("outage", "everything", monotonic())
                self._journal.outages.append(self.outage)
            await self._run_once()

    async def end(self, keeping):
        """End the run in order, or else by force. `keeping` is the task of `keep_running`."""
        self._ending = True
        self.send("everything", signal.SIGCONT)
        self.send("supervisor", signal.SIGTERM)
        await asyncio.wait([keeping], timeout=60)
        self.send("everything", signal.SIGKILL)
        await keeping
        self.project.with_suffix(".log").write_text("".join(self._log), "utf-8")

    def processes(self, role):
        """The living processes of this run in one role, in "both" that write, or "everything"."""
        with suppress(psutil.Error):
            if self._supervisor:
                self._known.update(self._supervisor.children(recursive=True))
        self._known = set(filter(_lives, self._known))
        roles = ("supervisor", "control") if role == "both" else (role,)
        return [it for it in self._known if role == "everything" or self._role_of(it) in roles]

    def send(self, role, how):
        """Signal the processes in a role, and return them."""
        return signalled(self.processes(role), how)

    def fill_disk(self, full):
        """Let no file of the run take another byte. The real disk is left alone."""
        self._file_size = 0 if full else resource.RLIM_INFINITY
        for process in self.processes("everything"):
            self._limit(process)

    def forget_ram(self):
        """Remove this run's scratch folder, as a reboot does."""
        if scratch := scratch_folder(self.state):
            shutil.rmtree(scratch, ignore_errors=True)

    async def ask(self, request):
        """The answer on the local channel, to a request as the commands send it."""
        folder = None
        try:
            # A socket's address is short, so a descriptor stands in for the folder.
            folder = os.open(self.state, os.O_PATH)
            address = f"/proc/self/fd/{folder}/control.sock"
            reader, writer = await asyncio.open_unix_connection(address)
            try:
                writer.write(json.dumps({"protocol": 1, **request}).encode() + b"\n")
                return json.loads(await reader.readline())
            finally:
                writer.close()
        except (OSError, ValueError):
            raise NoAnswer from None
        finally:
            if folder is not None:
                os.close(folder)

    async def command(self, name, *arguments):
        """The exit status, the output and the errors of a `scanrig` command."""
        process = await self._start(name, *arguments)
        output, errors = await process.communicate()
        return process.returncode, output.decode(), errors.decode()

    def note(self, text):
        """Add a line to the log, which stays in memory: the devices must not wait for a disk."""
        self._log.append(f"{monotonic() - self._journal.began:9.3f} {text}\n")

    async def _start(self, name, *arguments):
        words = [*self._command, name, self.project, *map(str, arguments)]
        # Linux shares the processors out by session, and the devices must not wait for a start-up.
        return await asyncio.create_subprocess_exec(
            *words,
            stdin=DEVNULL,
            stdout=PIPE,
            stderr=PIPE,
            env=self._environment,
            start_new_session=True,
        )

    async def _run_once(self):
        run = await self._start("run", "--json")
        self._supervisor = psutil.Process(run.pid)
        self._known.add(self._supervisor)
        self._limit(self._supervisor)
        self.note("run")
        # Its children share these pipes, which therefore close only when the last has ended.
        reading = asyncio.gather(run.stdout.read(), self._copy_log(run.stderr))
        while run.returncode is None:
            await asyncio.wait([reading], timeout=0.5)
            await asyncio.sleep(0.01)
        self._supervisor = None
        await asyncio.wait([reading], timeout=_STOP_TIMEOUT)
        self.send("everything", signal.SIGKILL)
        output, _ = await reading
        self.note(f"ended with {run.returncode}: {output.decode()[-60:]!r}")
        with suppress(ValueError):
            if not json.loads(output)["unsafe"]:
                self._journal.claims.append(Claim(monotonic(), monotonic(), OUTPUTS, "run's end"))

    async def _copy_log(self, stream):
        async for line in stream:
            self.note(f"  | {(text := line.decode().rstrip())}")
            if "Traceback" in text:
                self._journal.looks.append(("recovery", monotonic(), "a traceback in the log"))

    def _limit(self, process):
        with suppress(psutil.Error):
            process.rlimit(resource.RLIMIT_FSIZE, (self._file_size, resource.RLIM_INFINITY))

    def _role_of(self, process):
        if process == self._supervisor:
            return "supervisor"
        with suppress(psutil.Error):
            words = " ".join(process.cmdline())
            return next((role for role, module in _MODULES.items() if module in words), None)
        return None


def signalled(processes, how):
    """Send a signal, and return the processes that were there to get it."""
    reached = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(how)
            reached.append(process)
    return reached


def _lives(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
