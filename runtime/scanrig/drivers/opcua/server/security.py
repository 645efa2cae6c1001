"""Who may connect to an OPC UA server."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509

from scanrig.drivers import InputError
from scanrig.drivers.opcua.certificates import der, fingerprint, read_certificate, store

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
