"""A write is audited however early it is refused."""

import httpx
import pytest

from scanrig import InputError
from scanrig.realtime.supervisor.command_path import MOST_REFUSALS
from scanrig.records.audit import read_audit, verify_audit
from tests.programs import wait_until


def test_early_refusals_are_audited_once_each_and_a_flood_of_them_is_cut_off(oven):
    with oven.run("--set", "station.listen=127.0.0.1:0"):
        oven.wait_for_control()
        [url] = wait_until(lambda: oven.status()["urls"])
        with httpx.Client(base_url=url, timeout=60, trust_env=False) as web:
            for _ in range(2):
                assert web.put("/api/tags/fed", json={"value": 1}).status_code == 404
                assert web.put("/api/tags/feed", json={"valve": 2}).status_code == 422
                command = {"do": "force", "name": "fan", "value": 3, "duration": "soon"}
                assert web.post("/api/commands", json=command).status_code == 422
            assert web.post("/api/session", json={"password": "secret"}).status_code == 422
        wait_until(lambda: read_audit(oven.state)[0]["action"] == "force")
        for days in range(8, 8 + MOST_REFUSALS + 5):
            with pytest.raises(InputError):
                oven.order("shelve", "high_feed", duration=f"{days}d")
    entries = read_audit(oven.state, None)[::-1]
    refused = [(it["action"], it["target"], it["asked"]) for it in entries if it["refusal"]]
    assert refused[:4] == [
        ("set", "fed", 1),
        ("set", "feed", {"valve": 2}),
        ("force", "fan", {"value": 3, "duration": "soon"}),
        ("shelve", "high_feed", {"duration": "8d"}),
    ]
    assert len(refused) == MOST_REFUSALS
    assert sum(it["action"] == "gap" for it in entries) == 1
    assert "secret" not in (oven.state / "audit.jsonl").read_text()
    assert not verify_audit(oven.state).faults
