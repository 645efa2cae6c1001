"""A program for the transfer skid, written as for a PLC. It knows nothing of scanrig.

    python plc.py            polls the rack, as in as-client.toml
    python plc.py --server   has its inputs written to it, as in as-server.toml

It does what the clauses of test-acceptance.toml say. Its timers count the plant's clock, so they
stop while the plant is frozen and keep up with any speed that its scan can follow.
"""

import argparse
import time
from contextlib import suppress
from dataclasses import dataclass

from plc_modbus import Memory, RemoteRack

SCAN = 0.02
"""Real seconds between two scans."""

# Its memory. The outputs are the coils and the holding registers from 0.
DIGITAL_IN = 8  # eight coils
ANALOG_IN = 8  # eight holding registers
SETPOINT = 100  # tenths of a percent
ALARM_WORD = 101

RECEIVER_HIGH, SUPPLY_LOW, OVERLOAD, INLET_FAILED, NO_FEEDBACK, LEVEL_LOST = 1, 2, 4, 8, 16, 32


@dataclass
class OnDelay:
    """A TON timer: true once its condition has held for `preset` seconds."""

    preset: float
    elapsed: float = 0.0

    def __call__(self, condition: bool, dt: float) -> bool:
        self.elapsed = self.elapsed + dt if condition else 0.0
        return self.elapsed >= self.preset


def percent(microamps: int) -> float:
    """A signal of 4 to 20 mA as 0 to 100 %."""
    return (microamps - 4000) / 160


class Program:
    """The logic, and what it remembers from one scan to the next."""

    def __init__(self) -> None:
        self.transfer = self.pump = self.start_before = False
        self.alarms = self.scan_count = 0
        self.clock = 0.0
        self.opening, self.closing, self.starting = OnDelay(6), OnDelay(6), OnDelay(4)

    def scan(self, coils: list[int], registers: list[int]) -> None:
        """Read the inputs from memory, solve the logic, and write the outputs there."""
        # Read. Stop, the overload relay and the high switch are closed when all is well.
        switches = map(bool, coils[DIGITAL_IN : DIGITAL_IN + 8])
        start, stop_closed, reset, running, healthy, opened, closed, below_high = switches
        supply, receiver, _flow, clock_high, clock_low = registers[ANALOG_IN : ANALOG_IN + 5]
        level, setpoint = percent(receiver), registers[SETPOINT] / 10
        clock = (clock_high << 16 | clock_low) / 1000
        dt, self.clock = max(clock - self.clock, 0.0), clock  # a new run puts the clock back

        # Trips. Each stands until Reset is pressed with its cause gone.
        not_open = self.opening(self.transfer and not opened, dt)
        not_shut = self.closing(not self.transfer and not closed, dt)
        causes = {
            RECEIVER_HIGH: not below_high,
            SUPPLY_LOW: percent(supply) < 10,
            OVERLOAD: not healthy,
            INLET_FAILED: not_open or not_shut,
            NO_FEEDBACK: self.starting(self.pump and not running, dt),
            LEVEL_LOST: receiver < 3700,
        }
        if reset:
            self.alarms = 0
        self.alarms |= sum(bit for bit, present in causes.items() if present)

        # The transfer seals itself in. A Start that is held down starts nothing.
        pressed, self.start_before = start and not self.start_before, start
        permitted = stop_closed and not self.alarms and level < setpoint
        self.transfer = (pressed or self.transfer) and permitted
        self.pump = self.transfer and opened
        flow_valve = 0 if not self.pump else 100 if level < setpoint - 5 else 25
        self.scan_count = (self.scan_count + 1) % 65536

        # Write.
        coils[0:3] = self.pump, self.transfer, self.alarms != 0
        registers[0:2] = flow_valve * 100, self.scan_count
        registers[ALARM_WORD] = self.alarms


def main() -> None:
    """Scan until Ctrl-C."""
    parser = argparse.ArgumentParser(description="A stand-in for the transfer skid's PLC.")
    parser.add_argument("--server", action="store_true", help="poll no rack")
    parser.add_argument("--port", type=int, default=5021, help="where it serves its memory")
    parser.add_argument("--rack-port", type=int, default=5020, help="where it polls the rack")
    options = parser.parse_args()

    program, memory = Program(), Memory(options.port)
    memory.registers[SETPOINT] = 600
    rack = None if options.server else RemoteRack(options.rack_port)
    print(f"The PLC runs, and serves its memory at port {options.port}.", flush=True)
    while True:
        time.sleep(SCAN)
        try:
            if rack:
                memory.coils[DIGITAL_IN : DIGITAL_IN + 8] = rack.read_digital()
                memory.registers[ANALOG_IN : ANALOG_IN + 8] = rack.read_analog()
            with memory.lock:
                program.scan(memory.coils, memory.registers)
            if rack:
                rack.write(memory.coils[:8], memory.registers[:8])
        except OSError:
            program.transfer = False  # the pump must not start by itself when the rack is back


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
