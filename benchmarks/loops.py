"""Project files of many PID loops, and a Modbus device for them."""

import asyncio
import multiprocessing
import random
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from multiprocessing.connection import Connection
from pathlib import Path

from tests.peers.faulty_modbus import FaultyDevice

# A Modbus table has room for 2,000 floats on the test device, so larger projects use several.
PER_DEVICE = 2000


def write_loops(
    folder: Path, loops: int, period: float, url: str = "modbus://127.0.0.1", more: str = ""
) -> Path:
    """Each loop has an input, a setpoint, a `pid` block and an output. `more` is appended."""
    lines = ["format = 1", 'name = "loops"', "[tasks.control]", f"period = {period}"]
    for unit in range(1, -(-loops // PER_DEVICE) + 1):
        lines += [f"[devices.io{unit}]", f'url = "{url}"', f"unit_id = {unit}"]
    lines.append("[tags]")
    for at in range(loops):
        device, address = f'"io{at // PER_DEVICE + 1}"', 2 * (at % PER_DEVICE)
        wire = 'type = "float32", range = [0, 100]'
        lines += [
            f'pv{at} = {{ input = {device}, register = "input:{address}", {wire} }}',
            f'out{at} = {{ output = {device}, register = "holding:{address}", {wire}, safe = 0 }}',
            f"sp{at} = {{ initial = 50.0, range = [0, 100], writable = true }}",
        ]
    for at in range(loops):
        lines += [
            f"[blocks.loop{at}]",
            'type = "pid"',
            f'inputs = {{ pv = "pv{at}", sp = "sp{at}" }}',
            f'outputs = {{ out = "out{at}" }}',
            "params = { kp = 2.0, ti = 100, td = 0.01, bias = 50 }",
        ]
    path = folder / f"loops-{loops}.toml"
    path.write_text("\n".join([*lines, more]), "utf-8")
    return path


@contextmanager
def noisy_device(inputs: int, units: int = 1) -> Iterator[str]:
    """The URL of a device in its own process. Each unit's inputs lie near 50, and keep changing."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=_run, args=(theirs, inputs, units))
    process.start()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def _run(pipe: Connection, inputs: int, units: int) -> None:
    asyncio.run(_serve(pipe, inputs, units))


async def _serve(pipe: Connection, inputs: int, units: int) -> None:
    async with FaultyDevice() as device:
        served, tables = [device.units[number + 1] for number in range(units)], []
        # A real device takes none of the gateway's time, so this one does the least that it can.
        for unit in served:
            unit.requests = deque(maxlen=0)
        for _ in range(7):
            unit.put("input", 0, f">{inputs}f", *(random.gauss(50, 1) for _ in range(inputs)))
            tables.append(unit.tables.pop("input"))
        pipe.send(device.url)
        for table in cycle(tables):
            for unit in served:
                unit.tables["input"] = table
            await asyncio.sleep(0.1)
