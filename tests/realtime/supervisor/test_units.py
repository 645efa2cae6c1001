"""Two ovens as units of one real run, judged at their devices."""

import json
import shutil
import struct
from contextlib import contextmanager

from pymodbus.client import ModbusTcpClient

from scanrig.realtime.supervisor.instance import scratch_folder
from scanrig.records.history import History
from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.realtime.supervisor.oven import SAFE, Oven, write_project


def write_hall(folder, units):
    lines = ["format = 1", 'name = "hall"']
    for number in range(1, units + 1):
        lines += [f"[units.R{number}]", 'template = "kind/oven.toml"']
        lines += [f"set = {{ devices.skid.unit_id = {number} }}"]
    (folder / "hall.toml").write_text("\n".join(lines), "utf-8")
    return folder / "hall.toml"


@contextmanager
def served_hall(folder):
    """Three ovens are served, of which the project has two. Gives it, and a look at the devices."""
    port = free_port()
    (folder / "kind").mkdir()
    write_project(folder / "kind", port)
    with running("serve", write_hall(folder, 3), "--opcua-port", 0) as server:
        server.wait_for("Serving")
        with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
            hall = Oven(folder, port, client)
            hall.path, hall.state = write_hall(folder, 2), folder / "hall.state"

            def outputs(number):
                words = client.read_holding_registers(0, count=6, device_id=number).registers
                return struct.unpack(">3f", struct.pack(">6H", *words))

            yield hall, outputs


def test_a_units_stop_outlasts_kills_a_reboot_and_a_reload_that_adds_a_unit(tmp_path):
    with served_hall(tmp_path) as (hall, outputs):

        def only_the_first_is_stopped(feed):
            wait_until(lambda: hall.status().get("control") == "running")
            hall.set("R2.feed", feed)
            wait_until(lambda: outputs(2)[1] == feed)
            assert outputs(1) == SAFE
            assert hall.status()["units"]["R1"] == {"control": "stopped"}

        with hall.run() as run:
            wait_until(lambda: outputs(1)[1] == outputs(2)[1] == 40)
            assert 'no unit "R9"' in hall.command("stop", "--unit", "R9", status=2).stderr
            assert hall.command("stop", "--unit", "R1").stdout == "R1: running → stopped\n"
            wait_until(lambda: outputs(1) == SAFE)
            only_the_first_is_stopped(41)
            hall.process("control").kill()
            wait_until(lambda: hall.alarm("system.restarted"))
            only_the_first_is_stopped(42)
            hall.cut_the_power(run)
        shutil.rmtree(scratch_folder(hall.state))

        with hall.run():
            only_the_first_is_stopped(43)
            hall.set("R2.loop.mode", "manual")
            hall.set("R2.heater", 12)
            programme = hall.get("R2.programme")
            write_hall(tmp_path, 3)
            hall.command("reload")
            wait_until(lambda: outputs(3)[1] == 40)
            assert (outputs(1), outputs(2)) == (SAFE, (12, 43, 21.5))
            assert hall.get("R2.programme") > programme
            assert "Stopped units: R1" in hall.command("status").stdout
            hall.command("start", "--unit", "R1")
            wait_until(lambda: outputs(1)[1] == 40)

        events = History(hall.state).events(kinds=["control"])
        assert {it["state"] for it in events if it["name"] == "R1"} == {"stopped", "running"}
        assert "R2.pump" in scanrig("export", hall.path).stdout
        (tmp_path / "kind/oven.toml").unlink()
        assert json.loads(hall.command("replay", "--json").stdout)["exact"]
        other = hall.command("replay", "--set", "blocks.R2.loop.params.kp=3", status=None).stdout
        assert "R2.heater" in other
        assert "R1.heater" not in other
