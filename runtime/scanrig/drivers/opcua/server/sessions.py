"""Who may connect, and asyncua's server core with its logins and its writes made strict."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.user_managers import UserManager
from cryptography import x509

from scanrig.drivers import Client, InputError, QuietLog, Traffic
from scanrig.drivers.opcua.certificates import (
    der,
    fingerprint,
    first_of_chain,
    read_certificate,
    store,
)
from scanrig.drivers.opcua.server.subscriptions import MonitoredItems, part_of, revised
from scanrig.drivers.opcua.server.variables import Variables

MAX_REJECTED = 100


@dataclass(frozen=True)
class Security:
    """A server without one is anonymous and not encrypted."""

    folder: Path
    """Holds the server's certificate and key, made on first use, and `trusted` and `rejected`."""
    require_encryption: bool = True
    allow_anonymous: bool = False
    login: Callable[[str, str], bool] | None = None
    """Whether this user has this password. It runs in the server's event loop."""
    stamp: Callable[[str], object] = lambda user: None
    """Changes when a user's login no longer holds. Their sessions then end."""

    def trusts(self, certificate: x509.Certificate) -> bool:
        """Whether a client's certificate is in `trusted`. If not, a copy goes to `rejected`."""
        for path in (self.folder / "trusted").glob("*"):
            with suppress(InputError):
                if read_certificate(path) == certificate:
                    return True
        rejected = self.folder / "rejected"
        copy = rejected / f"{fingerprint(certificate)}.der"
        with suppress(InputError, OSError):
            if not copy.exists():
                kept = sorted(rejected.glob("*.der"), key=lambda path: -path.stat().st_mtime)
                for oldest in kept[MAX_REJECTED - 1 :]:
                    oldest.unlink()
                store(copy, der(certificate))
        return False


_Codes = ua.StatusCodes


class Gate(UserManager):  # type: ignore[misc]
    """Lets clients in. Nobody becomes asyncua's administrator, who may write any node."""

    def __init__(self, security: Security | None) -> None:
        self._security = security
        self._log = QuietLog(server="opcua")

    @property
    def tokens(self) -> tuple[type, ...]:
        """The kinds of login on offer."""
        security = self._security
        anonymous = security is None or security.allow_anonymous
        named = bool(security and security.login)
        return (ua.AnonymousIdentityToken,) * anonymous + (ua.UserNameIdentityToken,) * named

    def stamp(self, user: str | None) -> object:
        """What a user's login rests on just now."""
        return self._security.stamp(user) if self._security and user else None

    def check_channel(self, peer_certificate: bytes | None, address: str) -> None:
        """Judge the certificate that the channel was opened with, not one that a client names."""
        if self._security is None:
            return
        if not peer_certificate:
            # asyncua opens a plain channel for anyone, as discovery needs one.
            if self._security.require_encryption:
                raise ua.UaStatusCodeError(_Codes.BadSecurityPolicyRejected)
        elif not self._security.trusts(certificate := first_of_chain(peer_certificate)):
            self._log(
                "warning",
                "client not trusted",
                address=address,
                fix=f"move {fingerprint(certificate)}.der from rejected to trusted",
                folder=str(self._security.folder),
            )
            raise ua.UaStatusCodeError(_Codes.BadCertificateUntrusted)

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        security = self._security
        if not username:
            return User(UserRole.User) if security is None or security.allow_anonymous else None
        if security and security.login and security.login(username, password or ""):
            return User(UserRole.User, username)
        # Not the name: people type their password there.
        self._log("warning", "login refused")
        return None


