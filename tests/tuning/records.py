"""Recorded tests of processes whose answer is known, computed by scipy."""

import numpy as np
from scipy import signal

from scanrig.tuning.record import read_record

TIME = np.arange(600.0)
STEP = np.where(TIME >= 30, 60.0, 40.0)
PULSE = np.where((TIME >= 30) & (TIME < 300), 60.0, 40.0)


def respond(moved, gain, denominator, dead_time, noise=0.01):
    """Once a second, from rest at 20. The noise is a share of the response's spread."""
    fine = np.append(np.zeros(round(10 * dead_time)), np.repeat(moved - moved[0], 10))
    above, below, _ = signal.cont2discrete(([gain], denominator), 0.1)
    output = signal.lfilter(above[0], below, fine)[::10][: len(moved)]
    return 20 + output + np.random.default_rng(1).normal(0, noise * output.std(), len(moved))


def write(folder, *columns, header="time,valve,temp", separator=","):
    path = folder / "test.csv"
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    path.write_text("\n".join([header, *rows, ""]), "utf-8")
    return path


def recorded(folder, time, moved, measured, time_format=None, **layout):
    return read_record(write(folder, time, moved, measured, **layout), "1", "2", "3", time_format)
