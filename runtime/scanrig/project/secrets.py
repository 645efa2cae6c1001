"""Keeps the URLs of `[notify.NAME]` and `[heartbeat]` out of all that is shown or stored.

Each is replaced by a `Secret` as its file or setting is read, before anything else sees it.
"""

import copyreg
import pickle
import re
from collections.abc import Mapping
from typing import IO, Any

from scanrig.core.names import join

HIDDEN = "(hidden)"

_SCHEME = re.compile(r"[a-z][a-z0-9]{0,19}://", re.IGNORECASE)
# A unit's `set` is an overlay, and may hold the same tables.
_SECRET_KEY = re.compile(r"(?:units\..+\.set\.)?(?:notify\..+|heartbeat)\.url")
_TABLES_WITH_SECRETS = ("notify", "heartbeat", "units")


class Secret(str):
    """A URL that reads as `SCHEME://(hidden)` wherever it is printed, logged or made into JSON."""

    __slots__ = ("revealed",)
    revealed: str

    def __new__(cls, url: str) -> "Secret":
        scheme = _SCHEME.match(url := url.strip())
        secret = super().__new__(cls, (scheme[0].lower() if scheme else "") + HIDDEN)
        secret.revealed = url
        return secret

    def __reduce__(self) -> tuple[type["Secret"], tuple[str]]:
        return Secret, (self.revealed,)

    def __eq__(self, other: object) -> bool:
        """A reload must notice a new URL, though both read the same."""
        if isinstance(other, Secret):
            return self.revealed == other.revealed
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def concealed(value: Any, key: str = "") -> Any:
    """A document, or the value at a dotted key of one, with a `Secret` for each secret URL."""
    if key and key.partition(".")[0] not in _TABLES_WITH_SECRETS:
        return value
    if isinstance(value, Mapping):
        return {name: concealed(it, join(key, str(name))) for name, it in value.items()}
    return Secret(value) if type(value) is str and _SECRET_KEY.fullmatch(key) else value


def holds_secret(value: Any) -> bool:
    """Whether there is a `Secret` in what `concealed` gave."""
    if isinstance(value, Mapping):
        return any(map(holds_secret, value.values()))
    return isinstance(value, Secret)


def pickle_without_secrets(content: object, file: IO[bytes]) -> None:
    """Pickle something for a file. Of each `Secret`, only what it reads as is kept."""
    pickler = pickle.Pickler(file)
    pickler.dispatch_table = {**copyreg.dispatch_table, Secret: lambda it: (str, (str(it),))}
    pickler.dump(content)
