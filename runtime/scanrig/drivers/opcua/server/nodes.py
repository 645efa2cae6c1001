"""Lay tags out in a server's address space, with their engineering units."""

from collections.abc import Mapping
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AttributeValue
from asyncua.server.internal_server import InternalServer

from scanrig.drivers import InputError, ServedDevice, TagSpec, scaling, to_raw
from scanrig.drivers.opcua.addresses import (
    SCANRIG_NAMESPACE,
    Address,
    BrowsePath,
    NodeName,
    address_of,
)
from scanrig.drivers.opcua.variants import type_of

_Ids = ua.ObjectIds
_Steps = tuple[str, ...]
# Folders and properties take their ids from the server's own namespace, out of the tags' way.
_OWN_NAMESPACE = 1
_READ, _READ_WRITE = 1, 3


def addresses_of(devices: Mapping[str, ServedDevice]) -> dict[str, Address]:
    """Where each tag is served, or `InputError`."""
    addresses = {}
    for device in devices.values():
        for name, tag in device.tags.items():
            try:
                addresses[name] = address_of(name, tag)
            except ValueError as error:
                raise InputError(f"tags.{name}.node: {error}") from None
    return addresses


class NodeTree:
    """A tag lies at its own browse path, or else at /DEVICE/NAME, with a folder for each dot."""

    def __init__(self, server: InternalServer, namespaces: list[str]) -> None:
        """`namespaces` grows by those that the tags name."""
        self._server = server
        self._namespaces = namespaces
        self._at: dict[_Steps, ua.NodeId] = {(): ua.NodeId(_Ids.ObjectsFolder)}
        self._scanrig = self._index(SCANRIG_NAMESPACE)
        self._last_id = 0

    def add_tags(self, devices: Mapping[str, ServedDevice]) -> dict[str, ua.NodeId]:
        """Make the nodes. Tags with one address share a node, which a writable one shapes."""
        addresses = addresses_of(devices)
        owners: dict[Address, tuple[_Steps, str, ServedDevice]] = {}
        for device_name, device in devices.items():
            for name in device.tags:
                address = addresses[name]
                if address not in owners or name in device.writable:
                    default = (device_name, *name.split("."))
                    steps = address.steps if isinstance(address, BrowsePath) else default
                    owners[address] = steps, name, device
        nodes = {}
        # A tag may be the parent of another, and a path that a tag asks for goes before a default.
        for address in sorted(owners, key=lambda a: (len(owners[a][0]), isinstance(a, NodeName))):
            steps, name, device = owners[address]
            if isinstance(address, NodeName):
                node = ua.NodeId(address.identifier, self._index(address.namespace))
            else:
                node = ua.NodeId(name, self._scanrig)
            if node in self._server.aspace:
                raise InputError(
                    f"tags.{name}.node: the server itself uses {address}; pick another"
                )
            while steps in self._at:
                steps = (*steps[:-1], steps[-1] + "_")
            self._add_variable(node, steps, device, name)
            nodes[address] = node
        return {name: nodes[address] for name, address in addresses.items()}

    def has_room_for(self, devices: Mapping[str, ServedDevice]) -> bool:
        """Whether these further tags would get the very nodes that a new server would give them."""
        return all(
            address == NodeName(SCANRIG_NAMESPACE, name)
            and (device_name, *name.split(".")) not in self._at
            for device_name, device in devices.items()
            for name, address in addresses_of({device_name: device}).items()
        )

    def _index(self, uri: str) -> int:
        if uri not in self._namespaces:
            self._namespaces.append(uri)
        return self._namespaces.index(uri)

    def _add_variable(
        self, node: ua.NodeId, steps: _Steps, device: ServedDevice, name: str
    ) -> None:
        tag = device.tags[name]
        access = _READ_WRITE if name in device.writable else _READ
        attributes = ua.VariableAttributes(
            Description=ua.LocalizedText(_describe(tag)),
            DataType=ua.NodeId(type_of(tag).value),
            ValueRank=ua.ValueRank.OneDimension if tag.length else ua.ValueRank.Scalar,
            ArrayDimensions=[tag.length] if tag.length else None,
            AccessLevel=access,
            UserAccessLevel=access,
        )
        properties: dict[str, Any] = {}
        if tag.range:
            properties["EURange"] = ua.Range(*sorted(float(to_raw(tag, end)) for end in tag.range))
        # The counts of a scaled tag are not in its unit, and a client would show them as if so.
        if tag.unit and tag.kind != "bool" and scaling(tag) == (1, 0):
            properties["EngineeringUnits"] = unit_information(tag.unit)
        kind = _Ids.BaseAnalogType if properties else _Ids.BaseDataVariableType
        if states := device.states.get(name):
            properties["EnumStrings"] = [ua.LocalizedText(state) for state in states]
            kind = _Ids.MultiStateDiscreteType
        self._place(steps, node, attributes, _Ids.AnalogItemType if tag.range else kind)
        for key, value in properties.items():
            self._add_property(node, key, value)

    def _add_property(self, node: ua.NodeId, name: str, value: Any) -> None:
        texts = isinstance(value, list)
        attributes = ua.VariableAttributes(
            Value=ua.Variant(value),
            DataType=ua.NodeId(_Ids.LocalizedText) if texts else value.data_type,
            ValueRank=ua.ValueRank.OneDimension if texts else ua.ValueRank.Scalar,
            AccessLevel=_READ,
            UserAccessLevel=_READ,
        )
        named = ua.QualifiedName(name, 0)
        self._add(node, _Ids.HasProperty, self._new_id(), named, attributes, _Ids.PropertyType)

    def _place(self, steps: _Steps, node: ua.NodeId, attributes: Any, kind: int) -> None:
        if steps[:-1] not in self._at:
            self._place(steps[:-1], self._new_id(), ua.ObjectAttributes(), _Ids.FolderType)
        relation = _Ids.Organizes if kind == _Ids.FolderType else _Ids.HasComponent
        name = ua.QualifiedName(steps[-1], self._scanrig)
        self._add(self._at[steps[:-1]], relation, node, name, attributes, kind)
        self._at[steps] = node

    def _new_id(self) -> ua.NodeId:
        self._last_id += 1
        return ua.NodeId(self._last_id, _OWN_NAMESPACE)

    def _add(
        self,
        parent: ua.NodeId,
        relation: int,
        node: ua.NodeId,
        name: ua.QualifiedName,
        attributes: Any,
        kind: int,
    ) -> None:
        attributes.DisplayName = ua.LocalizedText(name.Name)
        item = ua.AddNodesItem(
            RequestedNewNodeId=node,
            BrowseName=name,
            NodeClass=ua.NodeClass.Object if kind == _Ids.FolderType else ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=ua.NodeId(kind),
        )
        # Given a parent, asyncua searches all of its children for each new one: minutes for a
        # large project. So the node is added alone, and linked here.
        if list(self._server.node_mgt_service.try_add_nodes([item], check=False)):
            raise InputError(f'the node "{name.Name}" cannot be served; give it another "node"')
        self._refer(parent, relation, node, forward=True, kind=kind)
        self._refer(node, relation, parent, forward=False)

    def _refer(
        self, source: ua.NodeId, relation: int, target: ua.NodeId, *, forward: bool, kind: int = 0
    ) -> None:
        held: dict[int, AttributeValue] = self._server.aspace[target].attributes
        facts = {
            key: held[ua.AttributeIds[key]].value.Value.Value
            for key in ("BrowseName", "DisplayName", "NodeClass")
        }
        self._server.aspace[source].references.append(
            ua.ReferenceDescription(
                ReferenceTypeId=ua.NodeId(relation),
                IsForward=forward,
                NodeId=target,
                TypeDefinition=ua.NodeId(kind),
                **facts,
            )
        )


