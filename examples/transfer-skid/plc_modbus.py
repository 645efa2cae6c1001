"""The Modbus TCP that a real PLC has in its firmware, for plc.py. It stays on loopback."""

import socket
import struct
import threading
from contextlib import suppress

HOST = "127.0.0.1"
HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT = 1, 2, 3, 4
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS = 5, 6, 15, 16
REFUSED, ILLEGAL_FUNCTION, ILLEGAL_ADDRESS = 0x80, 1, 2


class Memory:
    """Coils and holding registers, served to any client. Hold `lock` for the whole of a scan."""

    def __init__(self, port: int) -> None:
        self.coils, self.registers, self.lock = [0] * 16, [0] * 128, threading.Lock()
        try:
            listener = socket.create_server((HOST, port))
        except OSError as error:
            raise SystemExit(f"cannot serve at port {port}: {error.strerror}") from None
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def _accept(self, listener: socket.socket) -> None:
        while True:
            threading.Thread(target=self._serve, args=[listener.accept()[0]], daemon=True).start()

    def _serve(self, link: socket.socket) -> None:
        with link, suppress(OSError, struct.error):
            while True:
                transaction, unit, request = _receive(link)
                with self.lock:
                    reply = self._answer(request)
                _send(link, transaction, unit, reply)

    def _answer(self, request: bytes) -> bytes:
        function, first, count = struct.unpack_from(">BHH", request)
        if function in (READ_COILS, WRITE_COIL, WRITE_COILS):
            table, pack, unpack = self.coils, _pack_bits, _unpack_bits
        elif function in (READ_HOLDING, WRITE_REGISTER, WRITE_REGISTERS):
            table, pack, unpack = self.registers, _pack_words, _unpack_words
        else:
            return bytes([function | REFUSED, ILLEGAL_FUNCTION])
        data = request[6:]
        if function in (WRITE_COIL, WRITE_REGISTER):
            data, count = request[3:5], 1
        if first + count > len(table):
            return bytes([function | REFUSED, ILLEGAL_ADDRESS])
        if function in (READ_COILS, READ_HOLDING):
            return bytes([function]) + pack(table[first : first + count])
        table[first : first + count] = unpack(data, count)
        return request[:5]


class RemoteRack:
    """Four cards of eight channels. A failed request raises `OSError`, and the next reconnects."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._link: socket.socket | None = None

    def read_digital(self) -> list[int]:
        """The digital input card."""
        return _unpack_bits(self._ask(READ_DISCRETE)[2:], 8)

    def read_analog(self) -> list[int]:
        """The analog input card."""
        return _unpack_words(self._ask(READ_INPUT)[2:], 8)

    def write(self, digital: list[int], analog: list[int]) -> None:
        """Set the two output cards."""
        self._ask(WRITE_COILS, _pack_bits(digital))
        self._ask(WRITE_REGISTERS, _pack_words(analog))

    def _ask(self, function: int, data: bytes = b"") -> bytes:
        link, self._link = self._link or socket.create_connection((HOST, self._port), 2.0), None
        try:
            _send(link, 0, 1, struct.pack(">BHH", function, 0, 8) + data)
            reply = _receive(link)[2]
            if reply[0] != function:
                raise ConnectionError(f"the rack answered with exception {reply[1]}")
        except OSError:
            link.close()
            raise
        self._link = link
        return reply


def _send(link: socket.socket, transaction: int, unit: int, message: bytes) -> None:
    link.sendall(HEADER.pack(transaction, 0, len(message) + 1, unit) + message)


def _receive(link: socket.socket) -> tuple[int, int, bytes]:
    transaction, _, length, unit = HEADER.unpack(_read(link, HEADER.size))
    return transaction, unit, _read(link, length - 1)


def _read(link: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := link.recv(size - len(data))):
            raise ConnectionError("the other side hung up")
        data += more
    return data


def _pack_bits(bits: list[int]) -> bytes:
    size = (len(bits) + 7) // 8
    return bytes([size]) + sum(bit << at for at, bit in enumerate(bits)).to_bytes(size, "little")


def _unpack_bits(data: bytes, count: int) -> list[int]:
    return [int.from_bytes(data, "little") >> at & 1 for at in range(count)]


def _pack_words(words: list[int]) -> bytes:
    return struct.pack(f">B{len(words)}H", 2 * len(words), *words)


def _unpack_words(data: bytes, count: int) -> list[int]:
    return list(struct.unpack_from(f">{count}H", data))
