"""A Modbus device on loopback that fails on demand. It shares no code with scanrig or pymodbus."""

import asyncio
import multiprocessing
import socket
import struct
from collections import defaultdict, deque
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

TABLE_OF = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
TABLE_OF |= {5: "coil", 6: "holding", 15: "coil", 16: "holding"}


class Request(NamedTuple):
    function: int
    start: int
    count: int
    values: tuple
    time: float


def checksum(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc.to_bytes(2, "little")


@dataclass
class Unit:
    """One unit's memory, and how it misbehaves.

    `fault` is "silence", "short", "garbage", "exception", "busy", "reset", "wrong unit", or
    "late": each reply is kept back until the next request comes.
    """

    fault: str | None = None
    faulty_functions: tuple = tuple(TABLE_OF)
    delay: float = 0.0
    least_gap: float = 0.0
    """It ignores a request that comes sooner than this after its last reply."""
    ignored_counts: set = field(default_factory=set)
    refused: set = field(default_factory=set)
    """Addresses that it answers with exception 2."""
    blocks: tuple = ()
    """The start and count of registers that it gives out only whole."""
    tables: dict = field(default_factory=lambda: defaultdict(lambda: [0] * 4000))
    requests: deque = field(default_factory=lambda: deque(maxlen=10_000))
    kept_back: list = field(default_factory=list)
    replied: float = 0.0

    def put(self, table, start, layout, *numbers):
        data = struct.pack(layout, *numbers)
        words = struct.unpack(f">{len(data) // 2}H", data)
        self.tables[table][start : start + len(words)] = words

    def get(self, start, layout):
        words = self.tables["holding"][start : start + struct.calcsize(layout) // 2]
        return struct.unpack(layout, struct.pack(f">{len(words)}H", *words))[0]

    def asked(self, *functions):
        # A copy, since the device may add to it from another thread.
        return [request for request in list(self.requests) if request.function in functions]

    def carry_out(self, pdu, fault):
        function, start, count = struct.unpack_from(">BHH", pdu)
        values = ()
        if function in (5, 6):
            values, count = (count if function == 6 else count >> 15,), 1
        elif function == 15:
            values = tuple(int.from_bytes(pdu[6:], "little") >> at & 1 for at in range(count))
        elif function == 16:
            values = struct.unpack(f">{count}H", pdu[6:])
        self.requests.append(Request(function, start, count, values, monotonic()))
        if fault not in (None, "late"):
            code = {"exception": 4, "busy": 6}.get(fault)
            short = bytes([function, 2, 0x42, 0x42])
            plausible = bytes([function, 2 * count]) + b"\x42" * 2 * count
            return (
                bytes([function | 0x80, code]) if code else short if fault == "short" else plausible
            )
        if self.refused and not self.refused.isdisjoint(range(start, start + count)):
            return bytes([function | 0x80, 2])
        for first, size in self.blocks:
            if first < start + count and start < first + size and (start, count) != (first, size):
                return bytes([function | 0x80, 2])
        table = self.tables[TABLE_OF[function]]
        if values:
            table[start : start + count] = values
            return pdu[:5]
        cells = table[start : start + count]
        if function > 2:
            return struct.pack(f">BB{count}H", function, 2 * count, *cells)
        data = sum(bit << at for at, bit in enumerate(cells)).to_bytes((count + 7) // 8, "little")
        return bytes([function, len(data)]) + data


class FaultyDevice:
    """Modbus TCP, or with `rtu` a serial gateway. It keeps its port while it is switched off."""

    def __init__(self, rtu=False):
        self.rtu = rtu
        self.units = defaultdict(Unit)
        self.connections = {}
        self.accepted = 0
        self._placeholder = socket.socket()
        self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self._placeholder.bind(("127.0.0.1", 0))
        self.port = self._placeholder.getsockname()[1]
        self.url = f"modbus{'+rtu+tcp' * rtu}://127.0.0.1:{self.port}"

    async def __aenter__(self):
        await self.switch_on()
        return self

    async def __aexit__(self, *_):
        await self.switch_off()
        self._placeholder.close()

    async def switch_on(self):
        self._listener = await asyncio.start_server(
            self._serve, "127.0.0.1", self.port, reuse_port=True
        )

    async def switch_off(self):
        """As in a power cut, the outputs are forgotten."""
        self._listener.close()
        for writer in self.connections.values():
            writer.transport.abort()
        await asyncio.gather(*self.connections)
        for unit in self.units.values():
            unit.tables.pop("holding", None)
            unit.tables.pop("coil", None)

    async def _serve(self, reader, writer):
        self.accepted += 1
        self.connections[asyncio.current_task()] = writer
        with suppress(OSError, asyncio.IncompleteReadError):
            while self._listener.is_serving():
                await self._answer(writer, *await self._receive(reader))
        writer.close()
        del self.connections[asyncio.current_task()]

    async def _receive(self, reader):
        head = await reader.readexactly(7)
        if not self.rtu:
            return head[:2], head[6], await reader.readexactly(head[5] - 1)
        frame = head + await reader.readexactly(head[6] + 2 if head[1] in (15, 16) else 1)
        assert frame[-2:] == checksum(frame[:-2])
        return b"", frame[0], frame[1:-2]

    async def _answer(self, writer, transaction, number, pdu):
        unit = self.units[number]
        fault = unit.fault if pdu[0] in unit.faulty_functions else None
        if monotonic() < unit.replied + unit.least_gap or pdu[4] in unit.ignored_counts:
            fault = "silence"
        body = bytes([number + (fault == "wrong unit")]) + unit.carry_out(pdu, fault)
        frame = body + checksum(body) if self.rtu else transaction + len(body).to_bytes(4) + body
        if unit.delay:
            await asyncio.sleep(unit.delay)
        writer.writelines(unit.kept_back)
        unit.kept_back = [frame] if fault == "late" else []
        if fault == "reset":
            linger = struct.pack("ii", 1, 0)
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            writer.transport.abort()
        elif fault == "garbage":
            writer.write(frame[:3] + bytes(byte ^ 0x55 for byte in frame[3:]))
        elif fault not in ("silence", "late"):
            unit.replied = monotonic()
            writer.write(frame)


@contextmanager
def device_process(rtu=False, unit=1, **behaviour):
    """The URL of a device in a process of its own, whose work a benchmark then does not count."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=_run, args=(theirs, rtu, unit, behaviour))
    process.start()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def _run(pipe, rtu, unit, behaviour):
    async def serve():
        async with FaultyDevice(rtu) as device:
            device.units[unit] = Unit(**behaviour)
            pipe.send(device.url)
            await asyncio.Event().wait()

    asyncio.run(serve())
