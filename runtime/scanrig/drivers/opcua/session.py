"""One session with a server. Every failure is a `LinkError`."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from scanrig.drivers import LinkError
from scanrig.drivers.opcua import channel
from scanrig.drivers.opcua.addresses import ServerAddress
from scanrig.drivers.opcua.certificates import Credentials
from scanrig.drivers.opcua.connection import RequestTooLarge
from scanrig.drivers.opcua.failures import ENCRYPT, OpcUaRefusal, link_error
from scanrig.drivers.opcua.variants import content

SESSION_SECONDS = 30.0
"""How long a server keeps the session of a client that died. A PLC has only a few."""
CLOSE_SECONDS = 1.0
MAX_BATCH = 1000
COUNTED_TOKENS = 2**20
"""A session token that is a number below this was counted up, not drawn at random."""
CLOCK_SLACK = 2.0
"""Seconds by which a server's clock may seem to lose, as some move it only once a second."""

_LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "monitor": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
}
_TOO_MUCH = (
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadRequestTooLarge,
    ua.StatusCodes.BadResponseTooLarge,
    ua.StatusCodes.BadEncodingLimitsExceeded,
    ua.StatusCodes.BadTcpMessageTooLarge,
)

Item = TypeVar("Item")
Result = TypeVar("Result")


