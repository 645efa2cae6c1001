"""The plant as the client of a PLC. The PLCs here share no code with scanrig."""

import asyncio
import json
import re
import socket
import threading
from contextlib import contextmanager, suppress

import pytest
from asyncua import Server, ua
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from scanrig import Simulation, load
from tests.peers.faulty_modbus import FaultyDevice
from tests.processes import running, scanrig, scanrig_here
from tests.programs import free_port, wait_until
from tests.station.web.stations import station
from tests.testing.trials import CODE

PROJECT = """
format = 1
name = "ramp"
tasks.control.period = "0.1s"
devices.plc = { url = "modbus://127.0.0.1:1", plant_connects = true, timeout = "20s" }

[tags]
start = { input = "plc", register = "00001", type = "bool" }
drive = { output = "plc", register = "30001", type = "int16", range = [0, 100], safe = 0 }
alarms = { inside = "plc", register = "30002", type = "int16" }

[tags.height]
input = "plc"
register = "40001"
type = "int16"
range = [0, 100]
raw_range = [4000, 20000]

[tags.wanted]
writable = true
initial = 5
inside = "plc"
register = "40011"
type = "int16"
scale = 0.1

[blocks.copy]
type = "formula"
params.expr = "wanted + 50 * start"
outputs.out = "drive"

[blocks.word]
type = "formula"
params.expr = "8 * (height > 10)"
outputs.out = "alarms"

[plant]
type = "ramp:Ramp"
inputs.drive = "drive"
outputs.height = "height"
"""

ACCEPTANCE = """
scenario.duration = 40
scenario.events = [{ at = 12, set = { wanted = 7 } }]
expect.own_setpoint = { always = "wanted == 5 and drive == 5", from = 0.5, until = 11 }
expect.new_setpoint = { always = "wanted == 7 and drive == 7", from = 35 }
expect.quiet = { never = "bit(alarms, 3)", until = 9 }
expect.alarm = { when = "height > 11", then = "bit(alarms, 3)", within = 25 }
"""
LONG = 'scenario.duration = "1h"\nexpect.it.always = "drive >= 0"\n'
BEAT = (
    'tags.beat={ output = "plc", register = "30003", type = "int16", safe = 0 }',
    "devices.plc.heartbeat=beat",
)
WRITES = (5, 6, 15, 16)


def write(folder, body):
    (folder / "ramp.py").write_text(CODE)
    (folder / "ramp.toml").write_text(PROJECT)
    (folder / "test-it.toml").write_text(f'project = "ramp.toml"\n{body}')
    return folder / "test-it.toml"


def settings(*lines):
    return [word for line in lines for word in ("--set", line)]


def external(path, url, *lines, status=0):
    options = settings(f"devices.plc.url={url}", *lines)
    return scanrig_here("test", path, "--external", "--speed", 20, *options, status=status).stdout


@contextmanager
def in_a_thread(serve):
    """Run `serve(ready)` on a loop of its own, and give what it hands to `ready`."""
    loop, given = asyncio.new_event_loop(), []
    task = loop.create_task(serve(given.append))
    thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.wait([task]),))
    thread.start()
    try:
        wait_until(lambda: given or task.done())
        yield given[0] if given else task.result()
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()


def modbus_plc(rtu=False):
    """The project's logic in a Modbus server. It counts at 30003 while it is not `hung`."""

    async def serve(ready):
        async with FaultyDevice(rtu) as plc:
            plc.unit, plc.hung = plc.units[1], False
            holding, inputs, coils = (plc.unit.tables[it] for it in ("holding", "input", "coil"))
            holding[10] = 50
            while True:
                if not plc.hung:
                    beat = (inputs[2] + 1) % 1000
                    inputs[:3] = holding[10] // 10 + 50 * coils[0], 8 * (holding[0] > 5600), beat
                ready(plc)
                await asyncio.sleep(0.01)

    return in_a_thread(serve)


def written(plc, start):
    return [it.values[0] for it in plc.unit.asked(6, 16) if it.start == start]


