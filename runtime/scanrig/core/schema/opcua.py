"""The keys that only OPC UA devices and their tags use."""

from scanrig.core.schema.table import Table


class OpcUaDeviceKeys(Table):
    """Keys of an OPC UA device."""


class OpcUaTagKeys(Table):
    """Keys of a tag on an OPC UA device."""

    node: str | None = None
    """The node id, such as "nsu=urn:acme;s=TT101". Default: the tag's name on a plant server."""
