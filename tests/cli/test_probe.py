import asyncio
import json
import subprocess

from tests.drivers.bench import in_a_loop
from tests.peers.faulty_modbus import FaultyDevice
from tests.processes import COMMAND

PROJECT = """
format = 1
name = "skid"
tasks.control.period = "1s"
devices.skid = { url = "modbus://127.0.0.1:1", timeout = "30s" }
"""
LIST = """\
Name;Address;Type;Scale;Unit;Min;Max;Safe
temp;30001;float;;[bold]°C;0;150;
level;30011;int16;0,1;%;1;100;
speed;30021;int16;0,5;rpm;;;
heater;40001;float;;%;0;100;0
"""


async def scanrig(*arguments):
    command = [*COMMAND, *map(str, arguments)]
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, encoding="utf-8")


@in_a_loop
async def test_a_register_list_is_imported_and_probe_finds_its_mistakes(tmp_path):
    project = tmp_path / "skid.toml"
    (tmp_path / "list.csv").write_text(LIST, encoding="cp1252")
    tags = await scanrig("tags", "import", tmp_path / "list.csv")
    project.write_text(PROJECT + tags.stdout, encoding="utf-8")
    async with FaultyDevice() as device:
        unit, url = device.units[1], f"--set=devices.skid.url={device.url}"
        unit.put("input", 0, ">HH", 0xCCCD, 0x4214)  # 37.2 with its words swapped
        unit.put("input", 11, ">h", 553)
        unit.put("input", 20, ">h", 300)

        shown = await scanrig("probe", project, url)
        assert shown.returncode == 0, shown.stderr
        lines = [" ".join(line.split()) for line in shown.stdout.splitlines()]
        assert "speed 30021 300 150 rpm good" in lines
        assert 'temp looks wrong; try order = "CDAB" or register = "30002"' in lines
        assert 'level looks wrong; try register = "30012"' in lines
        assert "37.2" in shown.stdout
        assert "[bold]°C" in shown.stdout

        unit.refused = {20}
        refused = await scanrig("probe", project, url, "--json")
        assert (refused.returncode, "speed" in refused.stderr) == (1, True)
        found = json.loads(refused.stdout)["devices"]["skid"]["tags"]
        assert [tag["quality"] for tag in found.values()] == ["uncertain", "uncertain", "bad"]
        assert {request.function for request in unit.requests} == {4}

        await device.switch_off()
        absent = await scanrig("probe", project, url)
        assert (absent.returncode, "connection refused" in absent.stderr) == (1, True)

    exported = await scanrig("tags", "export", project)
    assert "heater,skid,output,40001,float32,%,0,100,0" in exported.stdout