@pytest.mark.parametrize("rtu", [False, True])
def test_a_modbus_plc_gets_the_sensors_and_one_write_of_its_setpoint(tmp_path, rtu):
    with modbus_plc(rtu) as plc:
        printed = external(write(tmp_path, ACCEPTANCE), plc.url)
    assert "4 passed" in printed
    assert f"connects to plc at {plc.url}, unit 1, and WILL WRITE there:" in printed
    assert re.search("height to 40001.*\n.*wanted to 40011 .int16., when it is set", printed)
    assert plc.unit.requests[0].function not in WRITES
    assert {(it.start, it.count) for it in plc.unit.asked(*WRITES)} == {(0, 1), (10, 1)}
    assert written(plc, 10) == [70, 50]
    assert written(plc, 0)[0] == 4000
    assert 8000 < written(plc, 0)[-1] <= 4000 + 40 * 160
    assert plc.accepted == 1


def test_an_opc_ua_plc_passes_the_same_file_and_a_node_that_refuses_fails_it(tmp_path):
    url, kinds = f"opc.tcp://127.0.0.1:{free_port()}", ua.VariantType

    async def serve(ready):
        server = Server()
        await server.init()
        server.set_endpoint(url)
        index, nodes = await server.register_namespace("urn:plc"), {}
        first = {"start": False, "height": 0, "wanted": 50, "drive": 5, "alarms": 0, "locked": 0}
        for name, value in first.items():
            kind = kinds.Boolean if name == "start" else kinds.Int16
            nodes[name] = await server.nodes.objects.add_variable(
                ua.NodeId(name, index), name, value, kind
            )
            await nodes[name].set_writable(name != "locked")
        async with server:
            while True:
                height, wanted = [await nodes[it].read_value() for it in ("height", "wanted")]
                await nodes["drive"].write_value(wanted // 10, kinds.Int16)
                await nodes["alarms"].write_value(8 * (height > 5600), kinds.Int16)
                ready(None)
                await asyncio.sleep(0.02)

    names = ("start", "height", "wanted", "drive", "alarms")
    nodes = [f"tags.{name}.node=nsu=urn:plc;s={name}" for name in names]
    with in_a_thread(serve):
        path = write(tmp_path, ACCEPTANCE)
        printed = external(path, url, *nodes)
        assert "4 passed" in printed
        assert "height to nsu=urn:plc;s=height" in printed
        printed = external(path, url, *nodes, "tags.wanted.node=nsu=urn:plc;s=locked", status=1)
        assert re.search("plc (refused a write of|did not take) wanted.*AccessDenied", printed)


def test_a_served_device_and_a_second_one_for_the_setpoints_go_together(tmp_path):
    port, path = free_port(), write(tmp_path, ACCEPTANCE + 'expect.late.always = "height < 41"')
    served = [f"devices.io.url=modbus://127.0.0.1:{port}", "tags.drive.register=40002"]
    served += ["tags.drive.output=io", "tags.height.input=io", "tags.start.input=io"]
    with modbus_plc() as plc:
        options = settings(f"devices.plc.url={plc.url}", *served)
        with running("test", path, "--external", "--speed", 20, *options) as test:
            test.wait_for(f"waiting for a controller at modbus://127.0.0.1:{port}\n")
            holding = plc.unit.tables["holding"]

            def scan():
                holding[0] = client.read_holding_registers(0).registers[0]
                client.write_register(1, holding[10] // 10)
                return "passed" in test.output

            # The scans end as the server closes.
            closed = suppress(ModbusException, OSError)
            with ModbusTcpClient("127.0.0.1", port=port, retries=0, timeout=30) as client, closed:
                wait_until(scan)
            assert test.wait(60) == 0, test.output
            assert re.search(r"device plc: requests \d+, writes 2,", test.output)
    assert [(it.start, *it.values) for it in plc.unit.asked(*WRITES)] == [(10, 70), (10, 50)]


def test_a_write_that_the_plc_refuses_ends_the_test_at_once(tmp_path):
    with modbus_plc() as plc:
        plc.unit.refused = {20}
        printed = external(write(tmp_path, LONG), plc.url, "tags.height.register=40021", status=1)
    assert re.search("FAILED.*plc refused a write of height: .*40021", printed), printed


def test_nothing_is_written_or_judged_while_an_output_cannot_be_read(tmp_path):
    with modbus_plc() as plc:
        plc.unit.refused = {20}
        printed = external(write(tmp_path, LONG), plc.url, "tags.drive.register=30021", status=1)
    assert re.search("FAILED.*plc refused a read of drive: .*30021", printed), printed
    assert not re.search(r"\bok +it\b", printed)
    assert not plc.unit.asked(*WRITES)


def test_an_output_beyond_its_range_fails_the_test_unless_it_may_be_clamped(tmp_path):
    path = write(tmp_path, 'scenario.duration = 1\nexpect.it.always = "drive == 4"')
    with modbus_plc() as plc:
        narrow = "tags.drive.range=[0, 4]"
        printed = external(path, plc.url, narrow, status=1)
        assert re.search("FAILED.*plc holds drive outside its range of 0 to 4: 5", printed), printed
        assert "clamped" in external(path, plc.url, narrow, "devices.plc.clamp_percent=30", *BEAT)


def test_a_setpoint_that_the_plc_acknowledges_and_drops_fails_the_run(tmp_path):
    class Fixed(list):
        def __setitem__(self, place, values):
            if place != slice(10, 11):
                super().__setitem__(place, values)

    path = write(tmp_path, "scenario.events = [{ at = 1, set = { wanted = 7 } }]\n" + LONG)
    with modbus_plc() as plc:
        plc.unit.tables["holding"] = Fixed(plc.unit.tables["holding"])
        printed = external(path, plc.url, "devices.plc.timeout=1s", status=1)
    assert "plc did not take wanted = 7.0: it reads back as 5.0" in printed


def test_a_lost_link_is_a_hang_up_and_a_broken_wire_is_under_range(tmp_path):
    body = """
    scenario.duration = 60
    scenario.events = [
        { at = 5, fault = { kind = "link_loss", duration = 20 } },
        { at = 30, fault = { kind = "wire_break", tag = "height" } },
    ]
    expect.held.always = "drive == 5"
    """
    with modbus_plc() as plc:
        external(write(tmp_path, body), plc.url, *BEAT)
    assert plc.accepted == 2
    assert not [raw for raw in written(plc, 0) if 4000 + 10 * 160 < raw < 4000 + 24 * 160]
    assert written(plc, 0)[-1] == 0


def test_no_other_simulation_contacts_the_plc(tmp_path):
    path, project = write(tmp_path, ACCEPTANCE), tmp_path / "ramp.toml"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"devices.plc.url=modbus://127.0.0.1:{listener.getsockname()[1]}"
        at, short = settings(url), settings("scenario.duration=1")
        slow = settings("tasks.control.period=0.5s", "runtime.watchdog=30s")
        scanrig_here("check", project, *at)
        scanrig_here("simulate", project, *at, *short)
        with Simulation(load(project, settings=[url])) as simulation:
            simulation.run(1)
        for mode in ([], ["--via", "modbus"], ["--via", "own"], ["--realtime", "--speed", 20]):
            assert "4 passed" in scanrig_here("test", path, *mode, *at, *slow).stdout
        scanrig("sweep", path, "--workers", 1, "--grid", "plant.params.slope=1", *at, cwd=tmp_path)
        options = [
            "--set",
            f"station.listen=127.0.0.1:{free_port()}",
            "--state",
            tmp_path / "state",
        ]
        with running("demo", project, *options, *at) as demo:
            demo.wait_for("http://")
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_serve_waits_for_a_plc_that_comes_late_and_leaves_the_sensors_as_they_were(tmp_path):
    write(tmp_path, "")
    with modbus_plc() as plc:
        plc.unit.fault = "reset"
        options = settings(f"devices.plc.url={plc.url}")
        with running("serve", tmp_path / "ramp.toml", "--wait", "--speed", 20, *options) as serve:
            serve.wait_for("plc does not answer")
            assert "height to 40001" in serve.output
            plc.unit.fault = None
            wait_until(lambda: plc.unit.tables["input"][1] == 8)
            assert serve.end() == 0
    assert written(plc, 0)[0] == 4000
    assert written(plc, 0)[-1] == max(written(plc, 0))


@pytest.mark.parametrize(
    ("failure", "finding"),
    [("hung", "the heartbeat beat has not changed"), ("fault", "plc has not answered the plant")],
)
def test_a_plc_that_hangs_or_dies_fails_the_run(tmp_path, failure, finding):
    watched = *BEAT, "devices.plc.max_silence=1s"

    def fail_once_running():
        wait_until(lambda: len(written(plc, 0)) > 5)
        plc.hung = True
        plc.unit.fault = "reset" if failure == "fault" else None

    with modbus_plc() as plc:
        (thread := threading.Thread(target=fail_once_running)).start()
        printed = external(write(tmp_path, LONG), plc.url, *watched, status=1)
        thread.join()
    assert finding in printed


def test_without_a_heartbeat_only_a_change_of_an_output_shows_that_the_program_ran(tmp_path):
    calm = 'scenario.duration = 1\nexpect.calm.never = "drive > 50"\n'
    with modbus_plc() as plc:
        plc.hung = True
        printed = external(
            write(tmp_path, f"{calm}setup = [{{ set.wanted = 9 }}]"), plc.url, status=1
        )
        assert re.search('FAILED.*changed no output.*give plc a "heartbeat"', printed), printed
        assert not re.search(r"\bok +calm\b", printed)
        plc.hung = False
        step = 'setup = [{ set.wanted = 9, until = "drive == 9", within = "1h" }]'
        printed = external(write(tmp_path, calm + step), plc.url, "plant.params.slope=0")
    assert "last changed an output in the set-up, and nothing shows that its program ran" in printed


def test_a_heartbeat_that_moved_on_during_a_lost_link_does_not_hide_a_hang(tmp_path):
    class HangsUnseen(list):
        """It counts while the plant is away, and has stopped when that connects again."""

        def __getitem__(self, place):
            if plc.accepted > 1:
                self[2] = 1234
            return super().__getitem__(place)

    body = """
    scenario = { duration = 40, events = [{ at = 0, fault.kind = "link_loss" }] }
    expect.calm.never = "drive > 50"
    """
    with modbus_plc() as plc:
        plc.hung = True
        plc.unit.tables["input"] = HangsUnseen(plc.unit.tables["input"])
        watched = *BEAT, "devices.plc.max_silence=2s"
        printed = external(write(tmp_path, body), plc.url, *watched, status=1)
    assert re.search(r"FAILED +\(run\).*the link to plc was given back", printed), printed


def test_each_file_finds_the_plc_as_it_was_and_set_up_waits_for_a_setpoint(tmp_path):
    body = """
    setup = [{ set = { wanted = 9 } }]
    scenario = { duration = 20, events = [{ at = 0, set = { start = true, reset = true } }] }
    expect.set.always = "wanted == 9"
    expect.started = { eventually = "drive == 59" }
    """
    second = write(tmp_path, 'scenario.duration = 1\nexpect.own.always = "wanted == 5"')
    (first := tmp_path / "test-first.toml").write_text(f'project = "ramp.toml"\n{body}')
    reset = 'tags.reset={ writable = true, momentary = true, inside = "plc", register = "00005" }'
    with modbus_plc() as plc:
        options = settings(f"devices.plc.url={plc.url}", reset, *BEAT)
        done = scanrig_here("test", first, second, "--external", "--speed", 20, *options)
    assert "3 passed" in done.stdout
    assert "wanted is back at 5.0 in plc" in done.stdout
    assert [it.values for it in plc.unit.asked(5) if it.start == 4] == [(1,), (0,)]
    assert plc.unit.tables["coil"][0] == 0


def test_under_its_own_logic_a_device_that_only_the_plant_talks_to_is_not_listed(tmp_path):
    with station("demo", "transfer-skid", "--state", tmp_path) as demo:
        status = scanrig_here("status", "transfer-skid", "--state", tmp_path, "--json")
        assert list(json.loads(status.stdout)["devices"]) == ["io"]
        assert list(demo.read("project")["devices"]) == ["io"]
