"""How one served unit answers a request."""

import struct

from scanrig.drivers import GOOD, Client, InputError, NotPermitted, QuietLog, RunError, ServedDevice
from scanrig.drivers.modbus import functions as fc
from scanrig.drivers.modbus.addresses import (
    BIT_TABLES,
    COIL,
    HOLDING,
    MAX_READ_BITS,
    MAX_READ_REGISTERS,
    MAX_WRITE_BITS,
    MAX_WRITE_REGISTERS,
)
from scanrig.drivers.modbus.server.tables import Tables

_READ_TABLES = {function: table for table, function in fc.READS.items()}
_WRITES = (fc.WRITE_COIL, fc.WRITE_REGISTER, fc.WRITE_COILS, fc.WRITE_REGISTERS)
_TWO_WORDS = struct.Struct(">HH")


class ServedUnit:
    """Functions 1 to 6, 15 and 16. A write is taken whole or not at all."""

    def __init__(self, name: str, device: ServedDevice) -> None:
        self.online = True
        self.tables = Tables(device.tags, device.writable)
        self._device = device
        self._log = QuietLog(device=name)

    async def answer(self, request: bytes, client: Client) -> bytes:
        """The reply's PDU, or raise `Refusal`."""
        function = request[0]
        if not self.online:
            raise fc.ModbusRefusal(fc.NO_RESPONSE)
        if function in _READ_TABLES:
            return self._read(request)
        if function not in _WRITES:
            raise fc.ModbusRefusal(fc.ILLEGAL_FUNCTION)
        write = _parse_write(request)
        try:
            values = self.tables.interpret(*write)
        except fc.ModbusRefusal as refusal:
            if self._device.on_refusal:
                bad_value = refusal.code == fc.ILLEGAL_VALUE
                why = "not finite, or outside its range" if bad_value else "no whole writable tag"
                self._device.on_refusal(*self.tables.describe(*write), why, client)
            raise
        try:
            await self._device.on_write(dict(values), client)
        except (InputError, RunError) as refusal:
            self._log("warning", "write refused", client=client.address, reason=str(refusal))
            raise fc.ModbusRefusal(_exception_for(refusal)) from None
        except Exception:
            self._log("error", "write not carried out", client=client.address, exc_info=True)
            raise fc.ModbusRefusal(fc.DEVICE_FAILURE) from None
        if not self._device.takes_orders:
            self.tables.publish({name: (value, GOOD) for name, value in values.items()})
        return request[:5]

    def _read(self, request: bytes) -> bytes:
        if len(request) != 5:
            raise fc.ModbusRefusal(fc.ILLEGAL_VALUE)
        table, (start, count) = _READ_TABLES[request[0]], _TWO_WORDS.unpack_from(request, 1)
        bits = table in BIT_TABLES
        if not 1 <= count <= (MAX_READ_BITS if bits else MAX_READ_REGISTERS):
            raise fc.ModbusRefusal(fc.ILLEGAL_VALUE)
        cells = self.tables.read(table, start, count)
        data = fc.pack_bits(cells) if bits else cells
        return bytes((request[0], len(data))) + data


def _exception_for(refusal: InputError | RunError) -> int:
    if isinstance(refusal, NotPermitted):
        return fc.ILLEGAL_FUNCTION
    return fc.ILLEGAL_VALUE if isinstance(refusal, InputError) else fc.DEVICE_FAILURE


def _parse_write(request: bytes) -> tuple[str, int, bytes]:
    """The table, the first address and the new bytes."""
    if len(request) >= 5:
        function, (start, count) = request[0], _TWO_WORDS.unpack_from(request, 1)
        word, data = request[3:], request[6:]
        if function == fc.WRITE_COIL and word in (fc.COIL_ON, fc.COIL_OFF):
            return COIL, start, bytes([word == fc.COIL_ON])
        if function == fc.WRITE_REGISTER and len(word) == 2:
            return HOLDING, start, word
        if data and request[5] == len(data):
            size = len(data)
            if function == fc.WRITE_COILS and count <= MAX_WRITE_BITS and size == (count + 7) // 8:
                return COIL, start, fc.unpack_bits(data, count)
            if function == fc.WRITE_REGISTERS and size == 2 * count <= 2 * MAX_WRITE_REGISTERS:
                return HOLDING, start, data
    raise fc.ModbusRefusal(fc.ILLEGAL_VALUE)
