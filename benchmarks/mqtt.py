"""What publishing 1,000 changing tags a second costs the scan of `scanrig run`, at 10 ms.

Both cases read the 1,000 tags over Modbus and scan ten loops. In one, mosquitto takes the tags
over TLS, and a subscriber counts them.
"""

import json
import multiprocessing
import os
import signal
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import psutil

from benchmarks.loops import noisy_device, write_loops
from benchmarks.report import compare, interleave, verdict
from tests.processes import running, scanrig_here
from tests.programs import wait_until
from tests.station.sending.servers import SECRET, Mosquitto

LOOPS, TAGS = 10, 1000
SECONDS = 12.0


def sensors(url: str) -> str:
    lines = [f'[devices.sensors]\nurl = "{url}"\npoll = "250ms"']
    lines += [
        f'[tags.t{at}]\ninput = "sensors"\nregister = "input:{2 * at}"\ntype = "float32"'
        for at in range(TAGS)
    ]
    return "\n".join(lines)


def tags_a_second(broker: Mosquitto) -> float:
    """A subscriber runs elsewhere, so this one gives way to the rest."""
    os.nice(5)
    with broker.subscriber() as heard:
        time.sleep(SECONDS)
    times = [it["time"] for topic, it, retained in heard if "tags/" in topic and not retained]
    if len(set(times)) < 3:
        return 0.0
    # The first and the last look at the tags may be heard only in part.
    first, *_, last, _ = sorted(set(times))
    return sum(first < it <= last for it in times) / (last - first)


def run(project: Path, broker: Mosquitto | None) -> dict[str, float]:
    table = broker.table if broker else {}
    options = [f"--set=mqtt.{key}={value}" for key, value in table.items()]
    with (
        tempfile.TemporaryDirectory() as state,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as subscriber,
    ):
        # So that the subscriber's imports are over before the first scan.
        subscriber.submit(sensors, "").result()
        with running("run", project, "--json", "--state", state, *options) as process:
            process.wait_for("control started")
            # On a busy machine the station may be a long time starting.
            states = partial(
                scanrig_here, "notify", "status", project, "--state", state, status=None
            )
            wait_until(lambda: ("mqtt: ok" if broker else "sends nothing") in states().stdout, 120)
            status = partial(scanrig_here, "status", project, "--state", state, "--json")
            pid = wait_until(lambda: json.loads(status().stdout)["pids"]["station"])
            (station := psutil.Process(pid)).cpu_percent()
            rate = subscriber.submit(tags_a_second, broker).result() if broker else 0
            time.sleep(0 if broker else SECONDS)
            busy = station.cpu_percent()
            process.end(signal.SIGINT)
            task = json.loads(process.output.splitlines()[-1])["tasks"]["control"]
    return {**task["lateness_us"], "overruns": task["overruns"], "rate": rate, "station": busy}


def main() -> None:
    os.environ["BROKER_PASSWORD"] = SECRET
    with (
        tempfile.TemporaryDirectory() as folder,
        noisy_device(LOOPS) as url,
        noisy_device(TAGS) as inputs,
        Mosquitto(Path(folder)) as broker,
    ):
        project = write_loops(Path(folder), LOOPS, 0.01, url, sensors(inputs))
        ours, alone = interleave(partial(run, project, broker), partial(run, project, None))
    for figure, name in (("p50", "median"), ("p99", "p99")):
        compare(
            f"{name} lateness, with MQTT against without", ours[figure], alone[figure], "µs", 1.1
        )
    verdict(
        "tags that the subscriber got",
        f"{ours['rate']:.0f} a second",
        "≥ 1000",
        ours["rate"] >= TAGS,
    )
    print(f"  overruns: {ours['overruns']:g} against {alone['overruns']:g}")
    print(f"  the station: {ours['station']:.0f} against {alone['station']:.0f} % of a processor")


if __name__ == "__main__":
    main()
