"""The function and exception codes of the protocol, and how bits are packed."""

import numpy as np

from scanrig.drivers.modbus.addresses import COIL, DISCRETE, HOLDING, INPUT

READS = {COIL: 1, DISCRETE: 2, HOLDING: 3, INPUT: 4}
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS = 5, 6, 15, 16
EXCEPTION = 0x80
"""Set in the function code of a reply that is a refusal."""
COIL_ON, COIL_OFF = b"\xff\0", b"\0\0"

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
ACKNOWLEDGE, BUSY, NO_PATH, NO_RESPONSE = 5, 6, 10, 11
_MEANINGS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    ACKNOWLEDGE: "still working on it",
    BUSY: "device busy",
    NO_PATH: "the gateway has no path to the unit",
    NO_RESPONSE: "the unit does not answer its gateway",
}


class ModbusRefusal(Exception):
    """A request is answered with an exception code."""

    def __init__(self, code: int, reason: str = "", fix: str = "") -> None:
        """A server may add its `reason` and the user's `fix`, which do not go on the wire."""
        super().__init__(f"exception {code} ({_MEANINGS.get(code, 'not a standard code')})")
        self.code, self.reason, self.fix = code, reason, fix


def pack_bits(cells: bytes | bytearray) -> bytes:
    """One byte for each bit, to eight bits in each byte."""
    return np.packbits(np.frombuffer(cells, np.uint8), bitorder="little").tobytes()


def unpack_bits(data: bytes, count: int) -> bytes:
    """Eight bits in each byte, to one byte for each bit."""
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count, bitorder="little").tobytes()
