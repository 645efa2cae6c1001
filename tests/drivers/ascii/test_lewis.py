"""The julabo profile against the simulator of the lewis package, which others wrote."""

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import asynccontextmanager
from time import monotonic, sleep

import pytest

from tests.drivers.ascii.instrument import driver_of, project, values
from tests.drivers.bench import in_a_loop
from tests.programs import free_port

TAGS = {
    "temperature": {"input": "it", "point": "temperature"},
    "shown": {"input": "it", "point": "setpoint"},
    "setpoint": {"output": "it", "point": "setpoint", "safe": 20},
    "run": {"output": "it", "point": "run", "safe": False},
}


@pytest.fixture(scope="module")
def port():
    port = free_port()
    options = f"julabo-version-1: {{bind_address: 127.0.0.1, port: {port}}}"
    command = [sys.executable, "-m", "lewis", "julabo", "-c", "0.02", "-o", "none", "-p", options]
    with subprocess.Popen(command) as lewis:
        try:
            deadline = monotonic() + 60
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                assert lewis.poll() is None and monotonic() < deadline
                sleep(0.1)
            yield port
        finally:
            lewis.kill()


@asynccontextmanager
async def over_a_socket(port):
    yield f"ascii+tcp://127.0.0.1:{port}"


@asynccontextmanager
async def over_a_pty(port):
    near, far = os.openpty()
    loop = asyncio.get_running_loop()
    with socket.create_connection(("127.0.0.1", port)) as lewis:
        loop.add_reader(near, lambda: lewis.sendall(os.read(near, 99)))
        # A byte at a time, as on a serial line.
        loop.add_reader(lewis, lambda: os.write(near, lewis.recv(1)))
        try:
            # A pty refuses seven bits and parity.
            yield f"ascii://{os.ttyname(far)}?bits=8&parity=none"
        finally:
            loop.remove_reader(near)
            loop.remove_reader(lewis)
            os.close(near)
            os.close(far)


@pytest.mark.parametrize(("way", "wanted"), [(over_a_socket, 31.5), (over_a_pty, 42.5)])
@in_a_loop
async def test_a_julabo_is_read_written_and_read_back(way, wanted, port, tmp_path):
    async with way(port) as url:
        driver = driver_of(project(tmp_path, {"it": {"url": url, "profile": "julabo"}}, TAGS))
        try:
            await driver.connect()
            assert await driver.write({"setpoint": wanted, "run": True}) == {}
            found = values(await driver.read())
            assert found["shown"] == wanted and 24 <= found["temperature"] <= wanted
            # It ignores a negative setpoint without a word, which only reading back shows.
            refused = await driver.write({"setpoint": -5.0, "run": False})
            assert refused == {"setpoint": f'was sent -5, but the instrument says "{wanted}"'}
        finally:
            await driver.close()
