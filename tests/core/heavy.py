"""Blocks for separate tasks."""

import ctypes
import os
import resource
import signal
import time

import numpy as np

from scanrig import Block, Parameters, Vector, action, alarm, input_port, output_port, state

SLOW, HANGS, CRASHES, RAISES, SWELLS, TOILS = map(float, range(1, 7))


class Level(Parameters):
    level: float = 45.0


class Optimiser(Block):
    """Asks for `level`, counts its steps, and misbehaves as `mood` says. It does not track."""

    params: Level

    mood: float = input_port("How it misbehaves", default=0.0)
    out: float = output_port("The level", manipulated=True)
    count: float = output_port("Its steps")
    memory: Vector = state(np.zeros(3), "Something to carry along")
    busy: bool = alarm("It has stepped three times")

    def step(self, now, dt):
        if self.mood == SLOW:
            time.sleep(2)
        elif self.mood == TOILS:
            until = time.monotonic() + 2
            while time.monotonic() < until:
                sum(range(1000))
        elif self.mood == HANGS:
            # In C, and with the interpreter's lock: no Python code can end this process.
            ctypes.PyDLL(None).sleep(600)
        elif self.mood == CRASHES:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.kill(os.getpid(), signal.SIGSEGV)
        elif self.mood == RAISES:
            raise ValueError("no feasible point")
        elif self.mood == SWELLS:
            self.memory = np.ones(300_000)
        self.out, self.count = self.params.level, self.count + 1
        self.busy = self.count == 3


class Tally(Block):
    """Adds up presses and a rate. Commands reach its state."""

    press: bool = input_port("Adds 100", default=False)
    out: float = output_port("The sum")
    rate: float = state(1.0, "What each step adds", settable=True)

    def step(self, now, dt):
        self.out += self.rate + 100 * self.press

    @action("Start from zero", refusal=lambda it: None if it.out else "it is at zero")
    def zero(self) -> None:
        self.out = 0.0
