"""Servers to send to, and services that wait less than they do in a plant."""

import pytest

from scanrig.messaging import mirror
from scanrig.station.sending import backlog, mqtt, notify, pager, service
from tests.station.sending.servers import SECRET, Mail, Mosquitto, Web


@pytest.fixture
def web():
    with Web() as server:
        yield server


@pytest.fixture
def mail():
    with Mail() as server:
        yield server


@pytest.fixture
def mosquitto(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", SECRET)
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture
def hurried(monkeypatch):
    for module, name, seconds in (
        (service, "TICK", 0.02),
        (service, "FIRST_RETRY", 0.02),
        (service, "LONGEST_RETRY", 0.2),
        (pager, "GATHER", 0),
        (pager, "SPACING", 0),
        (notify, "STORE_EVERY", 0),
        (notify, "DOWN_FOR", 0.1),
        (backlog, "STORE_AFTER", 0.2),
        (mqtt, "ALARM_AFTER", 0.5),
        # Scans come only when a test makes one.
        (mirror, "SILENCE", 600),
    ):
        monkeypatch.setattr(module, name, seconds)
