"""The certificates, keys and passwords by which OPC UA applications and users are known."""

import os
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from scanrig.drivers import InputError, Problem, read_text
from scanrig.drivers.opcua.keys import OpcUaDevice

MAX_BYTES = 2**20
LIFETIME = timedelta(days=20 * 365)
# Controllers' clocks are often wrong, and a certificate from their future is refused.
BACKDATED = timedelta(days=365)

_DER_SEQUENCE = b"\x30\x82"
_EVERY_ADDRESS = ("0.0.0.0", "::")


class Identity(NamedTuple):
    """A certificate and its key."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def uri(self) -> str:
        """The application URI in the certificate. Peers refuse one that states another."""
        for extension in self.certificate.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                    return uri
        return "urn:scanrig:application"


def der(certificate: x509.Certificate) -> bytes:
    """A certificate as OPC UA sends and stores it."""
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprint(certificate: x509.Certificate) -> str:
    """The SHA-1 thumbprint, by which OPC UA servers list certificates."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def first_of_chain(chain: bytes) -> x509.Certificate:
    """The application's own certificate, from DER that may have its issuers appended."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


def read_certificate(path: Path) -> x509.Certificate:
    """A certificate from a PEM or DER file."""
    raw = _read(path)
    try:
        if raw.startswith(_DER_SEQUENCE):
            certificate = first_of_chain(raw)
        else:
            certificate = x509.load_pem_x509_certificate(raw)
        if isinstance(certificate.public_key(), rsa.RSAPublicKey):
            return certificate
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise InputError(f"{path}: expected an RSA certificate, as PEM or DER")


def read_identity(certificate_path: Path, key_path: Path) -> Identity:
    """A certificate and the key that belongs to it."""
    certificate = read_certificate(certificate_path)
    raw = _read(key_path)
    try:
        if raw.startswith(_DER_SEQUENCE):
            key = serialization.load_der_private_key(raw, None)
        else:
            key = serialization.load_pem_private_key(raw, None)
    except TypeError:
        raise InputError(
            f"{key_path}: the key has a passphrase; write it without one, "
            "with `openssl pkey -in OLD -out NEW`"
        ) from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{key_path}: expected a private key, as PEM or DER") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_path}: this is not the key of {certificate_path}")
    return Identity(certificate, key)


def identity_files(folder: Path, role: str) -> tuple[Path, Path]:
    """Where the certificate and the key of a "client" or a "server" lie in a folder."""
    return folder / f"{role}.der", folder / f"{role}.key"


def ensure_identity(folder: Path, role: str, host: str | None = None) -> Identity:
    """The identity in a folder, made on first use. `host` is another name to put in it.

    For a `host` that means every address, such as 0.0.0.0, the machine's own are put in.
    """
    certificate_path, key_path = identity_files(folder, role)
    if not certificate_path.exists():
        identity = _generate(role, host)
        key = identity.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        # The certificate goes last, so that a power cut never leaves one without its key.
        store(key_path, key, 0o600)
        store(certificate_path, der(identity.certificate))
    return read_identity(certificate_path, key_path)


def store(path: Path, data: bytes, mode: int = 0o644) -> None:
    """Write a file whole or not at all. It never has a wider mode than asked."""
    draft = path.with_name(path.name + ".new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if raw.startswith(_DER_SEQUENCE):
        return raw
    # PEM is text, and may have passed through an editor or a mail.
    lines = (line.strip() for line in read_text(path, MAX_BYTES).splitlines())
    return "\n".join(filter(None, lines)).encode()


def _own_addresses() -> list[str]:
    """The addresses by which a client may reach this machine, as far as the kernel lists them."""
    found = ["localhost", "127.0.0.1"]
    with suppress(OSError):
        routes = Path("/proc/net/fib_trie").read_text()
        found += re.findall(r"([\d.]+)\n\s+/32 host LOCAL", routes)
    with suppress(OSError):
        for line in Path("/proc/net/if_inet6").read_text().splitlines():
            found.append(str(ip_address(bytes.fromhex(line.split()[0]))))
    return found


def _generate(role: str, host: str | None) -> Identity:
    machine = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"scanrig {role} on {machine}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "scanrig"),
        ]
    )
    names: list[x509.GeneralName] = [
        x509.UniformResourceIdentifier(f"urn:{machine}:scanrig:{role}")
    ]
    hosts = _own_addresses() if host in _EVERY_ADDRESS else [host or machine]
    for name in dict.fromkeys([machine, *hosts]):
        try:
            names.append(x509.IPAddress(ip_address(name)))
        except ValueError:
            names.append(x509.DNSName(name.encode("idna").decode()))
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    now, public = datetime.now(UTC), key.public_key()
    certificate = (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number())
        .not_valid_before(now - BACKDATED)
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
    return Identity(certificate, key)


@dataclass(frozen=True)
class Credentials:
    """With none of them, the connection is anonymous and not encrypted."""

    server: x509.Certificate | None = None
    application: Identity | None = None
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    user_identity: Identity | None = None


def load_credentials(keys: OpcUaDevice, folder: Path) -> Credentials:
    """Read the files and the variable that a device names, or raise `InputError`."""

    def path(name: str) -> Path:
        return _path(folder, name)

    def identity(certificate: str | None, key: str | None) -> Identity | None:
        return read_identity(path(certificate), path(key)) if certificate and key else None

    password = None
    if keys.password_file:
        password = _password_in(path(keys.password_file))
    elif keys.password_env and not (password := os.environ.get(keys.password_env)):
        # The name is not repeated: people put the password itself there by mistake.
        raise InputError('the environment variable that "password_env" names is not set; set it')
    return Credentials(
        read_certificate(path(keys.server_certificate)) if keys.server_certificate else None,
        identity(keys.certificate, keys.private_key),
        keys.user,
        password,
        identity(keys.user_certificate, keys.user_private_key),
    )


def check_files(keys: OpcUaDevice, folder: Path) -> Iterator[Problem]:
    """A problem for each file of a device that `load_credentials` would refuse."""

    def opened(read: Callable[..., object], *names: str) -> list[Problem]:
        files = [getattr(keys, name) for name in names]
        try:
            if all(files):
                read(*(_path(folder, file) for file in files))
        except InputError as error:
            return [Problem(names[-1], str(error))]
        return []

    yield from opened(read_certificate, "server_certificate")
    for certificate, key in (
        ("certificate", "private_key"),
        ("user_certificate", "user_private_key"),
    ):
        yield from opened(read_certificate, certificate) or opened(read_identity, certificate, key)
    yield from opened(_password_in, "password_file")


def _path(folder: Path, name: str) -> Path:
    return folder / (Path(name).expanduser() if name.startswith("~/") else name)


def _password_in(path: Path) -> str:
    lines = [line.strip() for line in read_text(path, 2**20).split("\n") if line.strip()]
    if len(lines) != 1:
        raise InputError(f"{path}: expected the password alone, on one line")
    return lines[0]
