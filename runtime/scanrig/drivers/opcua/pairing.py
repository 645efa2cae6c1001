"""Make the files for an encrypted connection to a server."""

import re
from pathlib import Path
from typing import NamedTuple

from scanrig.drivers.opcua.addresses import ServerAddress
from scanrig.drivers.opcua.certificates import (
    der,
    ensure_identity,
    fingerprint,
    identity_files,
    store,
)
from scanrig.drivers.opcua.channel import best_offer, discover


class Pairing(NamedTuple):
    """The files, by the keys of a device."""

    server_certificate: Path
    certificate: Path
    private_key: Path


def files_for(endpoint: ServerAddress, folder: Path) -> Pairing:
    """Where they lie. Servers share one client certificate."""
    host = re.sub(r"[^\w.-]", "_", endpoint.host)
    return Pairing(folder / f"{host}_{endpoint.port}.der", *identity_files(folder, "client"))


async def pair(endpoint: ServerAddress, folder: Path, timeout: float) -> str | None:
    """Make what is missing. Returns the server's thumbprint if it was pinned just now.

    A pin is never replaced.
    """
    ensure_identity(folder, "client")
    pin = files_for(endpoint, folder).server_certificate
    if pin.exists():
        return None
    _, certificate = best_offer(await discover(endpoint, timeout))
    store(pin, der(certificate))
    return fingerprint(certificate)
