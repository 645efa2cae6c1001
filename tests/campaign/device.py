"""The campaign's devices. They keep their outputs through every fault, and have no watchdog."""

import asyncio
from time import monotonic

from tests.campaign.journal import OUTPUTS, Write
from tests.peers.faulty_modbus import FaultyDevice, Unit

# A connection that is reset is refused for this many seconds.
_RESET = 0.12


class Witness(Unit):
    """A unit that notes each write that it carries out."""

    def __init__(self, writes):
        super().__init__()
        self.writes = writes
        self.held = dict.fromkeys(OUTPUTS, 0)

    def carry_out(self, pdu, fault):
        reply, request = super().carry_out(pdu, fault), self.requests.pop()
        if request.values and fault in (None, "late"):
            written = dict(zip(OUTPUTS[request.start :], request.values, strict=False))
            self.held = self.held | written
            self.writes.append(Write(monotonic(), written, self.held))
        return reply


class Device(FaultyDevice):
    """A device with one input."""

    def __init__(self, writes, reading):
        super().__init__()
        self.unit = self.units[1] = Witness(writes)
        self.faulty = False
        self.show(reading)

    def show(self, reading):
        self.unit.put("input", 0, ">f", reading)

    async def fail(self, fault, seconds):
        self.faulty = True
        if fault in ("reset", "off"):
            await self.switch_off()
            await asyncio.sleep(_RESET if fault == "reset" else seconds)
            await self.switch_on()
        else:
            self.unit.fault = fault
            await asyncio.sleep(seconds)
            self.unit.fault, self.unit.kept_back = None, []
        self.faulty = False
