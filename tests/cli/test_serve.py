import re
import socket
import struct
from contextlib import suppress

import pytest

from tests.peers.libmodbus import mbpoll
from tests.peers.node_opcua import run_client
from tests.processes import running, scanrig
from tests.programs import free_port, wait_until

FREE_PORTS = ("--modbus-port", 0, "--opcua-port", 0)


def test_mbpoll_and_node_opcua_work_one_plant_at_the_same_time(tmp_path):
    with running("serve", "bioreactor", "--speed", 20, *FREE_PORTS) as server:
        server.wait_for("opc.tcp://")
        modbus, opcua = (
            re.search(rf"{it}://\S+", server.output)[0] for it in ("modbus", "opc.tcp")
        )
        assert mbpoll(modbus, "3:float", 0, count=2) == pytest.approx([37, 37], abs=1)
        mbpoll(modbus, "4:float", 0, 50)
        mbpoll(modbus, "0", 1, 1)
        wait_until(lambda: mbpoll(modbus, "3:float", 2)[0] > 42)

        writes = [["/reactor/valve", "Float", 25], ["/reactor/core_temp", "Float", 1]]
        found = run_client(tmp_path, url=opcua, writes=writes, analog="/reactor/core_temp")
        assert found["nodes"]["/reactor/valve"]["value"] == 50
        assert found["nodes"]["/reactor/hot_valve"]["value"] is True
        assert found["writes"] == ["Good", "BadNotWritable"]
        assert found["analog"]["engineeringUnits"]["unitId"] == found["celsius"]["unitId"]
        assert found["analog"]["engineeringUnitsRange"] == {"low": 0, "high": 60}
        assert mbpoll(modbus, "4:float", 0) == [25]
        assert server.end() == 0


def test_the_very_first_answer_holds_the_plants_values():
    port = free_port()
    with (
        running("serve", "bioreactor", "--modbus-port", port, "--opcua-port", 0),
        wait_until(lambda: connection_to(port)) as device,
    ):
        device.sendall(struct.pack(">3H2B2H", 1, 0, 6, 1, 4, 0, 4))
        assert struct.unpack(">9x2f", device.recv(99)) == pytest.approx([37, 37], abs=1)


def connection_to(port):
    with suppress(ConnectionRefusedError):
        return socket.create_connection(("127.0.0.1", port))
    return None


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = scanrig("serve", "bioreactor", "--modbus-port", port, "--opcua-port", 0, status=1)
    assert str(port) in done.stderr
