"""1,000 Modbus tags read and decoded, against a bare pymodbus loop with the same requests."""

import asyncio
from pathlib import Path
from time import monotonic, perf_counter, process_time

import structlog
from pymodbus.client import AsyncModbusTcpClient

from benchmarks.report import compare, interleave
from scanrig.core.values import GOOD
from scanrig.drivers.links import Links
from tests.drivers.bench import project_of, sensor
from tests.peers.faulty_modbus import device_process

TAGS = 1000
POLLS = 300
# 62 floats fill a request.
REQUESTS = [(start, min(124, 2 * TAGS - start)) for start in range(0, 2 * TAGS, 124)]


async def timed(poll) -> dict[str, float]:
    assert len(await poll()) >= TAGS
    wall, cpu = perf_counter(), process_time()
    for _ in range(POLLS):
        await poll()
    wall, cpu = perf_counter() - wall, process_time() - cpu
    return {"wall": 1e3 * wall / POLLS, "cpu": 1e3 * cpu / POLLS}


async def ours(url: str, **keys: object) -> dict[str, float]:
    """All the way to the readings that the scan takes, with quality and time."""
    tags = {f"t{at}": sensor(f"input:{2 * at}", **keys) for at in range(TAGS)}
    links = Links(project_of({"skid": {"url": url, "timeout": 10}}, tags), Path(), monotonic)
    assert all(reading.quality is GOOD for reading in await links.read(0))
    figures = await timed(lambda: links.read(0))
    await links.stop(None)
    return figures


async def bare(url: str) -> dict[str, float]:
    client = AsyncModbusTcpClient("127.0.0.1", port=int(url.rpartition(":")[2]))
    await client.connect()

    async def poll() -> list[float]:
        values = []
        for start, count in REQUESTS:
            reply = await client.read_input_registers(start, count=count)
            values += client.convert_from_registers(reply.registers, client.DATATYPE.FLOAT32)
        return values

    figures = await timed(poll)
    client.close()
    return figures


def main() -> None:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with device_process() as url:
        peer, plain, scaled = interleave(
            lambda: asyncio.run(bare(url)),
            lambda: asyncio.run(ours(url)),
            lambda: asyncio.run(ours(url, scale=0.1, invalid=[-999])),
        )
    for name, figures in (("floats", plain), ("scaled, with a sentinel", scaled)):
        compare(f"1,000 Modbus tags, {name}", figures["wall"], peer["wall"], "ms", 1.3)
        compare("  the client's CPU time alone", figures["cpu"], peer["cpu"], "ms", 1.3)


if __name__ == "__main__":
    main()
