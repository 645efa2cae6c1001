"""What can be wrong with an OPC UA device and its tags, seen without a connection."""

import re
from collections.abc import Iterator, Mapping

from scanrig.core.errors import Problem
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.opcua.addresses import Address, address_of, parse_url

_MAKE_THEM = "`scanrig browse URL --certificates DIR` makes the files"
_NEEDS = (
    ("server_certificate", "certificate", _MAKE_THEM),
    ("certificate", "private_key", _MAKE_THEM),
    ("private_key", "certificate", _MAKE_THEM),
    ("certificate", "server_certificate", _MAKE_THEM),
    ("user", "server_certificate", f"a password goes only to a known server, and {_MAKE_THEM}"),
    ("password_file", "user", "add it"),
    ("password_env", "user", "add it"),
    ("user_certificate", "server_certificate", _MAKE_THEM),
    ("user_certificate", "user_private_key", "add it"),
    ("user_private_key", "user_certificate", "add it"),
)


def check(name: str, device: DeviceSpec, tags: Mapping[str, TagSpec]) -> Iterator[Problem]:
    """Every problem of one device and of the tags on it."""
    for key, message in dict(_check_device(device)).items():
        yield Problem(f"devices.{name}.{key}", message)
    writers: dict[Address, str] = {}
    for tag_name, tag in tags.items():
        key = f"tags.{tag_name}.node"
        try:
            address = address_of(tag_name, tag)
        except ValueError as error:
            yield Problem(key, str(error))
            continue
        if tag.output and (first := writers.setdefault(address, tag_name)) != tag_name:
            yield Problem(key, f'the output "{first}" writes this node too; give each its own')


def _check_device(device: DeviceSpec) -> Iterator[tuple[str, str]]:
    try:
        parse_url(device.url)
    except ValueError as error:
        yield "url", str(error)
    for given, needed, fix in _NEEDS:
        if getattr(device, given) is not None and not getattr(device, needed):
            yield needed, f'is missing, and "{given}" needs it; {fix}'
    if device.user and bool(device.password_file) == bool(device.password_env):
        yield "user", 'needs either "password_file" or "password_env"'
    if device.user and device.user_certificate:
        yield "user_certificate", 'log in with this or with "user"; remove one'
    if device.password_env and not re.fullmatch(r"[A-Za-z_]\w*", device.password_env):
        yield "password_env", 'expected the name of a variable, like "SKID_PASSWORD"'