def attribute(node: ua.NodeId, which: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadValueId:
    """One attribute of one node, to read."""
    return ua.ReadValueId(NodeId=node, AttributeId=which)


PING = attribute(ua.NodeId(ua.ObjectIds.Server_ServerStatus_State))


class _Boot(NamedTuple):
    """When a server says that it started."""

    stated: datetime
    """By its own clock. One without a battery states the same after every boot."""
    reckoned: float
    """By our monotonic clock, from how long it says that it has run."""

    def is_same_as(self, earlier: "_Boot") -> bool:
        return self.stated == earlier.stated and self.reckoned < earlier.reckoned + CLOCK_SLACK


class _Abandoned(NamedTuple):
    """A session that could not be closed, because the link broke."""

    client: Client
    token: ua.NodeId
    expires: float
    boot: _Boot | None


class Session:
    """May be opened and closed any number of times, and ends the sessions that it had before."""

    def __init__(self, endpoint: ServerAddress, credentials: Credentials, timeout: float) -> None:
        self.endpoint = endpoint
        self.timeout = timeout
        self.namespaces: list[str] = []
        """The server's namespace URIs by index. They hold for this session only."""
        self._credentials = credentials
        self._client: Client | None = None
        self._abandoned: list[_Abandoned] = []
        self._boot: _Boot | None = None
        self._keeper: asyncio.Task[None] | None = None
        self._limits = dict.fromkeys(_LIMITS, MAX_BATCH)
        # These outlast the session, since a server may hang up as it refuses a request.
        self._halved: dict[str, int] = {}
        self._last_request = 0.0
        self._renew_at = 0.0

    async def open(self) -> None:
        """Connect, log in, and learn the server's namespaces and limits."""
        await self.close()
        try:
            # First, since they may hold the server's last free place.
            await self._close_abandoned(lambda old: not _is_counted(old.token))
            client = self._client = channel.new_client(self.endpoint, self.timeout)
            client.session_timeout = int(1000 * max(SESSION_SECONDS, 3 * self.timeout))
            await channel.secure(client, self.endpoint, self._credentials, self.timeout)
            await channel.open_channel(client)
            self._plan_renewal(client)
            await self._create(client)
            await self._log_in(client)
            self.namespaces = []
            self._limits = dict.fromkeys(_LIMITS, MAX_BATCH)
            await self.learn()
            if _is_counted(token := client.uaclient.session.authentication_token):
                self._boot = await self._read_boot()
                await self._close_abandoned(lambda old: self._is_still_ours(old, token))
            self._abandoned.clear()
        except Exception as error:
            await self.close()
            raise link_error(error, self.timeout) from None
        self._keeper = asyncio.create_task(self._keep_alive(client.session_timeout / 3000))

    async def close(self) -> None:
        """End the session and free the socket. Never raises."""
        client, self._client = self._client, None
        if self._keeper:
            self._keeper.cancel()
            self._keeper = None
        if client is None:
            return
        try:
            if not (token := client.uaclient.session.authentication_token).is_null():
                expires = self._last_request + client.session_timeout / 1000
                self._abandoned.append(old := _Abandoned(client, token, expires, self._boot))
                with suppress(Exception):
                    await self._end(client)
                    self._abandoned.remove(old)
        finally:
            with suppress(Exception):
                await channel.close_channel(client)

    async def call(
        self, request: Any, answer: type[Result], timeout: float | None = None
    ) -> Result:
        """Send one request. A timeout of 0 waits for ever."""
        client = self._client
        if client is None or client.uaclient.protocol is None:
            raise LinkError("not connected")
        try:
            self._last_request = time.monotonic()
            if self._last_request > self._renew_at:
                self._plan_renewal(client)
                await client.open_secure_channel(renew=True)
            body = await client.uaclient.protocol.send_request(request, timeout)
            response: Any = struct_from_binary(answer, body)
            if response.TypeId.Identifier != _encoding_of(answer):
                raise LinkError("the server answered another request")
            response.ResponseHeader.ServiceResult.check()
        except Exception as error:
            raise link_error(error, self.timeout) from None
        result: Result = response
        return result

    async def read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """The attributes, each with its own status."""

        async def send(batch: list[ua.ReadValueId]) -> list[ua.DataValue]:
            request = ua.ReadRequest()
            request.Parameters.TimestampsToReturn = ua.TimestampsToReturn.Neither
            request.Parameters.NodesToRead = batch
            return list((await self.call(request, ua.ReadResponse)).Results or ())

        return await self.in_batches("read", items, send)

    async def in_batches(
        self,
        service: str,
        items: Sequence[Item],
        send: Callable[[list[Item]], Awaitable[list[Result]]],
    ) -> list[Result]:
        """One result for each item, in requests no larger than the server takes."""
        results: list[Result] = []
        while len(results) < len(items):
            size = min(self._limits[service], self._halved.get(service, MAX_BATCH))
            batch = list(items[len(results) : len(results) + size])
            try:
                answers = await send(batch)
            except (RequestTooLarge, OpcUaRefusal) as refusal:
                # Some servers state no limit, or a higher one than they have.
                if isinstance(refusal, OpcUaRefusal) and refusal.code not in _TOO_MUCH:
                    raise
                if len(batch) == 1:
                    # The number of nodes was not the cause, and must not stay at one for ever.
                    self._halved.pop(service, None)
                    raise
                self._halved[service] = len(batch) // 2
                continue
            if len(answers) != len(batch):
                raise LinkError(f"the server sent {len(answers)} results for {len(batch)} nodes")
            results += answers
        return results

    async def _create(self, client: Client) -> None:
        try:
            await client.create_session()
        except ua.UaError as error:
            if str(error).startswith("No matching endpoints"):
                raise LinkError(f"the server offers no plain session; {ENCRYPT}") from None
            raise

    async def _log_in(self, client: Client) -> None:
        await client.activate_session(
            self._credentials.user, self._credentials.password, client.user_certificate
        )

    async def learn(self) -> None:
        """Read the server's limits and its namespaces, to which it may add at any time."""
        nodes = (ua.ObjectIds.Server_NamespaceArray, *_LIMITS.values())
        uris, *limits = map(content, await self.read([attribute(ua.NodeId(i)) for i in nodes]))
        if not isinstance(uris, list):
            raise LinkError("the server does not list its namespaces")
        if uris[: len(self.namespaces)] != self.namespaces:
            raise LinkError("the server has reordered its namespaces")
        self.namespaces = uris
        for service, limit in zip(_LIMITS, limits, strict=True):
            if isinstance(limit, int) and limit > 0:
                self._limits[service] = min(limit, self._limits[service])

    def _plan_renewal(self, client: Client) -> None:
        self._renew_at = time.monotonic() + client.secure_channel_timeout / 2000

    async def _keep_alive(self, idle: float) -> None:
        """Keep the session of a device that is polled seldom. The next poll finds any failure."""
        while self._client:
            await asyncio.sleep(max(idle, 0.1) / 2)
            if time.monotonic() - self._last_request > idle:
                with suppress(LinkError):
                    await self.read([PING])

    async def _end(self, client: Client) -> None:
        if client.uaclient.protocol is None:
            raise ConnectionError
        request = ua.CloseSessionRequest(DeleteSubscriptions=True)
        await client.uaclient.protocol.send_request(request, min(self.timeout, CLOSE_SECONDS))

    async def _read_boot(self) -> _Boot | None:
        ids = ua.ObjectIds
        nodes = ids.Server_ServerStatus_StartTime, ids.Server_ServerStatus_CurrentTime
        start, now = map(content, await self.read([attribute(ua.NodeId(i)) for i in nodes]))
        if isinstance(start, datetime) and isinstance(now, datetime):
            return _Boot(start, time.monotonic() - (now - start).total_seconds())
        return None

    def _is_still_ours(self, old: _Abandoned, newest: ua.NodeId) -> bool:
        """Whether a counted token cannot have gone to another client, as it may after a reboot."""
        same_boot = bool(self._boot and old.boot and self._boot.is_same_as(old.boot))
        return same_boot and _is_counted(old.token) and old.token.Identifier < newest.Identifier

    async def _close_abandoned(self, is_ours: Callable[[_Abandoned], bool]) -> None:
        """End the sessions that a broken link left behind, or a flapping one would use them all."""
        self._abandoned = [old for old in self._abandoned if time.monotonic() < old.expires]
        for old in list(filter(is_ours, self._abandoned)):
            client, greeted = old.client, False
            try:
                await channel.greet(client)
                greeted = True
                await client.open_secure_channel()
                client.uaclient.session.restore_authentication_token(old.token)
                await self._log_in(client)
                await self._end(client)
            except OSError:
                # A server that is still away has not said hello. Keep the session in mind. But
                # one that has just given us a session may only have no room for a second channel.
                if not greeted and self._client is None:
                    raise
            except Exception:
                pass  # The server has restarted, or has dropped the session itself.
            finally:
                with suppress(Exception):
                    await channel.close_channel(client)
            self._abandoned.remove(old)


def _is_counted(token: ua.NodeId) -> bool:
    return isinstance(token.Identifier, int) and token.Identifier < COUNTED_TOKENS


def _encoding_of(answer: type) -> int:
    return int(getattr(ua.ObjectIds, f"{answer.__name__}_Encoding_DefaultBinary"))