class Core(InternalServer):  # type: ignore[misc]
    """Gives each client a `ClientSession`."""

    variables: Variables
    time_task: asyncio.Task[None] | None

    def __init__(self, security: Security | None) -> None:
        self.gate = Gate(security)
        super().__init__(self.gate)
        self.allow_remote_admin = False
        self.supported_tokens = self.gate.tokens
        # A simulation in lock-step may think for minutes between two requests. A session still
        # ends at once with its connection, unless it has subscriptions.
        self.min_session_timeout_ms = self.max_session_timeout_ms

    def create_session(
        self, name: Any, user: Any = None, external: bool = False
    ) -> InternalSession:
        return ClientSession(self, name)

    def register_server(self, server: Any, conf: Any = None) -> None:
        raise ua.UaStatusCodeError(_Codes.BadServiceUnsupported)

    async def end_lapsed_sessions(self) -> None:
        """End the sessions whose login no longer holds."""
        for session in list(self._external_sessions.values()):
            if session.lapsed:
                await session.close_session()

    async def stop(self) -> None:
        # asyncua would wait out its clock's second.
        if self.time_task:
            self.time_task.cancel()
            self.time_task = None
        for session in list(self._external_sessions.values()):
            await session.close_session()
        await super().stop()


class ClientSession(InternalSession):  # type: ignore[misc]
    """The session of a client on the network."""

    def __init__(self, core: Core, peer: tuple[Any, ...] | None) -> None:
        self._core, self._address = core, str(peer[0]) if peer else ""
        super().__init__(core, core.aspace, core.subscription_service, self._address)
        # Whoever knows the token can take the session over, and asyncua's are counted up.
        self.auth_token = ua.NodeId(secrets.token_bytes(32), 0)
        self.external = True
        self._stamp: object = None
        self._peer = peer
        self._connected: set[Traffic] = set()
        self._subscribed: set[Traffic] = set()
        core.register_external_session(self)

    @property
    def lapsed(self) -> bool:
        """Whether its user was changed or removed since the login."""
        return self._core.gate.stamp(self.user.name) != self._stamp

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        self._core.gate.check_channel(peer_certificate, self._address)
        result = super().activate_session(params, peer_certificate)
        self._stamp = self._core.gate.stamp(self.user.name)
        # A session with subscriptions outlives its connection, and may be taken up on a new one.
        peers = [it.get_extra_info("peername") for it in self._core.asyncio_transports]
        for session in self._core._external_sessions.values():
            if session is self or session._peer not in peers:
                session._disconnect()
        self._connected = self._core.variables.traffic()
        for traffic in self._connected:
            traffic.connect()
        return result

    async def close_session(self, delete_subs: bool = True) -> None:
        self._disconnect()
        await super().close_session(delete_subs)

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        nodes = [item.ItemToMonitor.NodeId for item in params.ItemsToCreate]
        self._subscribed |= self._core.variables.traffic(nodes)
        self._count(nodes)
        self._core.variables.note_unknown("subscription", nodes)
        return list(await super().create_monitored_items(params))

    def publish(self, acks: Any = None) -> Any:
        self._count([])
        return super().publish(acks)

    def _count(self, nodes: Iterable[ua.NodeId]) -> None:
        """A request for no tag, such as a keep-alive, counts for the devices subscribed to."""
        for traffic in self._core.variables.traffic(nodes) or self._subscribed:
            traffic.request()

    def _disconnect(self) -> None:
        while self._connected:
            self._connected.pop().disconnect()

    async def create_subscription(
        self, params: ua.CreateSubscriptionParameters, *details: Any, **more: Any
    ) -> ua.CreateSubscriptionResult:
        result = await super().create_subscription(revised(params), *details, **more)
        subscription = self.subscription_service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = MonitoredItems(subscription, self.aspace)
        return result

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        items = params.NodesToRead
        self._core.variables.check_online(item.NodeId for item in items)
        self._count(item.NodeId for item in items)
        self._core.variables.note_unknown("read", (item.NodeId for item in items))
        await self._core.variables.hesitate(item.NodeId for item in items)
        results = self._core.attribute_service.read(params)
        return [part_of(data, item.IndexRange) for item, data in zip(items, results, strict=True)]

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        if self.lapsed:
            raise ua.UaStatusCodeError(_Codes.BadUserAccessDenied)
        items, variables = params.NodesToWrite, self._core.variables
        variables.check_online(item.NodeId for item in items)
        self._count(item.NodeId for item in items)
        await variables.hesitate(item.NodeId for item in items)
        return await variables.write(items, Client(self._address, self.user.name))