def _describe(tag: TagSpec) -> str:
    gain, offset = scaling(tag)
    if (gain, offset) == (1, 0):
        return tag.description
    return f"{tag.description} ({tag.unit or 'value'} = raw × {gain:g} + {offset:g})".strip()


_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_NO_CODE = -1
# The common codes of UNECE Recommendation 20. Any other unit is served by its text alone.
_CODES = {
    "°C": "CEL",
    "°F": "FAH",
    "K": "KEL",
    "%": "P1",
    "s": "SEC",
    "min": "MIN",
    "h": "HUR",
    "m": "MTR",
    "mm": "MMT",
    "L": "LTR",
    "m³": "MTQ",
    "L/min": "L2",
    "m³/h": "MQH",
    "g": "GRM",
    "kg": "KGM",
    "kg/s": "KGS",
    "Pa": "PAL",
    "kPa": "KPA",
    "bar": "BAR",
    "mbar": "MBR",
    "W": "WTT",
    "kW": "KWT",
    "V": "VLT",
    "A": "AMP",
    "mA": "4K",
    "Hz": "HTZ",
}


def unit_information(unit: str) -> ua.EUInformation:
    """The value of a node's EngineeringUnits property."""
    code = _CODES.get(unit)
    return ua.EUInformation(
        NamespaceUri=_UNECE,
        UnitId=int.from_bytes(code.encode()) if code else _NO_CODE,
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(unit),
    )
