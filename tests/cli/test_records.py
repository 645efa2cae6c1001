import csv
import io
import json
import os

import pytest

from scanrig.core.values import bad
from scanrig.messaging.messages import Actor
from scanrig.records.audit import AuditTrail
from scanrig.records.store import StoredEvent
from scanrig.records.users import Users
from tests.processes import scanrig
from tests.records.recorder import EPOCH, Recorder


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **options):
        env = os.environ | {"TZ": "CET-1", "SCANRIG_STATE": str(tmp_path)}
        return scanrig(*arguments, env=env, **options)

    return run


@pytest.fixture
def recorded(tmp_path):
    recorder = Recorder(tmp_path, {"temp": None, "v": 2, "alarm.hot": None})
    suspect = {599: {0: bad("no;=answer")}}
    recorder.scans(range(600), lambda t: [-t / 2, [t, 1], False], lambda t: suspect.get(t, {}))
    recorder.end().write(StoredEvent(EPOCH, "alarm", "hot", "unacknowledged", "=1+1 °C", "high"))


def table(text):
    return list(csv.reader(io.StringIO(text)))


def test_export_writes_every_row_of_the_projects_tags(run, recorded):
    head, *rows = table(run("export", "bioreactor").stdout)
    assert head == ["time", "temp", "temp.quality", "v[0]", "v[0].quality", "v[1]", "v[1].quality"]
    assert rows[1] == ["2027-01-15T08:00:01.000Z", "-0.5", "good", "1", "good", "1", "good"]
    assert (len(rows), rows[-1][1:3]) == (600, ["", "bad: no;'=answer"])


def test_export_takes_tags_and_a_window_in_local_time(run, recorded):
    window = "--from", "2027-01-15 09:01", "--to", "2027-01-15T08:01:01Z"
    assert table(run("export", "bioreactor", "v[0]", "--extremes", *window).stdout)[1:] == [
        ["2027-01-15T08:01:00.000Z", "60", "60", "60", "good"],
        ["2027-01-15T08:01:01.000Z", "61", "61", "61", "good"],
    ]
    assert len(table(run("export", "bioreactor", "alarm.hot", "--last", "1min").stdout)) == 62


def test_an_exported_event_cannot_run_as_a_formula(run, recorded, tmp_path):
    run("export", "bioreactor", "--events", "--csv", tmp_path / "events.csv")
    rows = table((tmp_path / "events.csv").read_text("utf-8-sig"))
    assert rows[1][1:] == ["alarm", "hot", "unacknowledged", "high", "'=1+1 °C"]


def test_export_refuses_bad_input_and_overwrites_nothing(run, recorded, tmp_path):
    (file := tmp_path / "kept.csv").write_text("kept")
    for arguments, cause in (
        (["tmp"], 'did you mean "temp"'),
        (["--from", "yesterday"], "is no time"),
        (["--events", "--from", "2027-02-01", "--to", "2027-01-01"], "before the end"),
        (["--state", tmp_path / "none"], "no history here"),
        (["--csv", tmp_path / "history.sqlite"], "overwrite the state"),
    ):
        assert cause in run("export", "bioreactor", "--csv", file, *arguments, status=2).stderr
    assert file.read_text() == "kept"


def test_audit_lists_entries_as_plain_text(run, tmp_path):
    trail, actor = AuditTrail(tmp_path), Actor("shift", "operator", "cli")
    trail.record(EPOCH, actor, "set", "setpoint", 37, 38)
    trail.begin(EPOCH, actor, "set", "\x1b[2Jpump\n", 5)
    _, first, second = run("audit", "bioreactor").stdout.splitlines()
    assert "shift (operator, cli)" in first and first.endswith("37 -> 38")
    assert second.endswith("outcome unknown (asked: 5)") and "\x1b" not in second
    (entry,) = json.loads(run("audit", "bioreactor", "--json", "--limit", 1).stdout)["entries"]
    assert entry["number"] == 2


def test_audit_verify_fails_on_a_changed_cut_or_deleted_trail(run, tmp_path):
    for value in (38, 39):
        AuditTrail(tmp_path).record(EPOCH, Actor("a", "operator", "cli"), "set", "sp", 37, value)
    seal = run("audit", "bioreactor", "--verify").stdout.split()[-1]
    path = tmp_path / "audit.jsonl"
    first, second = path.read_text().splitlines(keepends=True)
    path.write_text(first.replace('"after":38', '"after":36') + second)
    done = run("audit", "bioreactor", "--verify", "--json", status=1)
    assert "line 1" in done.stderr and json.loads(done.stdout)["intact"] is False
    path.write_text(first)
    assert "cut off" in run("audit", "bioreactor", "--seal", seal, status=1).stderr
    path.unlink()
    run("audit", "bioreactor", "--verify", status=1)


def test_users_are_added_changed_and_removed(run, tmp_path):
    users = Users(tmp_path)
    run("users", "add", "bioreactor", "shift", "--role", "operator", input="\ufeffpass wörd 1\r\n")
    assert users.login("shift", "pass wörd 1") == "operator"
    run("users", "password", "bioreactor", "shift", input="pass word 2")
    run("users", "role", "bioreactor", "shift", "engineer")
    assert users.login("shift", "pass word 2") == "engineer"
    assert run("users", "list", "bioreactor").stdout.split() == ["shift", "engineer"]
    assert "no login is needed" in run("users", "remove", "bioreactor", "shift").stdout
    trail = run("audit", "bioreactor").stdout
    assert len(trail.splitlines()) == 5 and "pass w" not in trail


def test_a_short_or_absent_password_or_one_in_the_arguments_is_refused(run, tmp_path):
    assert "8 to" in run("users", "add", "bioreactor", "a", input="short\n", status=2).stderr
    assert "no password" in run("users", "add", "bioreactor", "a", input="", status=2).stderr
    run("users", "add", "bioreactor", "a", "long enough", input="long enough", status=2)
    assert not Users(tmp_path).any()


def test_export_last_ends_where_the_record_does_after_a_clock_was_set_right(run, tmp_path):
    recorder, a_year_ahead = Recorder(tmp_path), EPOCH + 365 * 86400
    recorder.scans(range(300), lambda t: [t], epoch=a_year_ahead)
    recorder.write(StoredEvent(a_year_ahead, "alarm", "early", "unacknowledged", ""))
    recorder.scans(range(300, 400), lambda t: [t]).end()
    recorder.write(StoredEvent(EPOCH + 401, "control", "control", "down", "the run has ended"))
    rows = table(run("export", "bioreactor", "--last", "2s").stdout)[1:]
    assert [row[1] for row in rows] == ["397", "398", "399"]
    events = table(run("export", "bioreactor", "--events", "--last", "1h").stdout)[1:]
    assert [row[2] for row in events] == ["control"]
