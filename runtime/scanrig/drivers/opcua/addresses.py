"""Where things are in OPC UA: a server's URL, and a node by its id or its browse path."""

import re
from base64 import b64decode, b64encode
from typing import NamedTuple, TypeAlias
from urllib.parse import urlsplit
from uuid import UUID

from scanrig.drivers import TagSpec
from scanrig.drivers.opcua.keys import OpcUaTag

SCANRIG_NAMESPACE = "urn:scanrig"
STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"
DEFAULT_PORT = 4840
MAX_DEPTH = 32
MAX_CHARACTERS = 4096

_NODE_ID = re.compile(r"(?:nsu=(?P<uri>[^;]+);|ns=(?P<index>\d+);)?(?P<kind>[isgb])=(?P<id>.+)")
_STEP = re.compile(r"/((?:&.|[^/&])+)")
_FORMS = 'write a node id like "nsu=urn:acme;s=TT101" or a browse path like "/Skid/TT101"'


class ServerAddress(NamedTuple):
    """Where a server listens."""

    host: str
    port: int
    path: str

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"opc.tcp://{host}:{self.port}{self.path}"


class NodeName(NamedTuple):
    """A node id that outlasts a restart of its server: it names its namespace by URI."""

    namespace: str
    identifier: int | str | UUID | bytes

    def __str__(self) -> str:
        uri = self.namespace.replace("%", "%25").replace(";", "%3B")
        prefix = "" if self.namespace == STANDARD_NAMESPACE else f"nsu={uri};"
        if isinstance(self.identifier, bytes):
            return f"{prefix}b={b64encode(self.identifier).decode()}"
        if isinstance(self.identifier, UUID):
            return f"{prefix}g={self.identifier}"
        return f"{prefix}{'i' if isinstance(self.identifier, int) else 's'}={self.identifier}"


class BrowsePath(NamedTuple):
    """The browse names that lead from the Objects folder to a node."""

    steps: tuple[str, ...]

    def __str__(self) -> str:
        return "/" + "/".join(re.sub("[&/]", r"&\g<0>", step) for step in self.steps)


Address: TypeAlias = NodeName | BrowsePath


def parse_url(url: str) -> ServerAddress:
    """Read a server's URL, or raise ValueError. No message repeats it: it may hold a password."""
    if "@" in url:
        raise ValueError(
            "a URL ends up in logs, so it may hold no user or password; "
            'give "user" and "password_file" or "password_env"'
        )
    try:
        parts = urlsplit(url.strip())
        port = DEFAULT_PORT if parts.port is None else parts.port
        if parts.scheme == "opc.tcp" and parts.hostname and not parts.query:
            return ServerAddress(parts.hostname, port, parts.path)
    except ValueError:
        pass
    raise ValueError('expected a URL like "opc.tcp://192.168.0.10:4840"')


def address_of(name: str, tag: TagSpec) -> Address:
    """Where a tag is on its server."""
    node = OpcUaTag.of(tag).node
    return NodeName(SCANRIG_NAMESPACE, name) if node is None else parse_address(node)


def parse_address(text: str) -> Address:
    """Read a node id or a browse path, or raise ValueError with how to write one."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"longer than the limit of {MAX_CHARACTERS} characters")
    text = text.strip()
    if text.startswith("/"):
        return _parse_path(text)
    match = _NODE_ID.fullmatch(text)
    if not match:
        raise ValueError(_FORMS)
    if int(match["index"] or 0):
        raise ValueError(
            f"after a restart of the server, ns={match['index']} may mean another namespace; "
            f'write "nsu=URI;{match["kind"]}={match["id"]}", with the URI that '
            "`scanrig browse URL` shows"
        )
    uri = re.sub("(?i)%3B", ";", match["uri"] or STANDARD_NAMESPACE).replace("%25", "%")
    return NodeName(uri, _parse_identifier(match["kind"], match["id"]))


def _parse_path(text: str) -> BrowsePath:
    if _STEP.sub("", text):
        raise ValueError(
            'a browse path is like "/Skid/TT101"; in a name, write / as &/ and & as &&'
        )
    steps = [re.sub("&(.)", r"\1", step) for step in _STEP.findall(text)]
    if steps[0] == "Objects" and len(steps) > 1:
        del steps[0]
    if len(steps) > MAX_DEPTH:
        raise ValueError(f"a browse path has at most {MAX_DEPTH} steps")
    return BrowsePath(tuple(steps))


def _parse_identifier(kind: str, text: str) -> int | str | UUID | bytes:
    if kind == "s":
        return text
    try:
        if kind == "g":
            return UUID(text)
        if kind == "b":
            return b64decode(text, validate=True)
        if 0 < int(text) < 2**32:
            return int(text)
    except ValueError:
        pass
    expected = {"i": "a whole number from 1 to 4294967295", "g": "a GUID", "b": "base64"}[kind]
    raise ValueError(f'"{kind}=" takes {expected}; a name goes after "s="')
