"""MQTT against mosquitto, and the store for a broker that is away."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from scanrig.core.commands import StartBatch
from scanrig.messaging import mirror
from scanrig.project import destinations
from scanrig.station.sending import backlog as stores
from scanrig.station.sending.backlog import Backlog
from tests.programs import wait_until
from tests.station.sending.hosting import Host
from tests.station.sending.servers import on

SAMPLE = Path(__file__).parents[2] / "formats/mqtt-1.sqlite"


def drain(backlog):
    found = []
    while backlog.waiting:
        number, messages = backlog.oldest()
        backlog.taken(number)
        found += messages
    return found


def test_what_a_restarted_broker_missed_arrives_in_order_with_its_own_times(
    tmp_path, mosquitto, hurried
):
    host = Host(tmp_path, {"mqtt": mosquitto.table})
    with mosquitto.subscriber("historian") as heard:
        with host:
            wait_until(
                lambda: on(heard, "tags/R1.temp") and not host.destination("mqtt")["waiting"]
            )
            assert host.test() == {"mqtt": {"taken": True, "why": ""}}
            mosquitto.stop()
            wait_until(lambda: host.signals.get("system.mqtt"))
            assert not host.test()["mqtt"]["taken"]
            host.scan(StartBatch(name="EC-1", sequence="R1.culture"))
            for value in range(40, 50):
                host.set("R1.temp", value)
            wait_until((tmp_path / "mqtt.sqlite").exists)
            mosquitto.start()
            wait_until(lambda: host.signals["system.mqtt"] is False)
            mosquitto.stop()
            host.set("R1.temp", 20)
            host.scan({"do": "act", "name": "R1.culture.abort"})
        # This time the station is restarted too.
        mosquitto.start()
        with host:
            wait_until(lambda: on(heard, "tags/R1.temp")[-1]["time"] > host.lab.epoch + 14.5)
            wait_until(lambda: not list(tmp_path.iterdir()))

    def first_times(topic, key):
        found = {}
        for it in on(heard, topic):
            found.setdefault(it[key], round(it["time"] - host.lab.epoch))
        return list(found.items())

    values = [37, *range(40, 50), 20]
    assert first_times("tags/R1.temp", "value") == list(
        zip(values, [1, *range(3, 14)], strict=True)
    )
    states = [("normal", 1), ("unacknowledged", 3), ("returned", 13)]
    assert first_times("alarms/R1.too_warm", "state") == states
    assert first_times("batches/R1.culture", "event") == [("started", 2), ("aborted", 14)]
    # A restarted broker may repeat a message, and the first status may come before the first scan.
    raised = next(it for it in on(heard, "alarms/R1.too_warm") if it["state"] != "normal")
    assert raised["batch"] == "EC-1"
    begun = next(it for it in on(heard, "status") if it["reason"] != "starting")
    assert begun["units"] == {"R1": "running", "R2": "running"}
    with mosquitto.subscriber() as late:
        wait_until(lambda: on(late, "status") and on(late, "tags/R1.culture.state"))
        assert on(late, "status")[0]["online"] is False
        assert on(late, "tags/R1.culture.state")[0]["state"] == "aborted"
        assert all(retained for _, _, retained in late) and not on(late, "test")


def test_only_chosen_tags_that_change_are_published_and_nothing_is_written(
    tmp_path, mosquitto, monkeypatch
):
    # Scans come only when the test makes one.
    monkeypatch.setattr(mirror, "SILENCE", 600)
    table = mosquitto.table | {"tags": ["*.temp"]}
    with mosquitto.subscriber() as heard, Host(tmp_path, {"mqtt": table}) as host:
        host.set("R2.temp", 30)
        wait_until(lambda: 30 in [it["value"] for it in on(heard, "tags/R2.temp")])
        assert [it.keys() for it in on(heard, "tags/R1.temp")] == [{"value", "quality", "time"}]
        assert not on(heard, "tags/R1.foam") and not list(tmp_path.iterdir())
        host.reload({"mqtt": table | {"tags": ["R1.temp"]}})
        wait_until(lambda: on(heard, "tags/R2.temp")[-1] is None)


def test_each_wrong_setup_is_named(tmp_path, mosquitto, hurried, monkeypatch):
    monkeypatch.setenv("WRONG", "guess")
    with Host(tmp_path, {}) as host:
        for change, why in (
            ({"password_env": "WRONG"}, "the broker refused the login: not authorized"),
            ({"password_env": "UNSET"}, "the environment variable UNSET is not set"),
            ({"ca_certificate": None}, "the server's certificate is not trusted"),
            ({"ca_certificate": "no.pem"}, "cannot read ca_certificate: No such file"),
            ({}, 'pip install "scanrig[mqtt]"'),
        ):
            if not change:
                monkeypatch.setattr(destinations, "find_spec", lambda module: None)
            host.reload({"mqtt": mosquitto.table | change})
            wait_until(lambda why=why: why in str(host.signals.get("system.mqtt")))


def test_the_store_keeps_to_its_size_and_counts_the_oldest_as_lost(tmp_path):
    backlog, sent = Backlog(tmp_path, 10**6), []
    for second in range(300):
        sent += (messages := [(f"tags/t{at}", os.urandom(40).hex()) for at in range(100)])
        backlog.add(second, messages)
        backlog.store(second)
    assert 0.7e6 < (tmp_path / "mqtt.sqlite").stat().st_size <= 10**6
    assert backlog.lost and drain(backlog) == sent[backlog.lost :]
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fails_leaves_the_messages_in_memory_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "MOST_IN_MEMORY", 20)
    backlog = Backlog(tmp_path / "gone", 10**6)
    for second in range(12):
        backlog.add(second, [("t", chr(65 + second))])
        backlog.store(second)
    assert backlog.trouble == "cannot use mqtt.sqlite: No such file or directory"
    (tmp_path / "gone").mkdir()
    backlog.store()
    assert (backlog.lost, backlog.trouble) == (2, "")
    assert "".join(payload for _, payload in drain(backlog)) == "CDEFGHIJKL"


@pytest.mark.parametrize("state", ["whole", "newer", "damaged"])
def test_the_stored_sample_opens_and_a_newer_or_damaged_file_is_kept(tmp_path, state):
    path = Path(shutil.copy(SAMPLE, tmp_path / "mqtt.sqlite"))
    if state == "newer":
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 2")
    elif state == "damaged":
        path.write_bytes(b"?" * 5000)
    before, backlog = path.read_bytes(), Backlog(tmp_path, 10**6)
    trouble = backlog.trouble
    backlog.add(0, [("tags/new", "{}")])
    backlog.store()
    *old, new = drain(backlog)
    assert new == ("tags/new", "{}")
    if state == "whole":
        assert old == [("tags/temp", '{"value":37.0,"quality":"good","time":1800000000.0}')]
    else:
        assert {"newer": "not 2; upgrade scanrig", "damaged": "mqtt.damaged"}[state] in trouble
        assert [it.read_bytes() for it in tmp_path.iterdir()] == [before]
