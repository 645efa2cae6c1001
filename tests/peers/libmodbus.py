"""Outside Modbus programs: a libmodbus server, mbpoll, and socat for a serial line."""

import re
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from tests.programs import free_port, missing, need, wait_until


@contextmanager
def running(*command, **options):
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def build_server(folder):
    program, source = folder / "libmodbus_server", Path(__file__).with_name("libmodbus_server.c")
    built = subprocess.run([need("cc"), source, "-o", program, "-lmodbus"], capture_output=True)
    if built.returncode:
        missing(f"libmodbus-dev is not installed: {built.stderr.decode()}")
    return program


def serial_url(path):
    return f"modbus+rtu://{path}?baud=115200"


@contextmanager
def serial_pair(folder):
    """The two ends of a null-modem cable."""
    ends = folder / "near", folder / "far"
    for end in ends:
        end.unlink(missing_ok=True)
    with running(need("socat"), *(f"pty,raw,echo=0,link={end}" for end in ends)):
        wait_until(lambda: all(end.exists() for end in ends))
        yield ends


@contextmanager
def _serving(*command):
    with running(*command, stdout=subprocess.PIPE) as server:
        assert server.stdout.readline() == b"listening\n"
        yield


@contextmanager
def libmodbus_device(program, bus, folder):
    """The URL of a libmodbus server on "tcp", on "serial", or behind a serial "gateway"."""
    port = free_port()
    if bus == "tcp":
        with _serving(program, "tcp", port):
            yield f"modbus://127.0.0.1:{port}"
    elif bus == "serial":
        with serial_pair(folder) as (near, far), _serving(program, "rtu", far):
            yield serial_url(near)
    else:
        far = folder / "far"
        ends = f"pty,raw,echo=0,link={far}", f"tcp-listen:{port},bind=127.0.0.1,reuseaddr"
        with running(need("socat"), "-d", "-d", *ends, stderr=subprocess.PIPE) as gateway:
            assert any(b"listening on" in line for line in gateway.stderr)
            with _serving(program, "rtu", far):
                yield f"modbus+rtu+tcp://127.0.0.1:{port}"


def mbpoll(url, table, address, *values, count=1, unit=1, timeout=10):
    """Read or write at a wire address. Returns what was read, or raises OSError with why not."""
    parts = urlsplit(url)
    link = ["-m", "rtu", "-b", 115200, "-P", "none"] if parts.path else ["-p", parts.port]
    options = ["-1", "-0", "-B", "-o", timeout, "-a", unit, "-t", table, "-r", address]
    command = [need("mbpoll"), *link, *options, *([] if values else ["-c", count])]
    command += [parts.path or parts.hostname, "--", *values]
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    if done.returncode or "failed" in done.stderr:
        raise OSError(done.stderr)
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)]
