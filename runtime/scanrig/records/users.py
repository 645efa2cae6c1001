"""Who may log in, and in which role."""

import json
import os
import re
import secrets
import threading
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog
from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from pydantic import BaseModel, ConfigDict

from scanrig.core.errors import InputError, RunError, other_format, unknown
from scanrig.messaging.messages import Actor, Role
from scanrig.records.audit import AuditTrail
from scanrig.records.locking import locked, open_private, sync_folder

FILE = "users.json"
FORMAT = 1
SHORTEST_PASSWORD, LONGEST_PASSWORD = 8, 1024

_NAME = re.compile(r"\w[\w.@-]{0,63}")
# One lane and 19 MiB: a login must not take every core of a gateway from the scan.
_HASHER = PasswordHasher(time_cost=3, memory_cost=19456, parallelism=1)
_NOBODY = f"$argon2id$v=19$m={_HASHER.memory_cost},t={_HASHER.time_cost},p=1${'A' * 22}${'A' * 43}"
_LOGINS_AT_ONCE = threading.Semaphore(2)


class _User(BaseModel):
    model_config = ConfigDict(extra="forbid")

    role: Role
    password_hash: str
    stamp: str


class _Version(BaseModel):
    format: int


class _File(_Version):
    users: dict[str, _User]


class Users:
    """Each call sees the file as it is now. While it cannot be read, there are users, but none
    of them has a role or can log in.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self._parsed: tuple[bytes | None, dict[str, _User]] = None, {}
        self._complaint = ""

    def any(self) -> bool:
        """Whether a login is needed."""
        return self._readable() != {}

    def role_of(self, name: str) -> Role | None:
        """A user's role, or None if there is no such user."""
        user = self._find(name)
        return user.role if user else None

    def stamp(self, name: str) -> str | None:
        """Changes with a user's password or role, and is None once they are removed."""
        user = self._find(name)
        return f"{user.role} {user.stamp}" if user else None

    def login(self, name: str, password: str) -> Role | None:
        """The role, if the password is right. It blocks, and as long for an unknown name."""
        user = self._find(name)
        if len(password) > LONGEST_PASSWORD:
            return None
        try:
            with _LOGINS_AT_ONCE:
                _HASHER.verify(user.password_hash if user else _NOBODY, _encoded(password))
        except (VerificationError, InvalidHashError, UnicodeError):
            return None
        return user.role if user and user == self._find(name) else None

    def roles(self) -> dict[str, Role]:
        """Every user's role. Raises `RunError` if the file is damaged, as the changes do."""
        return {name: user.role for name, user in sorted(self._read().items())}

    def check_new(self, name: str) -> None:
        """Raise `InputError` unless a new user can have this name."""
        if not _NAME.fullmatch(name):
            raise InputError("a user's name has 1 to 64 letters, digits and . _ @ -, and no space")
        for other in self._read():
            if other.casefold() == name.casefold():
                raise InputError(f'there is a user "{other}" already; change or remove that one')

    def check_known(self, name: str) -> None:
        """Raise `InputError` unless there is such a user."""
        if name not in (users := self._read()):
            raise InputError(unknown("user", name, users))

    def add(self, name: str, role: Role, password: str, actor: Actor) -> None:
        """Add a user."""
        user = _User(role=role, password_hash=_hashed(password), stamp=secrets.token_hex(8))
        with self._changing() as users:
            self.check_new(name)
            self._store(users | {name: user}, actor, "add user", name, None, role)

    def set_password(self, name: str, password: str, actor: Actor) -> None:
        """Give a user a new password."""
        changes = {"password_hash": _hashed(password), "stamp": secrets.token_hex(8)}
        with self._changing() as users:
            self.check_known(name)
            users[name] = users[name].model_copy(update=changes)
            self._store(users, actor, "change password", name, None, None)

    def set_role(self, name: str, role: Role, actor: Actor) -> None:
        """Give a user another role."""
        with self._changing() as users:
            self.check_known(name)
            old = users[name]
            users[name] = old.model_copy(update={"role": role, "stamp": secrets.token_hex(8)})
            self._store(users, actor, "change role", name, old.role, role)

    def remove(self, name: str, actor: Actor) -> None:
        """Remove a user."""
        with self._changing() as users:
            self.check_known(name)
            old = users.pop(name)
            self._store(users, actor, "remove user", name, old.role, None)

    def _find(self, name: str) -> _User | None:
        return (self._readable() or {}).get(name)

    def _readable(self) -> dict[str, _User] | None:
        try:
            users = self._read()
        except RunError as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                structlog.get_logger().error("nobody can log in", reason=self._complaint)
            return None
        self._complaint = ""
        return users

    def _read(self) -> dict[str, _User]:
        try:
            content = self._path.read_bytes()
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not self._path.is_symlink():
                return {}
            raise RunError(f"{self._path}: cannot read it: {error.strerror}") from None
        known, users = self._parsed
        if content != known:
            users = self._parse(content)
            self._parsed = content, users
        return users

    def _parse(self, content: bytes) -> dict[str, _User]:
        try:
            found = json.loads(content)
            if (version := _Version.model_validate(found).format) > FORMAT:
                raise RunError(f"{self._path}: {other_format(version, FORMAT)}")
            return _File.model_validate(found).users
        except (ValueError, RecursionError):
            raise RunError(
                f"{self._path}: is damaged; restore it from a backup, "
                "or move it away and add the users again"
            ) from None

    @contextmanager
    def _changing(self) -> Iterator[dict[str, _User]]:
        try:
            with locked(self._path):
                yield dict(self._read())
        except OSError as error:
            raise RunError(f"{self._path}: cannot write it: {error.strerror}") from None

    def _store(
        self,
        users: dict[str, _User],
        actor: Actor,
        action: str,
        name: str,
        before: Role | None,
        after: Role | None,
    ) -> None:
        trail, draft = AuditTrail(self._path.parent), self._path.with_suffix(".new")
        number = trail.begin(time.time(), actor, action, name, after)
        try:
            draft.unlink(missing_ok=True)
            with open(draft, "xb", opener=open_private) as file:
                file.write(_File(format=FORMAT, users=users).model_dump_json(indent=2).encode())
                file.write(b"\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            draft.unlink(missing_ok=True)
            trail.finish(number, time.time(), before, before, error.strerror)
            raise
        sync_folder(self._path.parent)
        trail.finish(number, time.time(), before, after)


def _encoded(password: str) -> bytes:
    """Keyboards spell an accented letter in different ways."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")


def _hashed(password: str) -> str:
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
        raise InputError(f"a password has {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters")
    return _HASHER.hash(_encoded(password))
