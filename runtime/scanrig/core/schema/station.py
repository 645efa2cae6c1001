"""The `[station]` table."""

import re
from ipaddress import ip_address
from typing import Self

from pydantic import field_validator, model_validator

from scanrig.core.schema.table import Table

_LISTEN = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+)):([0-9]{1,5})", re.IGNORECASE)
_HOST_NAME = re.compile(r"[a-z0-9_]([a-z0-9_.-]*[a-z0-9])?")


def is_loopback(host: str) -> bool:
    """Whether a name or address stands for this machine alone."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class StationSpec(Table):
    """The operator's web pages and their API. Relative paths start at the project's folder."""

    listen: str = "127.0.0.1:8080"
    """The address and port to serve on; port 0 takes a free one. Any address but loopback needs
    users, `certificate` and `private_key`."""
    certificate: str | None = None
    """The PEM file of the TLS certificate, followed by its chain. Turns on HTTPS."""
    private_key: str | None = None
    """The PEM file of that certificate's key, with no passphrase."""
    hosts: tuple[str, ...] = ()
    """The names and addresses by which browsers reach the station, besides the address that it
    answers on. A request for any other is refused. Naming one needs users."""

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port of `listen`."""
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]").lower(), int(port)

    @property
    def needs_users(self) -> bool:
        """Whether it may only be served once users are defined."""
        # With a name of its own, even a station on loopback is open to others, through a proxy.
        return not all(map(is_loopback, (self.address[0], *self.hosts)))

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        found = _LISTEN.fullmatch(listen)
        if not found or int(found[3]) > 65535:
            raise ValueError('write it as ADDRESS:PORT, like "127.0.0.1:8080" or "[::1]:8080"')
        return listen

    @field_validator("hosts")
    @classmethod
    def _check_hosts(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        names = []
        for host in hosts:
            try:
                names.append(str(ip_address(host.strip("[]"))))
            except ValueError:
                if not _HOST_NAME.fullmatch(host.lower()):
                    raise ValueError(
                        f'"{host:.80}" is no host name; write it without scheme, port or "*", '
                        'like "gateway.example.org"'
                    ) from None
                names.append(host.lower())
        return tuple(names)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.certificate) != bool(self.private_key):
            raise ValueError('TLS needs both "certificate" and "private_key"; add the other')
        if not self.certificate and not is_loopback(self.address[0]):
            raise ValueError(
                f'{self.listen} is open to the network, so it needs TLS; add "certificate" and '
                '"private_key", or listen on 127.0.0.1'
            )
        return self
