"""Load what a client needs to know its server and to prove who it is."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509

from scanrig.drivers import InputError, read_text
from scanrig.drivers.opcua.certificates import Identity, read_certificate, read_identity
from scanrig.drivers.opcua.keys import OpcUaDevice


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
        return folder / (Path(name).expanduser() if name.startswith("~/") else name)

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


def _password_in(path: Path) -> str:
    lines = [line.strip() for line in read_text(path, 2**20).split("\n") if line.strip()]
    if len(lines) != 1:
        raise InputError(f"{path}: expected the password alone, on one line")
    return lines[0]
