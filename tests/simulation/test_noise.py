import json

import numpy as np
import pytest

from scanrig.simulation.noise import Noise


@pytest.mark.parametrize("count", [0, 1, 127, 128, 129, 1000])
def test_noise_and_its_snapshot_are_those_of_numpy_drawing_one_number_at_a_time(count):
    noise, plain = Noise(7), np.random.default_rng(7)
    assert [noise.draw() for _ in range(count)] == [plain.standard_normal() for _ in range(count)]
    snapshot = json.loads(json.dumps(noise.snapshot()))
    assert snapshot == plain.bit_generator.state

    wanted = plain.standard_normal(300)
    assert np.array_equal(noise.draw(300), wanted)
    noise.restore(snapshot)
    assert np.array_equal(noise.draw((300,)), wanted)
