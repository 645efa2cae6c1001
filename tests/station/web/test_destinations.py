"""The System page's card of notifications and MQTT, on a real run."""

from playwright.sync_api import expect

from tests.station.sending.hosting import LAB
from tests.station.sending.servers import SECRET, Web, refusing_port
from tests.station.web.stations import Client, add_users, station


def test_an_operator_sees_how_each_destination_stands_and_sends_a_test(tmp_path, visit):
    add_users(tmp_path)
    with Web() as web, refusing_port() as dead:
        web.answers["backup"] = 403
        settings = (
            f"--set=notify.on_call.url={web.url('on_call')}",
            f"--set=notify.backup.url={web.url('backup')}",
            # Neither is to hear of the dead broker's alarm, which comes after half a minute.
            "--set=notify.on_call.after=5min",
            "--set=notify.backup.after=10min",
            f"--set=heartbeat.url={web.url('ping', 'http')}",
            f"--set=mqtt.url=mqtt://127.0.0.1:{dead}",
        )
        with station("run", LAB, "--state", tmp_path, *settings) as client:
            with Client(client.url, "vera") as viewer:
                assert viewer.post("/api/destinations/test", json={}).status_code == 403
            page = visit(f"{client.url.rstrip('/')}/#/system", "otto", (1280, 800))
            card = page.get_by_role("region", name="Notifications and MQTT")
            on_call, backup, heartbeat, mqtt = (
                card.get_by_role("row", name=it)
                for it in ("notify.on_call", "notify.backup", "heartbeat", "mqtt://")
            )
            expect(on_call).to_contain_text("Not tried yet")
            on_call.get_by_role("button").click()
            expect(on_call).to_contain_text("OK")
            assert len(web.taken("on_call")) == len(web.taken("on_call", "otto sent this")) == 1
            backup.get_by_role("button").click()
            expect(page.get_by_role("alert")).to_contain_text("the test was not sent")
            expect(backup).to_contain_text("Failed the server answered with HTTP status 403")
            expect(heartbeat).to_contain_text("OK")
            expect(mqtt).to_contain_text("the server refused the connection")
            assert SECRET not in page.content()
