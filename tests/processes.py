"""Run the `scanrig` command as a user does."""

import io
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import psutil
import structlog

from scanrig.cli.app import main
from tests.programs import wait_until

COMMAND = [sys.executable, "-m", "scanrig"]


def scanrig(*arguments, status=0, cwd=None, **options):
    """Run it to its end, and check the exit status and that there is no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8", cwd=cwd, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def scanrig_here(*arguments, status=0):
    """As `scanrig`, without the cost of a process. For a command that only asks an instance."""
    words, out, err = ["scanrig", *map(str, arguments)], io.StringIO(), io.StringIO()
    log_settings = structlog.get_config()
    with patch("sys.argv", words), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as exited:
            done = subprocess.CompletedProcess(words, exited.code, out.getvalue(), err.getvalue())
        finally:
            structlog.configure(**log_settings)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


class Running(subprocess.Popen):
    """A command in the background. Its output goes to files, so it never blocks."""

    def __init__(self, arguments, folder, **options):
        self._out, self._err = folder / "out", folder / "err"
        with self._out.open("wb") as out, self._err.open("wb") as err:
            command = [*COMMAND, *map(str, arguments)]
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, **options)

    @property
    def output(self):
        return self._out.read_text("utf-8")

    @property
    def log(self):
        return self._err.read_text("utf-8")

    def wait_for(self, text):
        """Wait until it has printed or logged this."""

        def printed():
            ended = self.poll() is not None
            found = text in self.output or text in self.log
            assert found or not ended, f"it ended without {text!r}:\n{self.output}{self.log}"
            return found

        wait_until(printed, 120)

    def children(self):
        return psutil.Process(self.pid).children(recursive=True)

    def end(self, how=signal.SIGTERM):
        """Signal it, and return its exit status."""
        self.send_signal(how)
        return self.wait(60)


@contextmanager
def running(*arguments, **options):
    """Start it in the background, and leave none of its processes behind."""
    with tempfile.TemporaryDirectory() as folder:
        process = Running(arguments, Path(folder), **options)
        try:
            yield process
        finally:
            if process.poll() is None:
                children = process.children()
                try:
                    process.send_signal(signal.SIGCONT)
                    process.end()
                finally:
                    process.kill()
                    for child in psutil.wait_procs(children, 5)[1]:
                        child.kill()
