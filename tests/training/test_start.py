"""A demo's station listens before the first scan. Each test holds that moment open."""

import asyncio
import re

from scanrig.messaging.messages import Instruction
from scanrig.project.loading import load
from scanrig.training.trainer import Trainer
from tests.processes import running
from tests.station.web.stations import Client
from tests.training.classroom import TEACHER

FREE_PORT = "station.listen=127.0.0.1:0"
SLOW_PLANT = """
import os
import sys
import time

from scanrig import Plant, output_port

while sys.argv[0].endswith("lock_step.py") and os.path.exists("hold"):
    time.sleep(0.02)


class Pond(Plant):
    level: float = output_port("Always the same")

    def step(self, dt):
        self.level = 2.0
"""
PROJECT = """
format = 1
name = "pond"
tasks.control.period = "1s"
devices.skid.url = "modbus://127.0.0.1:5020"
tags.level = { input = "skid", register = "30001", type = "float32" }
plant = { type = "pond:Pond", outputs = { level = "level" } }
"""


def test_while_its_plant_starts_a_demo_does_not_pass_for_a_real_run(tmp_path):
    (tmp_path / "pond.py").write_text(SLOW_PLANT)
    (tmp_path / "pond.toml").write_text(PROJECT)
    (tmp_path / "hold").touch()
    options = ("--via", "modbus", "--speed", 3, "--set", FREE_PORT)
    with running("demo", "pond.toml", *options, cwd=tmp_path) as demo:
        try:
            demo.wait_for("http://")
            with Client(re.search(r"http://[\d.:]+", demo.log)[0]) as client:
                status = client.read("status")
            assert "in a browser" not in demo.output
        finally:
            (tmp_path / "hold").unlink()
        assert (status["control"], status["reason"]) == ("down", "starting")
        assert status["trainer"] == {
            "public": {"time": 0, "frozen": True, "speed": 3, "reached": 3, "exercise": None}
        }
        demo.wait_for("in a browser")
        with Client(client.url) as client:
            assert client.read("status")["control"] == "running"
            assert client.read("tags/level")["quality"] == "good"


def test_an_early_instruction_is_not_undone_by_the_start(tmp_path):
    async def freeze_at_once():
        trainer = Trainer(load("bioreactor", (), [FREE_PORT]), tmp_path, 1.0)
        mirror, ready, claims = trainer.command_path.mirror, asyncio.Event(), set()
        mirror.listeners.append(
            lambda _: claims.add((mirror.status.control, mirror.tag("setpoint")["quality"]))
        )
        freeze = Instruction({"do": "pace", "frozen": True}, TEACHER)
        freezing = asyncio.create_task(trainer.instruct(freeze))
        run = asyncio.create_task(trainer.run(None, None, None, ready.set))
        await asyncio.gather(freezing, ready.wait())
        trainer.end()
        await run
        return mirror.status.trainer["public"]["frozen"], claims

    frozen, claims = asyncio.run(freeze_at_once())
    assert frozen
    assert claims - {("down", "bad")} == {("running", "good")}
