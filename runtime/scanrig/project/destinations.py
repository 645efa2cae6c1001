"""Where a project sends to: each URL, the library that it needs, and what is wrong with either."""

import logging
import os
from collections.abc import Iterator
from fnmatch import fnmatchcase
from importlib.util import find_spec
from typing import TYPE_CHECKING

from scanrig.core.errors import InputError, Problem, unknown
from scanrig.core.layout import Layout
from scanrig.core.names import is_hidden, member_of
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.sending import MqttSpec
from scanrig.core.schema.station import is_loopback

if TYPE_CHECKING:
    from apprise import Apprise

    from scanrig.project.loading import Project

USUAL_PING_LIMIT = 12.0
"""Seconds. A dead-man's switch commonly ignores requests that come faster."""

_EXTRAS = {"notify": ("apprise", "Apprise"), "mqtt": ("paho", "paho-mqtt")}


def check_recipients(spec: ProjectSpec) -> Iterator[Problem]:
    """A recipient of a misspelt unit would never hear of it."""
    for name, recipient in spec.notify.items():
        for unit in recipient.units:
            if unit not in spec.units:
                yield Problem(f"notify.{name}.units", unknown("unit", unit, spec.units))


def need_extra(extra: str) -> None:
    """Raise `InputError` unless the library of the extra "notify" or "mqtt" is installed."""
    module, library = _EXTRAS[extra]
    if find_spec(module) is None:
        raise InputError(f'{library} is not installed; run: pip install "scanrig[{extra}]"')


def from_environment(variable: str) -> str:
    """The value of an environment variable, or `InputError`."""
    if not (value := os.environ.get(variable, "")):
        raise InputError(f"the environment variable {variable} is not set; set it for scanrig run")
    return value


def secret_url(project: "Project", recipient: str | None) -> str:
    """The whole URL of a recipient, or with None of the heartbeat. Never show or store it."""
    document = project.document
    table = document["heartbeat"] if recipient is None else document["notify"][recipient]
    if variable := table.get("url_env"):
        return from_environment(variable).strip()
    url: str = table["url"].revealed
    return url


def apprise_for(url: str) -> "Apprise":
    """An Apprise that sends to a URL, or `InputError`. Nothing is contacted."""
    need_extra("notify")
    import apprise

    # Its log quotes URLs and their parts, and its own handler drops them.
    logging.getLogger("apprise").propagate = False
    # With no threads of its own, a server that hangs cannot hold up the end of the process.
    sender = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False, service_timeout=0))
    try:
        is_taken = sender.add(url)
    except Exception:
        is_taken = False
    if not is_taken:
        raise InputError("Apprise does not take this URL; compare it with its service's syntax")
    return sender


def published_tags(layout: Layout) -> list[str]:
    """The tags that `[mqtt]` publishes."""
    spec = layout.spec
    assert spec.mqtt
    names = [name for name in layout.tags if not is_hidden(name)]
    if (patterns := spec.mqtt.tags) is None:
        return [name for name in names if name in spec.tags or member_of(name, spec.sequences)]
    return [name for name in names if any(fnmatchcase(name, it) for it in patterns)]


def doubtful_destinations(project: "Project") -> Iterator[Problem]:
    """What would keep a run on this machine from sending. Control runs all the same."""
    spec = project.spec
    for name, recipient in spec.notify.items():
        try:
            need_extra("notify")
            apprise_for(secret_url(project, name))
        except InputError as error:
            yield Problem(f"notify.{name}.{'url' if recipient.url else 'url_env'}", str(error))
    if spec.heartbeat:
        try:
            secret_url(project, None)
        except InputError as error:
            yield Problem("heartbeat.url_env", str(error))
        if spec.heartbeat.every < USUAL_PING_LIMIT:
            yield Problem("heartbeat.every", "many services ignore more than five pings a minute")
    if spec.mqtt:
        yield from _doubtful_broker(spec.mqtt, project.layout)


def _doubtful_broker(mqtt: MqttSpec, layout: Layout) -> Iterator[Problem]:
    try:
        need_extra("mqtt")
        if mqtt.password_env:
            from_environment(mqtt.password_env)
    except InputError as error:
        yield Problem("mqtt", str(error))
    if mqtt.password_env and not mqtt.uses_tls and not is_loopback(mqtt.address[0]):
        yield Problem("mqtt.url", 'the password crosses the network in the clear; use "mqtts://"')
    for pattern in mqtt.tags or ():
        if not any(fnmatchcase(name, pattern) for name in layout.tags):
            yield Problem("mqtt.tags", unknown("tag", pattern, layout.tags))
