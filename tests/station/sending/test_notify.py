"""Notifications and the heartbeat, against servers that work, refuse, fail and hang."""

import threading

import pytest

from scanrig.core.errors import InputError
from scanrig.project import destinations
from scanrig.station.sending import heartbeat, service
from tests.programs import wait_until
from tests.station.sending.hosting import Host
from tests.station.sending.servers import SECRET, refusing_port

pytestmark = pytest.mark.usefixtures("hurried")


def recipients(**urls):
    return {"notify": {name: {"url": url} for name, url in urls.items()}}


def test_each_way_to_fail_is_named_and_none_keeps_a_working_recipient_waiting(
    tmp_path, web, mail, caplog, capfd
):
    web.answers |= {"broken": 503, "silent": "hang"}
    with refusing_port() as dead:
        urls = {
            "broken": web.url("broken"),
            "silent": web.url("silent") + "?rto=0.2",
            "stuck": web.url("silent") + "?rto=600",
            "absent": f"json://127.0.0.1:{dead}/{SECRET}",
            "no_mail": mail.url(port=dead),
            "locked_out": mail.url(password=f"{SECRET}2"),
            "works": web.url("works") + "?format=html",
        }
        with Host(tmp_path, recipients(**urls)) as host:
            host.set("R1.temp", 39)
            wait_until(lambda: web.taken("works"))
            wait_until(lambda: str(host.signals.get("system.notify")).count("notify.") == 5)
            assert host.signals["system.notify"].split("; ") == [
                "notify.broken: the server answered with HTTP status 503",
                "notify.silent: the server did not answer in time",
                "notify.absent: the server refused the connection",
                "notify.no_mail: the server refused the connection",
                "notify.locked_out: the mail server refused the login, with code 535",
            ]
            del web.answers["broken"]
            wait_until(lambda: host.destination("notify.broken")["state"] == "ok")
    assert len(web.taken("works")) == len(web.taken("broken")) == 1
    assert "&lt;b&gt;warm&lt;/b&gt;" in web.taken("works")[0]["message"]
    ours = [it.getMessage() for it in caplog.records if it.name != "mail.log"]
    assert SECRET not in str(ours) + str(capfd.readouterr())


def test_a_mail_outlasts_a_server_that_fails_and_hangs_and_a_restart(tmp_path, mail, monkeypatch):
    mail.answer = f"451 not now, {SECRET}"
    host, others = Host(tmp_path, recipients(night=mail.url())), set(threading.enumerate())
    with host:
        host.set("R2.temp", 39)
        trouble = wait_until(lambda: host.signals.get("system.notify"))
        assert trouble == "notify.night: the mail server refused the message"
        with monkeypatch.context() as impatient:
            impatient.setattr(service, "PATIENCE", 0.3)
            mail.answer = "hang"
            wait_until(lambda: "in time" in host.signals["system.notify"])
    # An attempt that was given up goes on in its thread, and must not meet a server that works.
    mail.answer = "451 not now"
    wait_until(lambda: all(it.name != "sending" for it in set(threading.enumerate()) - others))
    mail.answer = "250 OK"
    with host:
        wait_until(lambda: host.destination("notify.night")["state"] == "ok")
    with host:
        assert host.test() == {"notify.night": {"taken": True, "why": ""}}
        assert not host.destination("notify.night")["waiting"]
        host.scan({"do": "acknowledge"})
    alarm, test = mail.mails
    assert alarm["Subject"] == "lab 1: alarm R2.too_warm (high)"
    assert alarm.get_content_type() == "text/plain" and "<b>warm</b>" in alarm.get_content()
    assert "ada sent this test" in test.get_content()
    assert not list(tmp_path.iterdir())


def test_control_that_stays_down_is_told_though_the_stored_file_is_useless(tmp_path, web):
    (tmp_path / "notify.json").write_text('{"format": 1, "open": [')
    (tmp_path / "notify.coming").mkdir()
    with Host(tmp_path, recipients(night=web.url("night"))) as host:
        host.scan(control="down", reason="it hung")
        [message] = wait_until(lambda: web.taken("night"))
        assert message["message"].startswith("Critical: Control is down: it hung\n")
        wait_until(lambda: "cannot write" in host.destination("notify.night")["trouble"])


def test_a_recipient_who_can_never_be_reached_is_an_alarm_at_once(tmp_path, web, monkeypatch):
    tables = {"unset": {"url_env": "NO_SUCH_URL"}, "odd": {"url": f"pigeon://{SECRET}"}}
    with Host(tmp_path, {"notify": tables}) as host:
        wait_until(lambda: str(host.signals.get("system.notify")).count("notify.") == 2)
        assert "NO_SUCH_URL is not set" in host.signals["system.notify"]
        assert "notify.odd: Apprise does not take this URL" in host.signals["system.notify"]
        host.reload(recipients(odd=web.url("mended")))
        wait_until(lambda: host.signals["system.notify"] is False)
        monkeypatch.setattr(destinations, "find_spec", lambda module: None)
        assert 'pip install "scanrig[notify]"' in host.test("odd")["notify.odd"]["why"]


def test_the_heartbeat_stops_with_control_and_sees_through_an_ignored_ping(
    tmp_path, web, monkeypatch
):
    monkeypatch.setattr(heartbeat, "TIMEOUT", 1.0)
    with Host(tmp_path, {"heartbeat": {"url": web.url("ping", "http"), "every": 0.02}}) as host:
        wait_until(lambda: len(web.taken("ping")) > 2)
        assert web.requests[0][3].headers["Authorization"].startswith("Basic ")
        for answer, why in ((b"OK (not found)", "ignored"), ("hang", "in time"), (404, "404")):
            web.answers["ping"] = answer
            wait_until(lambda why=why: why in str(host.signals.get("system.heartbeat")))
        del web.answers["ping"]
        wait_until(lambda: host.signals["system.heartbeat"] is False)
        host.scan({"do": "stop"})
        count = len(web.requests)
        assert not host.test()["heartbeat"]["taken"]
        assert host.destination("heartbeat")["state"] == "paused"
        # A message that is sent meanwhile shows that the services have had their turns.
        host.reload(recipients(a=web.url("a")) | {"heartbeat": {"url": web.url("new", "http")}})
        assert host.test("a")["notify.a"]["taken"]
        assert len(web.requests) <= count + 2 and not web.taken("new")
        host.scan({"do": "start"})
        wait_until(lambda: web.taken("new"))
    assert not list(tmp_path.iterdir())


def test_a_simulation_sends_nothing(tmp_path, web):
    tables = recipients(night=web.url("night")) | {"heartbeat": {"url": web.url("ping", "http")}}
    with Host(tmp_path, tables | {"mqtt": {"url": f"mqtt://127.0.0.1:{web.port}"}}, True) as demo:
        demo.set("R1.temp", 39)
        with Host(tmp_path / "real", recipients(night=web.url("real"))) as real:
            real.set("R1.temp", 39)
            wait_until(lambda: web.requests)
        with pytest.raises(InputError, match="a simulation sends nothing"):
            demo.test()
        assert {it["state"] for it in demo.station.destinations().values()} == {"off"}
        assert not demo.lab.mirror.listeners
    assert [it[0] for it in web.requests] == ["real"]
