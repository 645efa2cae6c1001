"""A user's block that hangs, or takes its process down, on demand."""

import os
from pathlib import Path

from scanrig import Block, input_port, output_port

HANGS, CRASHES = 1, 2


class Moody(Block):
    x: float = input_port("Passed on")
    mood: float = input_port("How to misbehave")
    out: float = output_port("The input")

    def step(self, now, dt):
        while self.mood == HANGS and not Path(__file__).with_name("calm").exists():
            pass
        if self.mood == CRASHES and not Path(__file__).with_name("calm").exists():
            os._exit(3)
        self.out = self.x
