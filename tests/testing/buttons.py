"""A motor with push buttons and a latched trip, and a PLC for it that is a few lines of Python."""

import threading
from contextlib import closing, contextmanager

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from tests.testing.trials import CODE

PROJECT = """
format = 1
name = "motor"
tasks.control.period = "50ms"
runtime.watchdog = "30s"
devices.io = { url = "modbus://127.0.0.1:5020", timeout = "30s" }

[tags]
start = { input = "io", register = "10001", type = "bool" }
stop_ok = { input = "io", register = "10002", type = "bool", initial = true }
reset = { input = "io", register = "10003", type = "bool" }
height = { input = "io", register = "30001", type = "float32" }
motor = { output = "io", register = "00001", type = "bool", safe = false }
tripped = { output = "io", register = "00002", type = "bool", safe = false }
drive = { output = "io", register = "40001", type = "int16", safe = 0 }
wanted = { initial = false, writable = true }

[blocks.logic]
type = "motor:Logic"
inputs = { go = "start", stop_ok = "stop_ok", clear = "reset", height = "height" }
outputs = { motor = "motor", tripped = "tripped" }

[plant]
type = "ramp:Ramp"
inputs = { drive = "drive" }
outputs = { height = "height" }

[scenario]
duration = 3
"""

LOGIC = """
from scanrig import Block, input_port, output_port


class Logic(Block):
    go: bool = input_port("Start")
    stop_ok: bool = input_port("False while stop is pressed")
    clear: bool = input_port("Reset")
    height: float = input_port("Trips above 100")
    motor: bool = output_port("It runs")
    tripped: bool = output_port("Latched")

    def step(self, now, dt):
        self.tripped = self.height > 100 or (self.tripped and not self.clear)
        self.motor = (self.motor or self.go) and self.stop_ok and not self.tripped
"""


def write(folder, body, name="test-it.toml"):
    for file, text in {"ramp.py": CODE, "motor.py": LOGIC, "motor.toml": PROJECT}.items():
        (folder / file).write_text(text)
    (folder / name).write_text(f'project = "motor.toml"\n{body}', "utf-8")
    return folder / name


@contextmanager
def polling(port, scan, pause=0.01):
    """Call `scan(client)` over and over in a thread, until it gives True or the block ends.

    The Modbus client connects again whenever it has to.
    """
    done = threading.Event()

    def run():
        with closing(ModbusTcpClient("127.0.0.1", port=port, retries=0, timeout=30)) as client:
            while not done.wait(pause):
                try:
                    if scan(client):
                        return
                except (ModbusException, OSError):
                    client.close()

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def plc(port, writes="always", dies_after=None, pause=0.01, beats=0):
    """`writes` is "always", "on_change" or "once".

    It counts its first `beats` scans in the register 40002.
    """
    motor = tripped = False
    written, scans = None, 0

    def scan(client):
        nonlocal motor, tripped, written, scans
        bits = client.read_discrete_inputs(0, count=3)
        words = client.read_input_registers(0, count=2)
        if bits.isError() or words.isError():
            return False
        start, stop_ok, reset = bits.bits[:3]
        height = client.convert_from_registers(words.registers, client.DATATYPE.FLOAT32)
        tripped = height > 100 or (tripped and not reset)
        motor = (motor or start) and stop_ok and not tripped
        changed = writes == "on_change" and written != [motor, tripped]
        if writes == "always" or written is None or changed:
            client.write_coils(0, written := [motor, tripped])
        scans += 1
        if beats:
            client.write_register(1, min(scans, beats))
        return scans == dies_after

    return polling(port, scan, pause)
