"""A server that plays ASCII instruments from their tags' commands and patterns."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from scanrig.drivers import (
    GOOD,
    Client,
    InputError,
    Quality,
    RunError,
    SerialPort,
    ServedDevice,
    TagServer,
    Value,
    bad,
    cause_of,
    from_raw,
    to_raw,
)
from scanrig.drivers.ascii.examples import example_for, example_of, with_text, with_value
from scanrig.drivers.ascii.keys import (
    ENCODING,
    LONGEST_LINE,
    TCP,
    AsciiDevice,
    AsciiTag,
    Socket,
    name_of,
    parse_url,
)
from scanrig.drivers.ascii.wording import PLACE, Wording, parse

SYNC, SYNCED = "\x05", "\x06"
"""A command that only this server knows, and its reply; the device's address follows each. All
before it has then been dealt with, and the stream sent afresh, as a lock-step simulation needs."""
FAILED = "ERR"
"""Begins the failure reply of an instrument that has no `failures` of its own."""

_STREAM_PERIOD = 0.1
_NO_VALUE = "---"
_MOST_CLIENTS = 64
_UNPUBLISHED = 0.0, bad("no value yet")


class _Instrument:
    """One played device: the lines that it answers a command with."""

    def __init__(self, served: ServedDevice) -> None:
        self.served, self.online = served, True
        self.device = AsciiDevice.of(served.spec)
        self.tags = {name: AsciiTag.of(tag) for name, tag in served.tags.items()}
        self.values: dict[str, tuple[Value, Quality]] = {}
        self._wording = wording = Wording(self.device)
        asked: dict[str, list[str]] = {}
        streamed: list[list[str]] = []
        for name, tag in self.tags.items():
            if tag.ask is not None:
                asked.setdefault(wording.command(tag.ask), []).append(name)
            elif tag.input:
                group = next((it for it in streamed if self._fit_one_line([*it, name])), [])
                streamed += [] if group else [group]
                group.append(name)
        self._asked = {ask: (names, self._example(names)) for ask, names in asked.items()}
        self._streamed = [(names, self._example(names)) for names in streamed]
        self._fixed = {
            wording.command(it.send): example_of(wording.pattern(it.reply or "OK")) or "OK"
            for it in (*self.device.on_connect, *filter(None, [self.device.ping]))
        }

    def stream(self) -> list[str]:
        """The lines that it sends unasked."""
        return [self._report(*group) for group in self._streamed]

    def knows(self, command: str) -> bool:
        """Whether a command is one of its own."""
        known = (SYNC + self.device.address, *self._asked, *self._fixed)
        return command in known or self._order(command) is not None

    async def answer(self, command: str, client: Client) -> list[str]:
        """Its reply to a command."""
        self.served.traffic.request()
        await self.served.hesitate()
        if command == SYNC + self.device.address:
            return [*self.stream(), SYNCED + self.device.address]
        if command in self._asked:
            return [self._report(*self._asked[command])]
        if order := self._order(command):
            return await self._obey(*order, client)
        if command not in self._fixed:
            fix = 'check the tags\' "ask" and "send", and the "terminator"'
            self.served.traffic.refuse(f"{command!r:.60}", "no tag has such a command", fix)
        return [self._fixed.get(command) or self._failure("no such command")]

    def _example(self, names: list[str]) -> str:
        return example_for(self._wording, [self.tags[name] for name in names]) or ""

    def _fit_one_line(self, names: list[str]) -> bool:
        line = self._example(names)
        return all(self._wording.match(self.tags[name]).fullmatch(line) for name in names)

    def _report(self, names: list[str], line: str) -> str:
        failed = []
        for name in names:
            tag = self.tags[name]
            if changed := self._with_own_value(name, self._wording.match(tag), line):
                line = changed
            else:
                failed.append(name)
        if len(failed) == len(names):
            reason = self.values.get(failed[0], _UNPUBLISHED)[1].reason
            return self._failure(reason or "out of range", self.tags[failed[0]].failures)
        for name in failed:
            line = with_text(self._wording.match(self.tags[name]), line, _NO_VALUE)
        return line

    def _with_own_value(self, name: str, compiled: Any, line: str) -> str | None:
        tag, (value, quality) = self.tags[name], self.values.get(name, _UNPUBLISHED)
        if quality.level == "bad" or not math.isfinite(value):
            return None
        return with_value(tag, compiled, line, to_raw(tag, value))

    def _failure(self, reason: str, own: Mapping[str, str] = {}) -> str:
        examples = (example_of(self._wording.pattern(it)) for it in (*own, *self.device.failures))
        plain = reason.encode("ascii", "replace").decode()
        return next(filter(None, examples), f"{FAILED} {plain}")

    def _order(self, command: str) -> tuple[str, Value] | None:
        """The output that a command writes, and the raw value."""
        for name in sorted(self.served.writable):
            tag = self.tags[name]
            if isinstance(tag.send, tuple):
                if command in (commands := [*map(self._wording.command, tag.send)]):
                    at = commands.index(command)
                    return name, bool(at) if tag.kind == "bool" else float(at)
            elif place := PLACE.search(template := self._wording.command(tag.send or "")):
                head, tail = template[: place.start()], template[place.end() :]
                text = command.removeprefix(head).removesuffix(tail)
                if head + text + tail == command and (number := parse(tag, text)):
                    return name, number.value
            elif command == template:
                # A heartbeat's command holds no value, yet each one is a beat.
                beat = not self.values.get(name, _UNPUBLISHED)[0]
                return name, beat if tag.kind == "bool" else float(beat)
        return None

    async def _obey(self, name: str, raw: Value, client: Client) -> list[str]:
        tag = self.tags[name]
        try:
            value = from_raw(tag, raw)
            if not self.served.clamps(name, value):
                value = tag.accept(value)
            await self.served.on_write({name: value}, client)
        except (ValueError, InputError) as error:
            if not isinstance(error, InputError):
                reason, fix = f"{name} cannot take such a value", 'check its "range" and scaling'
                self.served.traffic.refuse(f"a write of {raw} to {name}", reason, fix)
            return [] if tag.reply is None else [self._failure(str(error))]
        self.values[name] = value, GOOD
        if tag.reply is None:
            return []
        wanted, line = self._wording.pattern(tag.reply), self._wording.command(tag.example or "")
        line = line if line and wanted.fullmatch(line) else example_of(wanted) or "OK"
        return [(wanted.groups and self._with_own_value(name, wanted, line)) or line]


class AsciiServer(TagServer):
    """Plays the instruments of one line, on a TCP port or a serial one."""

    hesitates = True

    def __init__(self, url: str, devices: Mapping[str, ServedDevice]) -> None:
        self.url = url
        self._instruments = {name: _Instrument(served) for name, served in devices.items()}
        self._device = next(iter(self._instruments.values())).device
        self._listener: asyncio.Server | None = None
        self._talks: dict[asyncio.Task[None], asyncio.WriteTransport] = {}

    async def start(self) -> None:
        endpoint = parse_url(self.url)
        try:
            if isinstance(endpoint, SerialPort):
                reader = asyncio.StreamReader(LONGEST_LINE)
                transport = await endpoint.open(asyncio.StreamReaderProtocol(reader))
                self._begin(reader, transport, Client(endpoint.path))
            else:
                self._listener = await asyncio.start_server(
                    self._accept, *endpoint, limit=LONGEST_LINE
                )
                port = self._listener.sockets[0].getsockname()[1]
                self.url = f"{TCP}://{name_of(Socket(endpoint.host, port))}"
        except OSError as error:
            raise RunError(f"cannot serve on {name_of(endpoint)}: {cause_of(error)}") from None

    async def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        for instrument in self._instruments.values():
            instrument.values |= {name: values[name] for name in instrument.tags if name in values}

    def set_online(self, device: str, online: bool) -> None:
        self._instruments[device].online = online

    async def stop(self) -> None:
        if self._listener:
            self._listener.close()
        for task, transport in self._talks.items():
            transport.abort()
            task.cancel()
        await asyncio.gather(*self._talks, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._talks) >= _MOST_CLIENTS:
            next(iter(self._talks.values())).abort()
        client = Client((writer.get_extra_info("peername") or ("",))[0])
        # The writer closes its transport when it is collected, so the task keeps it.
        self._begin(reader, writer.transport, client).add_done_callback(lambda _: writer.close())

    def _begin(
        self, reader: asyncio.StreamReader, transport: asyncio.WriteTransport, client: Client
    ) -> "asyncio.Task[None]":
        task = asyncio.create_task(self._talk(reader, transport, client))
        self._talks[task] = transport
        task.add_done_callback(self._talks.pop)
        return task

    async def _talk(
        self, reader: asyncio.StreamReader, transport: asyncio.WriteTransport, client: Client
    ) -> None:
        end, instruments = self._device.terminator, self._instruments.values()
        streams = any(it.stream() for it in instruments)
        # A client cannot trust the first line of a stream.
        self._say(transport, [""] * streams)
        streaming = asyncio.create_task(self._stream(transport)) if streams else None
        for instrument in instruments:
            instrument.served.traffic.connect()
        try:
            with suppress(OSError, EOFError):
                while True:
                    try:
                        data = await reader.readuntil(end.encode(ENCODING))
                    except asyncio.LimitOverrunError as error:
                        await reader.readexactly(error.consumed)
                        continue
                    command = data.decode(ENCODING).removesuffix(end).strip("\r\n")
                    meant = [it for it in instruments if len(instruments) == 1 or it.knows(command)]
                    if meant and not meant[0].online:
                        if self._listener:
                            return
                        continue
                    if self._device.echo:
                        transport.write(data)
                    if meant and command:
                        self._say(transport, await meant[0].answer(command, client))
                    elif command:
                        traffic = next(iter(instruments)).served.traffic
                        traffic.refuse(f"{command!r:.60}", "no instrument here has such a command")
                    await asyncio.sleep(0)
        finally:
            for instrument in instruments:
                instrument.served.traffic.disconnect()
            if streaming:
                streaming.cancel()

    async def _stream(self, transport: asyncio.WriteTransport) -> None:
        while True:
            for instrument in self._instruments.values():
                if instrument.online and instrument.stream():
                    await instrument.served.hesitate()
                    self._say(transport, instrument.stream())
                    if self._listener and not instrument.served.writable:
                        # A client that only listens has no sign of life but its open connection.
                        instrument.served.traffic.request()
            await asyncio.sleep(min(_STREAM_PERIOD, self._device.timeout / 4))

    def _say(self, transport: asyncio.WriteTransport, lines: list[str]) -> None:
        end = self._device.reply_terminator or self._device.terminator
        # A client that does not read must not fill the memory.
        if lines and transport.get_write_buffer_size() < 64 * LONGEST_LINE:
            transport.write("".join(line + end for line in lines).encode(ENCODING, "replace"))
