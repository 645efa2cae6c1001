"""The `[notify.NAME]`, `[heartbeat]` and `[mqtt]` tables: what a run sends to the outside."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from scanrig.core.durations import Duration
from scanrig.core.schema.history import Size
from scanrig.core.schema.logic import Priority
from scanrig.core.schema.scope import Reference
from scanrig.core.schema.table import PositiveDuration, Table

MAX_RECIPIENTS = 1000
LONGEST_TOPIC = 200

_BROKER = re.compile(
    r"(mqtts?)://(?:\[([0-9a-f:.]+)\]|((?:[a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}))(?::(\d{1,5}))?/?",
    re.IGNORECASE | re.ASCII,
)
_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _check_variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise ValueError('expected the name of an environment variable, like "ON_CALL_URL"')
    return name


Variable = Annotated[str, AfterValidator(_check_variable)]


class SecretAddress(Table):
    """A table whose URL is a secret. Once loaded, `url` shows no more than its scheme."""

    url: str | None = None
    """Where to send to. No log, record or page shows it."""
    url_env: Variable | None = None
    """The environment variable that holds the URL, in place of `url`."""

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        if (self.url is None) == (self.url_env is None):
            raise ValueError('give either "url" or "url_env"')
        return self


class NotifySpec(SecretAddress):
    """Somebody to tell when the plant needs a person. The URL is any that Apprise takes."""

    priority: Priority = "low"
    """The least priority that is sent."""
    after: Duration = 0.0
    """Send only what nobody has acknowledged for this long."""
    repeat: Duration = 1800.0
    """Send again at this interval, until somebody acknowledges. 0 sends once."""
    units: list[Reference] = Field(default_factory=list)
    """Send only what is about these units, or about no unit. Default: everything, and in a
    template its own unit."""
    link: str | None = Field(None, max_length=500)
    """The station's address as the recipient reaches it. Default: from `[station]`."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is not None and "://" not in url:
            raise ValueError('expected an Apprise URL, like "mailtos://…" or "json://HOST/PATH"')
        return url

    @field_validator("link")
    @classmethod
    def _check_link(cls, link: str | None) -> str | None:
        if link is not None and not re.fullmatch(r"https?://[^\s@#?]+", link):
            raise ValueError('write it like "https://gateway.example.org:8443"')
        return link


class HeartbeatSpec(SecretAddress):
    """A URL that is fetched while control runs, for a dead-man's switch elsewhere."""

    every: PositiveDuration = 60.0
    """The time between two requests."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is not None and not url.startswith(("http://", "https://")):
            raise ValueError('expected a URL that begins with "https://" or "http://"')
        return url


class MqttSpec(Table):
    """An MQTT broker to publish to. Relative paths start at the project's folder."""

    url: str
    """Like "mqtt://127.0.0.1:1883", or with TLS "mqtts://broker.example.org:8883"."""
    topic: str | None = None
    """What every topic begins with. Default: "scanrig/" and the project's name."""
    tags: list[str] | None = None
    """The tags to publish; `*` stands for any text. Default: the project's tags, and the signals
    of its sequences."""
    every: PositiveDuration = 1.0
    """The time between two looks at the tags. Those that have changed are published."""
    user: str | None = Field(None, min_length=1, max_length=200)
    """The user name to log in with. Default: anonymous."""
    password_env: Variable | None = None
    """The environment variable that holds the user's password."""
    ca_certificate: str | None = None
    """The PEM file of the authority that signed the broker's certificate. Default: the system's."""
    certificate: str | None = None
    """The PEM file of a certificate to log in with."""
    private_key: str | None = None
    """The PEM file of that certificate's key, with no passphrase."""
    client_id: str | None = Field(None, min_length=1, max_length=200)
    """The name by which the broker knows this gateway. Default: one made from the host's name and
    the state folder."""
    max_size: Size = 100 * 10**6
    """How much is stored for a broker that is away. Past it, the oldest makes way."""

    @property
    def uses_tls(self) -> bool:
        """Whether the connection is encrypted."""
        return self.url.lower().startswith("mqtts:")

    @property
    def address(self) -> tuple[str, int]:
        """The broker's host and port."""
        found = _BROKER.fullmatch(self.url)
        assert found
        return found[2] or found[3], int(found[4] or _BROKER_PORTS[found[1].lower()])

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if "@" in url:
            raise ValueError('keep the login out of the URL; give "user" and "password_env"')
        found = _BROKER.fullmatch(url) if len(url) < 300 else None
        if not found or not 0 < int(found[4] or 1) < 65536:
            raise ValueError('write it like "mqtt://127.0.0.1:1883", or with TLS "mqtts://HOST"')
        return url

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str | None) -> str | None:
        if topic is None:
            return None
        topic = topic.rstrip("/")
        is_plain = topic.isprintable() and not re.search(r"[+#]|^\$", topic)
        if not (is_plain and 0 < len(topic) <= LONGEST_TOPIC):
            raise ValueError(
                f'a topic has 1 to {LONGEST_TOPIC} printable characters, no "+" or "#", and no '
                '"$" at its start; write it like "site/lab"'
            )
        return topic

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.password_env and not self.user:
            raise ValueError('"password_env" needs "user"; add it')
        if bool(self.certificate) != bool(self.private_key):
            raise ValueError('give both "certificate" and "private_key", or neither')
        if (self.certificate or self.ca_certificate) and not self.uses_tls:
            raise ValueError('certificates need TLS; begin the URL with "mqtts://"')
        return self
