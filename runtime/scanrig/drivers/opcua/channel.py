"""Open a secure channel to a server: plain, or signed and encrypted to a pinned certificate."""

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from scanrig.drivers import LinkError
from scanrig.drivers.opcua.addresses import ServerAddress
from scanrig.drivers.opcua.certificates import Credentials, fingerprint, first_of_chain
from scanrig.drivers.opcua.connection import MAX_ANSWER_BYTES, Connection
from scanrig.drivers.opcua.failures import TRUST, link_error

# Best first. The policies that rest on SHA-1 are broken, and left out.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt


def new_client(endpoint: ServerAddress, timeout: float) -> Client:
    """A client that is only a codec: `connect()`, which starts its own retries, is never called."""
    client = Client(str(endpoint), timeout)
    client.name = client.description = "scanrig"
    client.product_uri = "urn:scanrig"
    client.application_uri = "urn:scanrig:client"
    client.uaclient.pre_request_hook = None
    client.max_messagesize = MAX_ANSWER_BYTES
    return client


async def greet(client: Client) -> None:
    """Connect, and agree on buffers."""
    await client.connect_socket()
    client.uaclient.protocol._connection = Connection(client.security_policy)
    await client.send_hello()


async def open_channel(client: Client) -> None:
    """Connect, and agree on buffers and keys."""
    await greet(client)
    try:
        await client.open_secure_channel()
    except (ConnectionError, AssertionError):
        # Servers hang up on a stranger, or send a fault that asyncua trips over.
        if client.security_policy.Mode != _ENCRYPTED:
            raise LinkError("the server refused to open a channel") from None
        raise LinkError(f"the server refused to open a channel; {TRUST}") from None


async def close_channel(client: Client) -> None:
    """Say goodbye and free the socket, without waiting for the server."""
    protocol = client.uaclient.protocol
    if protocol and (transport := protocol.transport):
        try:
            if protocol._connection.is_open():
                await protocol.close_secure_channel()
        finally:
            # close() would keep the socket for as long as a dead peer leaves data unsent.
            transport.abort()


async def discover(endpoint: ServerAddress, timeout: float) -> list[ua.EndpointDescription]:
    """The ways to connect that a server offers."""
    client = new_client(endpoint, timeout)
    try:
        await open_channel(client)
        return await client.get_endpoints() or []
    except Exception as error:
        raise link_error(error, timeout) from None
    finally:
        await close_channel(client)


def best_offer(
    offers: list[ua.EndpointDescription],
) -> tuple[type[security_policies.SecurityPolicy], x509.Certificate]:
    """The strongest sign-and-encrypt policy on offer, and the server's certificate for it."""
    for policy in _POLICIES:
        for offer in offers:
            if (offer.SecurityPolicyUri, offer.SecurityMode) == (policy.URI, _ENCRYPTED):
                try:
                    return policy, first_of_chain(offer.ServerCertificate or b"")
                except ValueError:
                    raise LinkError("the server's certificate is damaged") from None
    raise LinkError("the server offers no sign-and-encrypt; turn on Basic256Sha256 there")


async def secure(
    client: Client, endpoint: ServerAddress, credentials: Credentials, timeout: float
) -> None:
    """Make the client's next channel one that only the pinned server can read."""
    if not (credentials.server and credentials.application):
        if credentials.user or credentials.user_identity:
            raise LinkError('a login needs "server_certificate", "certificate" and "private_key"')
        return
    policy, shown = best_offer(await discover(endpoint, timeout))
    if shown != credentials.server:
        raise LinkError(
            f"the server shows the certificate {fingerprint(shown)}, not the pinned "
            f"{fingerprint(credentials.server)}; if it was renewed, pin the new one"
        )
    client.application_uri = credentials.application.uri
    client.security_policy = policy(credentials.server, *credentials.application, _ENCRYPTED)
    client.uaclient.set_security(client.security_policy)
    if credentials.user_identity:
        client.user_certificate, client.user_private_key = credentials.user_identity
