"""The Modbus server: its listener or serial port, and its connections."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from scanrig.drivers import (
    Client,
    InputError,
    Quality,
    QuietLog,
    RunError,
    ServedDevice,
    TagServer,
    Value,
    cause_of,
)
from scanrig.drivers.modbus.frames import Frame, Framing, NotModbus
from scanrig.drivers.modbus.functions import EXCEPTION, NO_RESPONSE, ModbusRefusal
from scanrig.drivers.modbus.keys import ModbusDevice, parse_url
from scanrig.drivers.modbus.server.unit import ServedUnit

MAX_CLIENTS = 64
"""One more closes the connection that has been idle longest, as a dead client's is."""

_REOPEN_PAUSE = 1.0
# Small, so that a client that sends requests without waiting gives way to the others.
_CHUNK = 512


class ModbusServer(TagServer):
    """Serves each device as one unit.

    Modbus has no quality. A bad value is sent as the tag's first `invalid` code, as an NE43
    failure current or as NaN. If it has none of these, a read of it gets exception 4.
    """

    hesitates = True

    def __init__(self, url: str, devices: Mapping[str, ServedDevice]) -> None:
        self.url = url
        try:
            self._endpoint = parse_url(url)
        except ValueError as error:
            raise InputError(f"{url}: {error}") from None
        self._by_name = {name: ServedUnit(name, device) for name, device in devices.items()}
        self._units = {
            ModbusDevice.of(devices[name].spec).unit_id: unit
            for name, unit in self._by_name.items()
        }
        if len(self._units) < len(devices):
            raise InputError(f"{url}: give each of {', '.join(devices)} its own unit_id")
        if len(devices) == 1 and not self._endpoint.rtu:
            # Many TCP clients address a device that is no gateway as unit 0 or 255.
            self._units |= dict.fromkeys((0, 255), *self._by_name.values())
        self._listener: asyncio.Server | None = None
        self._sessions: dict[asyncio.Task[None], asyncio.WriteTransport] = {}
        """From the longest idle to the last one heard."""
        self._log = QuietLog(url=url)

    async def start(self) -> None:
        endpoint = self._endpoint
        try:
            if endpoint.path:
                reader, port = await self._open_port()
                self._sessions[asyncio.create_task(self._serve_port(reader, port))] = port
                return
            self._listener = await asyncio.start_server(self._accept, endpoint.host, endpoint.port)
        except (OSError, UnicodeError) as error:
            raise RunError(f"cannot serve Modbus on {endpoint}: {cause_of(error)}") from None
        if not endpoint.port:
            self._endpoint = replace(endpoint, port=self._listener.sockets[0].getsockname()[1])
            self.url = f"{endpoint.scheme}://{self._endpoint}"

    async def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        for unit in self._by_name.values():
            unit.tables.publish(values)

    def set_online(self, device: str, online: bool) -> None:
        self._by_name[device].online = online

    async def stop(self) -> None:
        listener, self._listener = self._listener, None
        if listener:
            listener.close()
        sessions = list(self._sessions)
        for session in sessions:
            self._end(session)
        await asyncio.gather(*sessions, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._listener is None:
            writer.transport.abort()
            return
        if len(self._sessions) >= MAX_CLIENTS:
            self._end(next(iter(self._sessions)))
        self._sessions[asyncio.create_task(self._serve_socket(reader, writer))] = writer.transport

    def _end(self, session: asyncio.Task[None]) -> None:
        self._sessions.pop(session).abort()
        session.cancel()

    async def _serve_socket(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        session = asyncio.current_task()
        assert session
        client = Client((writer.get_extra_info("peername") or ["unknown"])[0])
        framing = Framing(rtu=self._endpoint.rtu, server=True, units=self._units)
        for unit in self._by_name.values():
            unit.traffic.connect()
        try:
            while data := await reader.read(_CHUNK):
                self._sessions[session] = self._sessions.pop(session)
                for frame in framing.feed(data):
                    writer.write(await self._answer(frame, framing, client))
                    await writer.drain()
                if len(data) == _CHUNK:
                    await asyncio.sleep(0)
        except OSError:
            pass
        except NotModbus:
            fix = 'for RTU frames over TCP, the device\'s URL begins "modbus+rtu+tcp://"'
            self._refuse_stray("a request", "it is not Modbus TCP", fix)
        finally:
            for unit in self._by_name.values():
                unit.traffic.disconnect()
            self._sessions.pop(session, None)
            writer.close()

    async def _open_port(self) -> tuple[asyncio.StreamReader, asyncio.Transport]:
        reader = asyncio.StreamReader()
        return reader, await self._endpoint.serial_port.open(asyncio.StreamReaderProtocol(reader))

    async def _serve_port(self, reader: asyncio.StreamReader, port: asyncio.Transport) -> None:
        """Answer on the serial line, and open it again if its adapter is unplugged."""
        session, client = asyncio.current_task(), Client(self._endpoint.path)
        assert session
        while True:
            framing = Framing(
                rtu=True, server=True, units=self._units, byte_time=self._endpoint.byte_time
            )
            with suppress(OSError):
                while data := await reader.read(_CHUNK):
                    # A master that has asked again has given up on its earlier requests.
                    for frame in framing.feed(data)[-1:]:
                        reply = await self._answer(frame, framing, client)
                        await asyncio.sleep(self._endpoint.frame_gap)
                        port.write(reply)
            self._log("warning", "serial port lost")
            lost = port
            lost.abort()
            while port is lost:
                await asyncio.sleep(_REOPEN_PAUSE)
                with suppress(OSError):
                    reader, port = await self._open_port()
            self._sessions[session] = port

    def _refuse_stray(self, request: str, reason: str, fix: str) -> None:
        """A request for no device is noted once, with the first, and is no sign of life."""
        for unit in list(self._by_name.values())[:1]:
            unit.traffic.refuse(request, reason, fix)

    async def _answer(self, frame: Frame, framing: Framing, client: Client) -> bytes:
        if frame.pdu[0] & EXCEPTION and self._endpoint.rtu:
            # It is no request, but a two-wire adapter's echo of our own refusal.
            return b""
        try:
            if (unit := self._units.get(frame.unit)) is None:
                self._refuse_stray(
                    f"a request with {ModbusRefusal(NO_RESPONSE)}",
                    f"no device here has unit_id = {frame.unit}",
                    "give the device and the controller the same one",
                )
                raise ModbusRefusal(NO_RESPONSE)
            reply = await unit.answer(frame.pdu, client)
        except ModbusRefusal as refusal:
            reply = bytes((frame.pdu[0] | EXCEPTION, refusal.code))
        return framing.encode(frame.unit, frame.transaction, reply)
