"""`scanrig run` with all three tables, from the first alarm to a search of every byte it leaves."""

import json
import os
import shutil
import signal
import zlib
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from scanrig.realtime.supervisor.instance import scratch_folder
from scanrig.records.recording.frames import whole_frames
from tests.processes import running, scanrig_here
from tests.programs import wait_until
from tests.station.sending.servers import SECRET, on

TABLES = """
[station]
listen = "127.0.0.1:0"

[notify.on_call]
url = "{on_call}"
priority = "high"

[notify.backup]
url_env = "BACKUP_URL"
after = "3s"
units = ["R2"]

[notify.by_mail]
url = "{by_mail}"
priority = "critical"

[heartbeat]
every = "500ms"

[mqtt]
{mqtt}
"""


def everything_in(*folders):
    """Each file's bytes, its frames if it is a recording, and what zlib unpacks from any place."""
    for path in (it for folder in folders if folder for it in folder.rglob("*") if it.is_file()):
        with suppress(FileNotFoundError):
            yield path, (content := path.read_bytes())
            for _, _, frame in whole_frames(content):
                yield path, zlib.decompressobj(-zlib.MAX_WBITS).decompress(frame.packed)
            for at in (at for at, byte in enumerate(content) if byte == 0x78):
                with suppress(zlib.error):
                    yield path, zlib.decompressobj().decompress(memoryview(content)[at:])


def test_a_run_wakes_people_and_publishes_and_leaves_no_secret(tmp_path, web, mail, mosquitto):
    project, state, said = tmp_path / "lab.toml", tmp_path / "state", []
    for name in ("lab.toml", "vessel.toml"):
        shutil.copy(Path(__file__).with_name(name), tmp_path)
    mqtt = "\n".join(f'{key} = "{value}"' for key, value in mosquitto.table.items())
    tables = TABLES.format(on_call=web.url("first"), by_mail=mail.url(), mqtt=mqtt)
    project.write_text(project.read_text() + tables)
    ping = f"heartbeat.url={web.url('ping', 'http')}"
    command = ("run", project, "--state", state, "--set", ping)
    environment = os.environ | {"BACKUP_URL": web.url("backup")}

    def ask(*words, status=0):
        name = words[: 1 + (words[0] in ("notify", "batch"))]
        done = scanrig_here(*name, project, *words[len(name) :], "--state", state, status=status)
        said.append(done.stdout + done.stderr)
        return done.stdout + done.stderr

    def now():
        return json.loads(ask("status", "--json"))

    def stored_as_told(concern):
        stored = json.loads((state / "notify.json").read_text())["open"]
        return stored.get(concern, {}).get("told", {})

    def nothing_is_owed():
        # A busy machine may raise an alarm of its own at any time.
        if {it["state"] for it in now()["alarms"].values()} & {"unacknowledged", "returned"}:
            ask("acknowledge")
        return not [*state.glob("notify.json"), *state.glob("mqtt.sqlite")]

    web.answers["first"] = 500
    with mosquitto.subscriber("plant historian") as heard:
        with running(*command, env=environment) as run:
            run.wait_for("control started")
            [url] = wait_until(lambda: now()["urls"], 120)
            wait_until(lambda: web.taken("ping") and on(heard, "tags/R2.temp"))
            assert "no destination" in ask("notify", "test", "nobody", status=2)
            results = ask("notify", "test", status=1)
            assert "on_call: not sent: the server answered with HTTP status 500" in results
            assert results.count("its server took the test") == 4
            assert mail.mails and web.taken("backup", "sent this test")

            # Nobody acknowledges, and the first recipient's server is down.
            mosquitto.stop()
            (recipe := tmp_path / "a.toml").write_text('format=1\nname="A"\nsequence="culture"')
            ask("batch", "start", "--id", "EC-1", "--recipe", recipe, "--unit", "R2")
            ask("set", "R2.temp", "39.5")
            [page] = wait_until(lambda: web.taken("backup", "R2.temp"))
            assert "Unit: R2\nBatch: EC-1\nValue: R2.temp = 39.5 °C\nSince: " in page["message"]
            assert f"{url.rstrip('/')}/#/" in page["message"]
            wait_until(lambda: web.taken("backup", "R2.culture asks: Is the drain shut?"))
            wait_until(lambda: "system.notify" in now()["alarms"], 120)
            assert "notify.on_call: failing" in ask("notify", "status")
            wait_until(lambda: (state / "mqtt.sqlite").exists())
            wait_until(lambda: "backup" in stored_as_told("alarm R2.too_warm"))

            assert SECRET not in ask("reload", "--set", f"notify.x.url={web.url('x')}", status=2)
            project.write_text(project.read_text().replace("/first/", "/second/"))
            web.answers["second"] = 503
            diff = ask("reload", "--set", "heartbeat.every=400ms")
            assert '~ notify.on_call.url: "json://(hidden)" → "json://(hidden)"' in diff
            with httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
                tested = client.post("/api/destinations/test", json={"name": "backup"})
                assert tested.json() == {"notify.backup": {"taken": True, "why": ""}}
                for route in ("project", "status", "destinations", "audit", "events", "tags"):
                    said.append(client.get(f"/api/{route}").raise_for_status().text)
            left = list(everything_in(state, scratch_folder(state)))
            processes = [psutil.Process(run.pid), *run.children()]
            # All stand still first, or one could see another die and end in good order.
            for how in (signal.SIGSTOP, signal.SIGKILL):
                for process in processes:
                    with suppress(psutil.NoSuchProcess):
                        process.send_signal(how)
            psutil.wait_procs(processes, 10)
            said.append(run.log)

        # After the power cut, all that was owed arrives, and nothing comes twice.
        del web.answers["second"]
        mosquitto.start()
        web.answers["ping"] = 204
        with running(*command, env=environment) as run:
            wait_until(lambda: web.taken("second", "R2.temp = 39.5"), 120)
            wait_until(lambda: "unacknowledged" in str(on(heard, "alarms/R2.too_warm")))
            assert "the last reload's options still apply" in run.log
            wait_until(lambda: any(it[:2] == ("ping", 204) for it in web.requests))
            assert len(web.taken("backup", "R2.temp")) == 1
            ask("act", "R2.culture.abort")
            ask("acknowledge")
            wait_until(lambda: len({it["event"] for it in on(heard, "batches/R2.culture")}) == 2)
            wait_until(nothing_is_owed)
            before, will = len(heard), {"online": False, "control": "unknown"}
            psutil.Process(now()["pids"]["station"]).kill()
            wait_until(lambda: will in on(heard[before:], "status"))
            assert run.end() == 0
            said += [run.log, run.output]

    assert '"action":"test"' in (state / "audit.jsonl").read_text().replace(" ", "")
    ask("replay")
    ask("batch", "report", "--id", "EC-1", "--html", state / "report.html")
    left += everything_in(state)
    names = {path.name for path, _ in left}
    assert {"reload.json", "notify.json", "mqtt.sqlite", "project.pickle", "audit.jsonl"} <= names
    assert any(b"json://(hidden)" in it for path, it in left if path.parent.name == "recording")
    assert not [path for path, content in left if SECRET.encode() in content]
    assert not [text for text in [*said, str(heard)] if SECRET in text]
