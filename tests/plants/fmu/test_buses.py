"""Both kinds of a user's own plant, behind real sockets."""

import asyncio
import re

import pytest
from asyncua import Client
from pymodbus.client import ModbusTcpClient

import scanrig
from tests.plants.fmu.building import HERE, write_project
from tests.processes import running
from tests.programs import wait_until

LAG = "plant={type='transfer_function', inputs.input='flow', outputs.output='level', params=%s}"
LAG %= "{gain=2, lags=[10], dead_time=1.5}"


def source(kind, folder):
    if kind == "transfer function":
        return HERE / "tank.toml", [LAG]
    # Many exporters leave out the storing of state, and serving must not depend on it.
    return write_project(folder, int(kind[-1]), ('tate="true"', 'tate="false"')), []


@pytest.mark.parametrize(
    ("kind", "via"),
    [
        ("FMI 2", "modbus"),
        ("FMI 3", "opcua"),
        ("transfer function", "modbus"),
        ("transfer function", "opcua"),
    ],
)
def test_a_run_over_a_bus_is_the_run_in_virtual_time(tmp_path, kind, via):
    path, settings = source(kind, tmp_path)
    project = scanrig.load(path, settings=settings)
    with scanrig.Simulation(project, via=via) as run:
        levels = run.run()["level"]
    assert levels == pytest.approx(scanrig.Simulation(project).run()["level"], abs=1e-5)
    assert levels[-1] == pytest.approx(8, abs=0.01)


@pytest.mark.parametrize("kind", ["FMI 3", "transfer function"])
def test_a_served_plant_is_driven_on_one_bus_and_seen_on_both(tmp_path, kind):
    async def over_opcua(url):
        async with Client(url, timeout=60) as client:
            nodes = [client.nodes.objects]
            while (await (node := nodes.pop()).read_browse_name()).Name != "level":
                nodes += [it for it in await node.get_children() if it.nodeid.NamespaceIndex]
            return await node.read_value()

    path, settings = source(kind, tmp_path)
    options = ["--speed", 100, "--modbus-port", 0, "--opcua-port", 0]
    with running("serve", path, *options, *(f"--set={it}" for it in settings)) as server:
        server.wait_for("Ctrl-C")
        port = int(re.search(r"modbus://127\.0\.0\.1:(\d+)", server.output)[1])
        with ModbusTcpClient("127.0.0.1", port=port, timeout=60) as client:
            kind = client.DATATYPE.FLOAT32

            def level():
                words = client.read_input_registers(0, count=2).registers
                return client.convert_from_registers(words, kind)

            client.write_registers(0, client.convert_to_registers(3.0, kind))
            wait_until(lambda: level() == pytest.approx(6, abs=1e-4))
        url = re.search(r"opc\.tcp://\S+", server.output)[0]
        assert asyncio.run(over_opcua(url)) == pytest.approx(6, abs=0.01)
