"""The keys that only OPC UA devices and their tags use."""

from scanrig.drivers import DeviceSpec, PositiveDuration, TagSpec


class OpcUaDevice(DeviceSpec):
    """Keys of an OPC UA device. Relative paths start at the project's folder."""

    subscribe: PositiveDuration | None = None
    """Have the server report changes at this interval. Default: poll every input."""
    server_certificate: str | None = None
    """The file of the only server certificate to accept. Turns on sign-and-encrypt."""
    certificate: str | None = None
    """The file of the certificate that scanrig shows to the server, PEM or DER."""
    private_key: str | None = None
    """The file of that certificate's key."""
    user: str | None = None
    """The user name to log in with. Default: anonymous."""
    password_file: str | None = None
    """The file that holds the user's password."""
    password_env: str | None = None
    """The environment variable that holds the user's password."""
    user_certificate: str | None = None
    """The file of a certificate to log in with, in place of `user`."""
    user_private_key: str | None = None
    """The file of that certificate's key."""


class OpcUaTag(TagSpec):
    """Keys of a tag on an OPC UA device."""

    node: str | None = None
    """A node id, "nsu=urn:acme;s=TT101", or a browse path, "/Skid/TT101". Default: the tag's name
    on a scanrig server."""
