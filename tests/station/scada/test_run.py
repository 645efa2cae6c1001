"""Both servers of a real `scanrig run`, in front of a plant server."""

import json
import math
import os
import signal
from contextlib import suppress

from tests.peers.libmodbus import mbpoll
from tests.peers.node_opcua import run_client
from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.station.scada.hosting import MODBUS, TANK


def reads(url, *request, **options):
    with suppress(OSError):
        return mbpoll(url, *request, **options)


def test_a_scada_sets_and_follows_a_real_run(tmp_path):
    project, device, port = tmp_path / "tank.toml", free_port(), free_port()
    text = TANK.read_text("utf-8").replace(":5020", f":{device}")
    text += '[runtime]\nwatchdog = "10s"\n[scada.opcua]\nlisten = "127.0.0.1:0"\n'
    text += MODBUS.read_text().replace('127.0.0.1:0"', f'127.0.0.1:{port}"')
    project.write_text(text, "utf-8")
    modbus = f"modbus://127.0.0.1:{port}"

    def status():
        return json.loads(scanrig("status", project, "--json").stdout)

    with running("serve", project), running("run", project) as run:
        run.wait_for("opc.tcp://")
        wait_until(lambda: reads(modbus, 3, 2) == [192])
        mbpoll(modbus, "4:float", 0, 30.1)
        for _ in range(3):
            assert not reads(modbus, "4:float", 0, 999)
        assert mbpoll(modbus, "4:float", 0) == [30.1]
        [opcua] = (url for url in status()["urls"] if url.startswith("opc.tcp"))
        writes = [["/tank/feed", "Double", 12.5], ["/tank/heater", "Double", 1]]
        seen = run_client(tmp_path, url=opcua, writes=writes, analog="/tank/temp")
        assert seen["writes"] == ["Good", "BadNotWritable"]
        assert seen["nodes"]["/tank/setpoint"]["value"] == 30.1
        assert scanrig("get", project, "feed").stdout == "12.5\n"

        project.write_text(text.replace("[tags]", "[tags]\nadded = { initial = 1.0 }"), "utf-8")
        scanrig("reload", project)
        browse = {"url": opcua, "writes": [], "analog": "/tank/temp"}
        wait_until(lambda: "/tank/added" in run_client(tmp_path, **browse)["nodes"])
        assert run.log.count("opc.tcp://") == 1
        wait_until(lambda: reads(modbus, 4, 2) == [125])

        control = status()["pids"]["control"]
        os.kill(control, signal.SIGSTOP)
        try:
            wait_until(lambda: reads(modbus, 3, 10) == [0])
            assert math.isnan(mbpoll(modbus, "3:float", 0)[0])
        finally:
            os.kill(control, signal.SIGKILL)
        wait_until(lambda: reads(modbus, "4:float", 0) == [30.1])

    entries = json.loads(scanrig("audit", project, "--json").stdout)["entries"]
    keys = "user", "via", "target", "before", "after"
    sets = [entry for entry in entries if entry["action"] == "set"]
    refused = [
        (it["via"], it["target"], it["asked"], it["refusal"]) for it in sets if it["refusal"]
    ]
    assert refused == [
        ("modbus 127.0.0.1", "setpoint", 999, "not finite, or outside its range"),
        ("opcua 127.0.0.1", "heater", 1, "BadNotWritable"),
    ]
    assert [[entry[key] for key in keys] for entry in sets if not entry["refusal"]] == [
        ["modbus", "modbus 127.0.0.1", "setpoint", 37, 30.1],
        ["anonymous", "opcua 127.0.0.1", "feed", 0, 12.5],
    ]
