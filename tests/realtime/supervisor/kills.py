"""Cut the power at random instants, while an operator keeps changing the setpoint."""

import random
import sqlite3
import threading
import time
from contextlib import closing, suppress

from scanrig import RunError
from scanrig.records.audit import read_audit, verify_audit
from tests.programs import wait_until


def kill_again_and_again(oven, kills, seed):
    """Returns what was lost or damaged, and how many changes were acknowledged."""
    chance, asked, acknowledged, losses = random.Random(seed), [], [], []

    def operate():
        with suppress(RunError):
            while True:
                asked.append(len(asked) / 1024)
                oven.set("setpoint", asked[-1])
                acknowledged.append(asked[-1])

    for kill in range(kills + 1):
        with oven.run() as run:
            oven.wait_for_control()
            if asked and oven.get("setpoint") not in (acknowledged[-1], asked[-1]):
                losses.append(f"after kill {kill} the setpoint is not {acknowledged[-1]}")
            losses += filter(None, [oven.alarm("system.state_damaged")])
            if kill < kills:
                count, operator = len(acknowledged), threading.Thread(target=operate)
                operator.start()
                wait_until(lambda count=count: len(acknowledged) > count)
                time.sleep(chance.random())
                oven.cut_the_power(run)
                operator.join()
    done = {it["after"] for it in read_audit(oven.state, None) if it["target"] == "setpoint"}
    losses += [f"no audit entry for {value}" for value in acknowledged if value not in done]
    losses += verify_audit(oven.state).faults
    losses += [path.name for path in oven.state.rglob("*damaged*")]
    with closing(sqlite3.connect(oven.state / "history.sqlite")) as history:
        losses += [it for (it,) in history.execute("pragma integrity_check") if it != "ok"]
    return losses, len(acknowledged)
