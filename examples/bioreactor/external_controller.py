"""A controller for the bioreactor that knows nothing of scanrig. It stands in for a PLC.

    scanrig test bioreactor/test-load --external --speed 20
    python external_controller.py [PORT]

Its two loops are proportional, so it needs no clock and works at any speed that it can poll.
"""

import logging
import math
import struct
import sys
import time
from contextlib import suppress

from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

SETPOINT = 37.0
JACKET_LIMITS = 20.0, 41.0
CORE_GAIN = 8.0  # K of jacket for each K of core
VALVE_GAIN = 6.0  # % for each K of jacket
SWITCH_BAND = 0.35  # K of jacket that must be wanted before the other medium opens
SMOOTHING = 0.3
POLL = 0.02


def control(client: ModbusTcpClient) -> None:
    """Control until the link is lost."""
    heating, wanted = True, 0.0
    while True:
        reply = client.read_input_registers(0, count=4)
        if reply.isError():
            raise ModbusException(f"the plant answered {reply}")
        core, jacket = struct.unpack(">2f", struct.pack(">4H", *reply.registers))
        valve, media = 0.0, [False, False]
        if math.isfinite(core + jacket):
            low, high = JACKET_LIMITS
            target = min(max(SETPOINT + CORE_GAIN * (SETPOINT - core), low), high)
            wanted += SMOOTHING * (target - jacket - wanted)
            if abs(wanted) > SWITCH_BAND:
                heating = wanted > 0
            valve = min(max(VALVE_GAIN * (wanted if heating else -wanted), 0.0), 100.0)
            media = [not heating, heating]
        client.write_coils(0, media)
        client.write_registers(0, client.convert_to_registers(valve, client.DATATYPE.FLOAT32))
        time.sleep(POLL)


def main() -> None:
    """Keep connecting, until Ctrl-C."""
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    port = int(sys.argv[1]) if sys.argv[1:] else 5020
    while True:
        try:
            with ModbusTcpClient("127.0.0.1", port=port, retries=0) as client:
                control(client)
        except (ModbusException, OSError):
            time.sleep(5 * POLL)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
