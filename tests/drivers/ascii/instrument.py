"""A scripted instrument on loopback, and projects that talk to it."""

import asyncio
from contextlib import asynccontextmanager

from scanrig import load
from scanrig.drivers.registry import make_driver
from tests.drivers.bench import PATIENT


def project(folder, devices, tags, **tables):
    path = folder / "bench.toml"
    path.write_text('format = 1\nname = "bench"\ntasks.control.period = 1')
    devices = {name: {"timeout": PATIENT} | keys for name, keys in devices.items()}
    return load(path, [{"devices": devices, "tags": tags} | tables])


def driver_of(loaded, name="it"):
    return make_driver(loaded.spec.devices[name], loaded.spec.tags_on(name), loaded.folder)


def values(sample):
    """Each tag's value, or the reason why it has none."""
    return {k: q.reason if q.level == "bad" else value for k, (value, q) in sample.items()}


class Instrument:
    """Answers each command from `replies`: with bytes, or with a list of bytes to use up."""

    def __init__(self, replies, end):
        self.replies, self.end = replies, end
        self.commands, self.times, self.writers = [], [], []

    def say(self, data):
        self.writers[-1].write(data)

    async def talk(self, reader, writer):
        self.writers.append(writer)
        try:
            while True:
                command = (await reader.readuntil(self.end)).removesuffix(self.end).decode()
                self.commands.append(command)
                self.times.append(asyncio.get_running_loop().time())
                reply = self.replies.get(command, b"")
                if isinstance(reply, list):
                    reply = reply.pop(0) if len(reply) > 1 else reply[0]
                writer.write(reply)
        except (OSError, EOFError):
            writer.close()


@asynccontextmanager
async def instrument(replies, end=b"\r\n"):
    it = Instrument(replies, end)
    server = await asyncio.start_server(it.talk, "127.0.0.1", 0)
    it.url = f"ascii+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield it
    finally:
        server.close()
        for writer in it.writers:
            writer.transport.abort()


@asynccontextmanager
async def talking(folder, replies, tags, **keys):
    """An instrument called "it", and its driver, connected."""
    async with instrument(replies, keys.pop("end", b"\r\n")) as it:
        driver = driver_of(project(folder, {"it": {"url": it.url} | keys}, tags))
        try:
            await driver.connect()
            yield it, driver
        finally:
            await driver.close()
