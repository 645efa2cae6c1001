"""First contact with a server: describe its variables, and make the files for encryption."""

import math
import re
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from asyncua import ua

from scanrig.drivers.opcua import variants
from scanrig.drivers.opcua.addresses import MAX_DEPTH, Address, NodeName, ServerAddress
from scanrig.drivers.opcua.certificates import (
    der,
    ensure_identity,
    fingerprint,
    identity_files,
    store,
)
from scanrig.drivers.opcua.channel import best_offer, discover
from scanrig.drivers.opcua.lookup import OBJECTS, Lookup, NotFound
from scanrig.drivers.opcua.session import Session, attribute

MAX_NODES = 20_000

_Attribute = ua.AttributeIds
_ASKED = (_Attribute.Value, _Attribute.DataType, _Attribute.UserAccessLevel, _Attribute.Description)
_PROPERTIES = ("EURange", "EngineeringUnits")
_HAS_PROPERTY = ua.NodeId(ua.ObjectIds.HasProperty)
_WRITABLE = 2


@dataclass
class BrowsedVariable:
    """What a server says of one variable."""

    path: tuple[str, ...]
    node: NodeName
    data: ua.DataValue = field(default_factory=ua.DataValue)
    kind: ua.VariantType | None = None
    """None if it holds no number."""
    writable: bool = False
    description: str = ""
    unit: str = ""
    range: tuple[float, float] | None = None


@dataclass
class _Visit:
    node: ua.NodeId
    path: tuple[str, ...]
    is_variable: bool
    properties: dict[str, ua.NodeId] = field(default_factory=dict)


async def survey(session: Session, under: Address | None) -> tuple[list[BrowsedVariable], bool]:
    """The variables at and under a node, and whether they are all there are. May raise NotFound."""
    lookup = Lookup(session)
    start = _Visit(OBJECTS, (), False)
    if under:
        start = await _visit_of(session, await lookup.find(under), under)
    visits, complete = await _walk(lookup, start)
    visits = sorted((visit for visit in visits if visit.is_variable), key=lambda visit: visit.path)
    items = []
    for visit in visits:
        items += [attribute(visit.node, which) for which in _ASKED]
        items += map(attribute, visit.properties.values())
    answers = iter(await session.read(items))
    variables = []
    for visit in visits:
        own = [next(answers) for _ in _ASKED]
        properties = {name: variants.content(next(answers)) for name in visit.properties}
        name = NodeName(session.namespaces[visit.node.NamespaceIndex], visit.node.Identifier)
        variables.append(_describe(BrowsedVariable(visit.path, name), own, properties))
    return variables, complete


async def _visit_of(session: Session, node: ua.NodeId, address: Address) -> _Visit:
    asked = [attribute(node, _Attribute.BrowseName), attribute(node, _Attribute.NodeClass)]
    name, node_class = map(variants.content, await session.read(asked))
    if not isinstance(name, ua.QualifiedName):
        raise NotFound(f"the server has no node {address}")
    return _Visit(node, (name.Name or "",), node_class == ua.NodeClass.Variable)


async def _walk(lookup: Lookup, start: _Visit) -> tuple[list[_Visit], bool]:
    """Breadth first, so that a node with several parents is listed once, by its shortest path."""
    seen, waiting, complete = {start.node: start}, deque([start]), True
    while waiting:
        visit = waiting.popleft()
        try:
            children = await lookup.children(visit.node)
        except NotFound:
            complete = False
            continue
        for child in children:
            name = child.BrowseName.Name or ""
            if child.ReferenceTypeId == _HAS_PROPERTY and child.BrowseName.NamespaceIndex == 0:
                if name in _PROPERTIES:
                    visit.properties[name] = child.NodeId
            elif child.NodeId not in seen and _is_worth_a_visit(child, visit):
                if len(seen) >= MAX_NODES or len(visit.path) >= MAX_DEPTH:
                    complete = False
                    continue
                is_variable = child.NodeClass == ua.NodeClass.Variable
                seen[child.NodeId] = _Visit(child.NodeId, (*visit.path, name), is_variable)
                waiting.append(seen[child.NodeId])
    return list(seen.values()), complete


def _is_worth_a_visit(child: ua.ReferenceDescription, parent: _Visit) -> bool:
    # Every server has hundreds of standard nodes about itself.
    if parent.node == OBJECTS and child.NodeId.NamespaceIndex == 0:
        return False
    return child.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable)


def _describe(
    variable: BrowsedVariable, own: list[ua.DataValue], extra: dict[str, object]
) -> BrowsedVariable:
    variable.data, data_type, access, description = own
    variable.kind = variants.numeric_type(data_type, variable.data)
    level = variants.content(access)
    variable.writable = isinstance(level, int) and bool(level & _WRITABLE)
    if isinstance(text := variants.content(description), ua.LocalizedText):
        variable.description = text.Text or ""
    if isinstance(unit := extra.get("EngineeringUnits"), ua.EUInformation):
        variable.unit = unit.DisplayName.Text or ""
    if isinstance(ends := extra.get("EURange"), ua.Range) and 0 < ends.High - ends.Low < math.inf:
        variable.range = ends.Low, ends.High
    return variable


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
