"""A tank behind a three-way valve, with a drive that reports a code."""

from scanrig import Plant, input_port, output_port

SHUT, FILL, DRAIN = range(3)


class Vessel(Plant):
    route: float = input_port("Where the valve leads")
    pump: float = input_port("Pump speed", unit="%")
    code: float = input_port("What the drive reports", default=1.0)
    level: float = output_port("Level", unit="L")
    drive: float = output_port("The drive's code")
    pulses: float = output_port("Pulses of the flow meter")

    def step(self, dt):
        flow = {SHUT: 0.0, FILL: self.pump / 50, DRAIN: -1.0}[self.route]
        self.level = max(self.level + flow * dt, 0.0)
        self.pulses += 0.3 * abs(flow) * dt
        self.drive = self.code
