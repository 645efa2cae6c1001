"""Small test files on a plant whose every value is known."""

from scanrig.testing.files import read
from scanrig.testing.judging import judge
from scanrig.testing.trial import Trial
from scanrig.testing.virtual import observe_virtual

CODE = """
import os
import time

from scanrig import Block, Parameters, Plant, input_port, output_port, state


class Ends(Parameters):
    raises_at: float = 1e9
    exits_at: float = 1e9
    slope: float = 1.0
    waits_above: float = 1e9


class Ramp(Plant):
    params: Ends
    drive: float = input_port("Ignored")
    height: float = output_port("The time, times the slope")

    def step(self, dt):
        self.height += self.params.slope * dt
        while self.height > self.params.waits_above and os.path.exists("hold"):
            time.sleep(0.02)
        if self.height >= self.params.exits_at:
            os._exit(7)
        if self.height >= self.params.raises_at:
            raise ValueError("burst")


class Copy(Block):
    params: Ends
    x: float = input_port("Anything")
    out: float = output_port("The same")

    def step(self, now, dt):
        if now >= self.params.raises_at:
            raise ValueError("slipped")
        self.out = self.x
"""

PROJECT = """
format = 1
name = "ramp"
tasks.control.period = "1s"
devices.io.url = "modbus://127.0.0.1:5020"

[tags]
height = { input = "io", register = "30001", type = "float32", unit = "m" }
drive = { output = "io", register = "40001", type = "float32", range = [0, 100], safe = 0 }
wanted = { initial = 0.0, writable = true }

[blocks.copy]
type = "ramp:Copy"
inputs = { x = "wanted" }
outputs = { out = "drive" }

[interlocks.high]
when = "height >= 15"
latch = true
force = { drive = 0 }

[interlocks.sky_high]
when = "height >= 1000"
force = { drive = 0 }

[alarms.tall]
when = "height > 10"
priority = "low"

[plant]
type = "ramp:Ramp"
inputs = { drive = "drive" }
outputs = { height = "height" }

[scenario]
duration = 20

[loops.main]
measurement = "height"
setpoint = "wanted"
output = "drive"
"""


def write(folder, body, name="test-it.toml"):
    """A test file of the ramp, whose height is the time, from 0 to 20 s."""
    (folder / "ramp.py").write_text(CODE)
    (folder / "ramp.toml").write_text(PROJECT)
    (folder / name).write_text(f'project = "ramp.toml"\n{body}', "utf-8")
    return folder / name


def verdicts(path, *settings):
    trial = Trial(read(path, (), settings))
    return judge(trial, observe_virtual(trial))
