"""Open the certificates and keys that a project names.

Loading a project leaves them shut, so that it simulates and replays on a machine without them.
"""

import ssl
from collections.abc import Iterator
from pathlib import Path

from scanrig.core.errors import InputError, Problem
from scanrig.core.schema.sending import MqttSpec
from scanrig.core.schema.station import StationSpec
from scanrig.drivers.registry import driver_name
from scanrig.project.loading import Project


def check_key_files(project: Project) -> Iterator[Problem]:
    """What a run would find wrong with the files of the devices, the station and the broker."""
    spec = project.spec
    for name, device in spec.devices.items():
        driver = project.catalog.driver(driver_name(device))
        folder = project.folder / device.folder
        for key, message in driver.check_key_files(driver.Device.of(device), folder):
            yield Problem(f"devices.{name}.{key}", message)
    try:
        if spec.station:
            station_tls(spec.station, project.folder)
    except InputError as error:
        yield Problem(*str(error).split(": ", 1))
    try:
        if spec.mqtt and spec.mqtt.uses_tls:
            mqtt_tls(spec.mqtt, project.folder)
    except InputError as error:
        yield Problem("mqtt", str(error))


def station_tls(spec: StationSpec, folder: Path) -> ssl.SSLContext | None:
    """What the station serves HTTPS with, or `InputError`. Paths start at `folder`."""
    if not (spec.certificate and spec.private_key):
        return None
    files = {"certificate": folder / spec.certificate, "private_key": folder / spec.private_key}
    for key, path in files.items():
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"station.{key}: cannot read {path}: {error.strerror}") from None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password at all, OpenSSL would ask the terminal for one.
        context.load_cert_chain(files["certificate"], files["private_key"], password="")
    except ssl.SSLError:
        raise InputError(
            f"station.certificate: {spec.certificate} and {spec.private_key} are not a certificate "
            "and its key; both must be PEM files, and the key must have no passphrase"
        ) from None
    return context


def mqtt_tls(spec: MqttSpec, folder: Path) -> ssl.SSLContext:
    """What the broker is reached with, or `InputError`. Paths start at `folder`."""
    key = "ca_certificate"
    try:
        authority = folder / spec.ca_certificate if spec.ca_certificate else None
        context = ssl.create_default_context(cafile=authority)
        if spec.certificate and spec.private_key:
            key = "certificate and private_key"
            files = folder / spec.certificate, folder / spec.private_key
            # With no password given, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(*files, password="")
    except (OSError, ValueError) as error:
        is_content = isinstance(error, ssl.SSLError | ValueError)
        why = "expected PEM, with no passphrase" if is_content else getattr(error, "strerror", "")
        raise InputError(f"cannot read {key}: {why}") from None
    return context
