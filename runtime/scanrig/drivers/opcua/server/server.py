"""Serve tags over OPC UA."""

import asyncio
import gc
import socket
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

from asyncua import Server, ua
from asyncua.common.connection import TransportLimits

from scanrig.drivers import InputError, Quality, RunError, ServedDevice, TagServer, Value
from scanrig.drivers.opcua.addresses import parse_url
from scanrig.drivers.opcua.certificates import ensure_identity
from scanrig.drivers.opcua.failures import cause_of
from scanrig.drivers.opcua.server.nodes import NodeTree, addresses_of
from scanrig.drivers.opcua.server.sessions import Core, Security
from scanrig.drivers.opcua.server.variables import Variables

MAX_MESSAGE_BYTES = 4 * 2**20

_ENCRYPTED = [
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
]
_PLAIN = [ua.SecurityPolicyType.NoSecurity]


class _Limits(TransportLimits):  # type: ignore[misc]
    """The sizes of one connection. asyncua would state each buffer's size for the other."""

    def create_acknowledge_and_set_limits(self, hello: ua.Hello) -> ua.Acknowledge:
        stated = super().create_acknowledge_and_set_limits(hello)
        stated.ReceiveBufferSize, stated.SendBufferSize = self.max_recv_buffer, self.max_send_buffer
        return stated


class OpcUaServer(TagServer):
    """Each tag is a variable. It is bad until it is first published or written."""

    hesitates = True

    def __init__(
        self, url: str, devices: Mapping[str, ServedDevice], *, security: Security | None = None
    ) -> None:
        """Raises `InputError` if the URL or a tag's node is malformed."""
        try:
            self._endpoint = parse_url(url)
        except ValueError as error:
            raise InputError(str(error)) from None
        addresses_of(devices)
        self.url = str(self._endpoint)
        self._devices, self._security = dict(devices), security
        self._offline: set[str] = set()
        self._early: dict[str, tuple[Value, Quality]] = {}
        self._server: Server | None = None
        self._variables: Variables | None = None
        self._refreshing: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        await self._try_port()
        core = Core(self._security)
        server = Server(core)
        await self._configure(server, self._secure(server))
        namespaces = await server.get_namespace_array()
        self._layout = NodeTree(core, namespaces)
        core.variables = Variables(core, self._offline)
        core.variables.add(self._devices, self._layout.add_tags(self._devices))
        self._variables = core.variables
        await core.variables.refresh()
        await core.variables.publish(self._early)
        await server.nodes.namespace_array.write_value(namespaces)
        try:
            await server.start()
        except OSError as error:
            self._variables = None
            core.aspace.clear()
            raise self._cannot_listen(error) from None
        self._server = server
        listeners = server.bserver._server.sockets
        for listener in listeners:
            # Connections inherit it. Without it, a client that lost power keeps its own for ever.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._endpoint = self._endpoint._replace(port=listeners[0].getsockname()[1])
        self.url = str(self._endpoint)

    async def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        if self._variables:
            await self._variables.publish(values)
        else:
            self._early.update(values)

    def extend(self, name: str, device: ServedDevice) -> bool:
        """Serve the tags that a device has gained, with no client disturbed.

        `device` has the old tags too, unchanged. False if only a new server can serve it.
        """
        served = self._devices[name].tags
        new = {key: tag for key, tag in device.tags.items() if key not in served}
        gained = {name: replace(device, tags=new)}
        if self._variables:
            if not self._layout.has_room_for(gained):
                return False
            self._variables.add({name: device}, self._layout.add_tags(gained))
        self._devices[name] = device
        return True

    def set_online(self, device: str, online: bool) -> None:
        if device not in self._devices or online == (device not in self._offline):
            return
        self._offline ^= {device}
        if self._variables:
            # In lock-step the loop may be paused just now.
            task = self._loop.create_task(self._variables.refresh())
            self._refreshing.add(task)
            task.add_done_callback(self._refreshing.discard)

    async def end_lapsed_sessions(self) -> None:
        """End the sessions of users whose `Security.stamp` has changed."""
        if self._server:
            await self._server.iserver.end_lapsed_sessions()

    async def stop(self) -> None:
        server, self._server, self._variables = self._server, None, None
        await asyncio.gather(*self._refreshing)
        if server:
            server.bserver._server.close()
            for transport in list(server.iserver.asyncio_transports):
                transport.abort()
            await server.stop()
            # It is frozen, so the collector would never free it.
            server.iserver.aspace.clear()

    async def _try_port(self) -> None:
        """Fail before the address space is built, which takes seconds."""
        host, port, _ = self._endpoint
        try:
            trial = await self._loop.create_server(
                asyncio.Protocol, host, port, start_serving=False
            )
        except OSError as error:
            raise self._cannot_listen(error) from None
        trial.close()

    def _cannot_listen(self, error: OSError) -> RunError:
        return RunError(f"cannot listen on {self.url}: {cause_of(error)}")

    def _secure(self, server: Server) -> str:
        """Choose the policies and load the keys. Returns the application's URI."""
        security = self._security
        if security is None:
            server.set_security_policy(_PLAIN)
            return "urn:scanrig:server"
        server.set_security_policy(_ENCRYPTED + ([] if security.require_encryption else _PLAIN))
        identity = ensure_identity(security.folder, "server", self._endpoint.host)
        try:
            (security.folder / "trusted").mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{error.filename}: cannot make it: {error.strerror}") from None
        server.iserver.certificate, server.iserver.private_key = identity
        return identity.uri

    async def _configure(self, server: Server, uri: str) -> None:
        host, port, _ = self._endpoint
        server.set_endpoint(self.url)
        # "localhost" may be two addresses, and each would get a free port of its own.
        server.socket_address = "127.0.0.1" if (host, port) == ("localhost", 0) else host, port
        server.name = server.manufacturer_name = "scanrig"
        server.product_uri = "urn:scanrig"
        server.application_type = ua.ApplicationType.Server
        server.limits = _Limits(max_message_size=MAX_MESSAGE_BYTES)
        collecting = gc.isenabled()
        # The standard nodes hold no garbage, and each full collection that walks them stalls the
        # loop for half a second.
        gc.disable()
        try:
            await server.init()
            gc.freeze()
        finally:
            if collecting:
                gc.enable()
        await server.set_application_uri(uri)
        await server.set_build_info(
            server.product_uri, "scanrig", "scanrig", version("scanrig"), "0", datetime.now(UTC)
        )
