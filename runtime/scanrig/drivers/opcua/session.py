"""One session with a server. Every failure is a `LinkError`."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from scanrig.drivers import LinkError
from scanrig.drivers.opcua import channel
from scanrig.drivers.opcua.addresses import ServerAddress
from scanrig.drivers.opcua.certificates import Credentials
from scanrig.drivers.opcua.failures import ENCRYPT, OpcUaRefusal, link_error
from scanrig.drivers.opcua.variants import content

SESSION_SECONDS = 30.0
"""How long a server keeps the session of a client that died. A PLC has only a few."""
CLOSE_SECONDS = 1.0
MAX_BATCH = 1000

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
)

Item = TypeVar("Item")
Result = TypeVar("Result")


def attribute(node: ua.NodeId, which: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadValueId:
    """One attribute of one node, to read."""
    return ua.ReadValueId(NodeId=node, AttributeId=which)


PING = attribute(ua.NodeId(ua.ObjectIds.Server_ServerStatus_State))


class Session:
    """May be opened and closed any number of times, and never holds more than one session."""

    def __init__(self, endpoint: ServerAddress, credentials: Credentials, timeout: float) -> None:
        self.endpoint = endpoint
        self.timeout = timeout
        self.namespaces: list[str] = []
        """The server's namespace URIs by index. They hold for this session only."""
        self._credentials = credentials
        self._client: Client | None = None
        self._abandoned: Client | None = None
        self._keeper: asyncio.Task[None] | None = None
        self._limits = dict.fromkeys(_LIMITS, MAX_BATCH)
        self._last_request = 0.0
        self._renew_at = 0.0

    async def open(self) -> None:
        """Connect, log in, and learn the server's namespaces and limits."""
        await self.close()
        try:
            await self._close_abandoned()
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
            if not client.uaclient.session.authentication_token.is_null():
                self._abandoned = client
                with suppress(Exception):
                    await self._end(client)
                    self._abandoned = None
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
            batch = list(items[len(results) : len(results) + self._limits[service]])
            try:
                answers = await send(batch)
            except OpcUaRefusal as refusal:
                # Some servers state no limit, or a higher one than they have.
                if refusal.code not in _TOO_MUCH or len(batch) == 1:
                    raise
                self._limits[service] = len(batch) // 2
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

    async def _close_abandoned(self) -> None:
        """End the session that a broken link left behind, or a flapping one would use them all."""
        client = self._abandoned
        if client is None:
            return
        token = client.uaclient.session.authentication_token
        # Where tokens are counted up, ours may be another client's after a reboot.
        counted = isinstance(token.Identifier, int) and token.Identifier < 2**20
        expired = time.monotonic() - self._last_request > client.session_timeout / 1000
        if not counted and not expired:
            greeted = False
            try:
                await channel.greet(client)
                greeted = True
                await client.open_secure_channel()
                client.uaclient.session.restore_authentication_token(token)
                await self._log_in(client)
                await self._end(client)
            except OSError:
                # A server that is still away has not said hello. Keep the session in mind.
                if not greeted:
                    raise
            except Exception:
                pass  # The server has restarted, or has dropped the session itself.
            finally:
                with suppress(Exception):
                    await channel.close_channel(client)
        self._abandoned = None


def _encoding_of(answer: type) -> int:
    return int(getattr(ua.ObjectIds, f"{answer.__name__}_Encoding_DefaultBinary"))
