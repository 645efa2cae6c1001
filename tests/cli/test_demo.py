import os
import re
import signal

import httpx
import pytest

from tests.processes import running, scanrig
from tests.programs import wait_until
from tests.realtime.supervisor.oven import is_gone

FREE_PORT = ("--set", "station.listen=127.0.0.1:0")


@pytest.mark.parametrize(("via", "scheme"), [(None, "modbus://"), ("opcua", "opc.tcp://")])
def test_ctrl_c_leaves_the_valves_shut_and_no_process_behind(via, scheme):
    bus = ("--via", via) if via else ()
    with running("demo", *bus, "--speed", 20, *FREE_PORT, start_new_session=True) as demo:
        demo.wait_for("in a browser")
        assert f"its plant answers at {scheme}127.0.0.1:" in demo.output
        url = re.search(r"http://\S+", demo.output)[0].rstrip("/")
        with httpx.Client(base_url=url, timeout=60, trust_env=False) as station:
            assert station.put("/api/tags/setpoint", json={"value": 40}).is_success
            wait_until(lambda: (station.get("/api/tags").json()["valve"]["value"] or 0) > 1)
            assert station.get("/api/status").json()["trainer"]["on_the_bus"] is bool(via)
        demo.wait_for("hot_valve=true")
        children = demo.children()
        os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(60) == 0
        assert "left with valve = 0, cold_valve = false, hot_valve = false" in demo.output
        assert "Traceback" not in demo.log
    assert len(children) == (2 if via else 1)
    assert all(map(is_gone, children))


def test_a_demo_keeps_out_of_the_state_folder_of_a_real_run(tmp_path):
    (tmp_path / "state.json").touch()
    assert "real run" in scanrig("demo", "--state", tmp_path, *FREE_PORT, status=2).stderr
