"""A user's block that hangs, takes its process down, or spoils its state, on demand."""

import os
from pathlib import Path

from scanrig import Block, input_port, output_port, state

HANGS, CRASHES, TURNS_COMPLEX = 1, 2, 3


class Moody(Block):
    x: float = input_port("Passed on")
    mood: float = input_port("How to misbehave")
    out: float = output_port("The input")
    root: float = state(0.0, "A square root", settable=True)

    def step(self, now, dt):
        while self.mood == HANGS and not Path(__file__).with_name("calm").exists():
            pass
        if self.mood == CRASHES and not Path(__file__).with_name("calm").exists():
            os._exit(3)
        self.root = (-0.01 if self.mood == TURNS_COMPLEX else 4.0) ** 0.5
        self.out = self.x
