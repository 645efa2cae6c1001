"""One instrument's side of the talk on a line: polls, writes, read-backs and its stream."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from time import monotonic
from typing import Any, Literal

from scanrig.drivers import UNCONFIRMED, LinkError, Quality, Value, bad
from scanrig.drivers.ascii.keys import ENCODING, AsciiDevice, AsciiTag, Command, parse_url
from scanrig.drivers.ascii.line import Answer, AsciiLine, Fits, line_to
from scanrig.drivers.ascii.wording import ADDRESS, Wording, agrees, number_in, quoted

# Timeouts of silence that bring a device back in step. With more than one, a device that is always
# too slow times out again, and cannot be read one reply behind.
_RESYNC = 1.25
_SETTLE_MARGIN, _LEAST_SETTLE = 1.5, 0.01
# The share of its slowest reply that is still remembered after each further one.
_DELAY_KEPT = 0.9
# A line that has not fallen silent after this many timeouts never will.
_PATIENCE = 4
_GLANCE = 0.001


class AsciiClient:
    """Reads and writes one instrument. line.py says how replies are kept to their commands."""

    def __init__(
        self,
        device: AsciiDevice,
        tags: Mapping[str, AsciiTag],
        note: Callable[[Literal["sent", "received"], bytes], None],
    ) -> None:
        self.device, self.tags, self._note = device, tags, note
        self.line: AsciiLine | None = None
        self.strayed: dict[str, str] = {}
        self._wording = Wording(device)
        self._streamed = {k: it for k, it in tags.items() if it.input and it.ask is None}
        self._signed = is_signed(device, tags)
        self._heard: dict[str, tuple[str, float]] = {}
        """Each streamed tag's newest line, and when it came."""
        self._held: dict[str, Value] = {}
        """What each output that can be read back was last found to have taken."""
        self._failed_at: dict[str, float] = {}
        """When each output's write last went unanswered."""
        self._greeted = 0
        self._asking = False
        self._delay = 0.0
        self._next_command = self._joined = -math.inf

    async def connect(self) -> None:
        """Join the line, and send the commands of `on_connect`."""
        self.line = line = line_to(parse_url(self.device.url), self.device)
        self._heard, self._held, self._greeted = {}, {}, 0
        async with line.turn:
            line.speaker = self
            line.users.add(self)
            if not line.is_open:
                await line.open(self.device.timeout)
            await self._greet(line)

    def close(self) -> None:
        """Leave the line. It is kept, since it remembers which replies are owed."""
        if self.line:
            self.line.leave(self)

    async def read(self) -> dict[str, tuple[Value, Quality]]:
        """Every input. Outputs that are read back at another value go into `strayed`."""
        asks: dict[str, dict[str, AsciiTag]] = {}
        for name, tag in self.tags.items():
            if tag.ask is not None and (tag.input or name in self._held):
                asks.setdefault(self._wording.command(tag.ask), {})[name] = tag
        async with self._turn() as line:
            if self.device.ping and (self._streamed or not asks):
                await self._perform(line, self.device.ping)
            replies = await self._poll(line, asks) if asks else {}
            if not (asks or self.device.ping):
                # All that can be known is whether the connection has ended.
                await line.news(monotonic() + _GLANCE)
                await line.news(0)
        sample, self.strayed = await self._stream(line), {}
        for name, reply in replies.items():
            tag = self.tags[name]
            if tag.input:
                sample[name] = self._wording.value(tag, reply)
            elif why := self._differs(tag, self._wording.match(tag), self._held[name], reply):
                self.strayed[name] = why
                del self._held[name]
        return sample

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        """Write outputs, and give the reason for each that is not confirmed."""
        async with self._turn() as line:
            reasons = {}
            # A command that is never answered must not keep the others from their safe values.
            for name in sorted(values, key=lambda name: self._failed_at.get(name, -math.inf)):
                try:
                    reasons[name] = await self._write(line, name, values[name])
                except LinkError:
                    if line.is_open:
                        self._failed_at[name] = monotonic()
                    raise
            if self.device.ping and UNCONFIRMED in reasons.values():
                await self._perform(line, self.device.ping)
        return {name: why for name, why in reasons.items() if why}

    def overhear(self, line: str) -> bool:
        """Take a line if it is one that the device streams."""
        failed, taken = bool(self._streamed and self._wording.failure(line)), False
        # A failure does not say what it is about, so a command that awaits a reply gets it.
        if failed and self._asking:
            return False
        for name, tag in self._streamed.items():
            if self._wording.concerns(tag, line):
                self._heard[name] = line, monotonic()
                taken = True
        return taken

    def received(self, data: bytes) -> None:
        """Show bytes to `scanrig probe`."""
        self._note("received", data)

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[AsciiLine]:
        if not (line := self.line) or self not in line.users:
            raise LinkError("not connected")
        async with line.turn:
            line.speaker = self
            # A connection that ended over a neighbour's command is no failure of this device.
            if not line.is_open and line.lost_by is not self:
                line.lost_by = self
                await line.open(self.device.timeout)
            await self._greet(line)
            try:
                yield line
            finally:
                self._asking = False

    async def _greet(self, line: AsciiLine) -> None:
        if self._greeted != line.openings:
            self._next_command = max(self._next_command, line.opened + self.device.connect_pause)
            for command in self.device.on_connect:
                await self._perform(line, command, needs_reply=command.reply is not None)
            self._greeted, self._joined = line.openings, monotonic()

    async def _perform(self, line: AsciiLine, command: Command, needs_reply: bool = True) -> None:
        self._asking = False
        text, wanted = self._wording.command(command.send), command.reply or ".+"
        if not needs_reply:
            await self._send(line, text)
            await line.answer(bool, line.sent_at + self.device.timeout)
            return
        answer = await self._exchange(line, text, self._wording.pattern(wanted).fullmatch)
        if not answer.fits:
            raise LinkError(f"{quoted(text)} was answered with {quoted(answer.line)}")

    async def _poll(
        self, line: AsciiLine, asks: Mapping[str, Mapping[str, AsciiTag]]
    ) -> dict[str, str]:
        """Each tag's reply, from a round of commands after which the line stayed silent."""

        def concerning(*groups: Mapping[str, AsciiTag]) -> Fits:
            tags = [tag for group in groups for tag in group.values()]
            return lambda text: any(self._wording.concerns(tag, text) for tag in tags)

        self._asking = True
        for _ in range(2):
            replies: dict[str, str] = {}
            for command, tags in asks.items():
                answer = await self._exchange(line, command, concerning(tags))
                replies |= dict.fromkeys(tags, answer.line)
            limit = _PATIENCE * self.device.timeout
            if not (extra := await line.surplus(concerning(*asks.values()), self._settle, limit)):
                return replies
        line.owing.add(self.device.address)
        raise LinkError(f"more replies than commands, such as {quoted(extra or '')}")

    async def _stream(self, line: AsciiLine) -> dict[str, tuple[Value, Quality]]:
        timeout, heard = self.device.timeout, self._heard
        if not self._streamed:
            return {}
        # The first line may have been joined halfway, so it takes two to be sure of one.
        while len(heard) < len(self._streamed) and await line.news(self._joined + 2 * timeout):
            pass
        await line.news(0)
        fresh = {name: text for name, (text, at) in heard.items() if monotonic() - at <= timeout}
        missing = f"no line that fits has come for {timeout:g} s"
        if not fresh and monotonic() - line.last_byte > timeout:
            raise LinkError(f"nothing has come for {timeout:g} s")
        return {
            name: self._wording.value(tag, fresh[name])
            if name in fresh
            else (tag.first_value(), bad(missing))
            for name, tag in self._streamed.items()
        }

    async def _write(self, line: AsciiLine, name: str, value: Value) -> str:
        tag, wording = self.tags[name], self._wording
        command, sent, clamped = wording.order(tag, value)
        self._held.pop(name, None)
        self._asking = True
        if not command:
            return ""
        if tag.reply is None:
            refusal = await self._tell(line, command)
        else:
            wanted = wording.pattern(tag.reply)
            answer = await self._exchange(line, command, self._fitting(wanted), repeat=False)
            self._next_command = monotonic() + self.device.write_gap
            refusal = self._differs(tag, wanted, sent, answer.line)
        if refusal or tag.ask is None:
            return refusal or clamped or (UNCONFIRMED if tag.reply is None else "")
        ask = wording.command(tag.ask)
        answer = await self._exchange(line, ask, lambda text: wording.concerns(tag, text))
        if not (refusal := self._differs(tag, wording.match(tag), sent, answer.line)):
            self._held[name] = sent
        return refusal or clamped

    async def _tell(self, line: AsciiLine, command: str) -> str:
        """Send a command that gets no reply, unless it is refused. Gives the refusal."""
        await self._send(line, command)
        while line.echo:
            if not await line.news(line.sent_at + self.device.timeout):
                raise self._silence(line, command)
        self._next_command = line.sent_at + self.device.write_gap
        # The wait also lets the bytes leave, before a stop closes the port.
        until = max(self._next_command, line.sent_at + self._settle)
        answer = await line.answer(lambda text: bool(self._wording.failure(text)), until)
        return self._wording.failure(answer.line) if answer else ""

    def _differs(self, tag: AsciiTag, wanted: Any, sent: Value, reply: str) -> str:
        """Why a reply does not confirm a value, or ""."""
        if failure := self._wording.failure(reply, tag.failures):
            return failure
        if not wanted.fullmatch(reply):
            return f"unexpected reply {quoted(reply)}"
        if wanted.groups and not (
            (held := number_in(tag, wanted, reply)) and agrees(tag, sent, held)
        ):
            return f"was sent {float(sent):g}, but the instrument says {quoted(reply)}"
        return ""

    def _fitting(self, wanted: Any) -> Fits:
        return lambda text: bool(wanted.fullmatch(text) or self._wording.failure(text))

    async def _exchange(
        self, line: AsciiLine, command: str, fits: Fits, repeat: bool = True
    ) -> Answer:
        """A command's reply, or `LinkError`. With `repeat`, it does no harm to send it twice."""
        address, timeout = self.device.address, self.device.timeout
        in_step = address not in line.owing if self._signed else not line.owing
        await self._send(line, command)
        # Owed from here on, also if this task is cancelled.
        line.owing.add(address)
        answer = await line.answer(fits, line.sent_at + timeout)
        if answer is None:
            raise self._silence(line, command)
        if not answer.fits:
            return answer
        self._delay = max(monotonic() - line.sent_at, _DELAY_KEPT * self._delay)
        if in_step:
            line.owing.discard(address)
            return answer
        silence = _RESYNC * timeout if self.device.resync is None else self.device.resync
        later = await line.surplus(fits, silence, _PATIENCE * timeout)
        line.owing = line.owing - {address} if self._signed else set()
        if repeat:
            return await self._exchange(line, command, fits)
        return Answer(later, True) if later else answer

    async def _send(self, line: AsciiLine, command: str) -> None:
        gap = self.device.request_gap
        earliest = max(self._next_command, max(line.last_byte, line.sent_at) + gap if gap else 0)
        if earliest > monotonic():
            await asyncio.sleep(earliest - monotonic())
        # The end of a line that is under way would otherwise run into the reply.
        until = monotonic() + min(self._settle, self.device.timeout)
        while line.is_amid_a_line and await line.news(until):
            pass
        data = (command + self.device.terminator).encode(ENCODING)
        self._note("sent", data)
        line.send(data, echo=command if self.device.echo else "")

    def _silence(self, line: AsciiLine, command: str) -> LinkError:
        reason = f"no {'echo of' if line.echo else 'answer to'} {quoted(command)}"
        reason += f" within {self.device.timeout:g} s"
        if fragment := line.fragment():
            reason += f", only {quoted(fragment)}; check the terminator, baud and parity"
        return LinkError(reason)

    @property
    def _settle(self) -> float:
        if self.device.settle is not None:
            return self.device.settle
        return min(_SETTLE_MARGIN * self._delay + _LEAST_SETTLE, self.device.timeout)


def is_signed(device: AsciiDevice, tags: Mapping[str, AsciiTag]) -> bool:
    """Whether every reply with a value in it names the device's address."""
    patterns = [tag.match or "" for tag in tags.values() if tag.input or tag.ask is not None]
    patterns += [tag.reply for tag in tags.values() if tag.reply is not None]
    return bool(device.address) and all(ADDRESS in it for it in patterns)
