"""What a dead, slow or flapping device costs the scan and the other devices."""

import asyncio
import gc
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from time import monotonic

import psutil
import structlog

from benchmarks.report import compare, interleave, verdict
from scanrig.core.values import GOOD
from scanrig.drivers.links import Links
from scanrig.messaging.journal import ScanRecord
from scanrig.project.documents import Layers
from scanrig.project.loading import Project
from scanrig.realtime.control.remote import ControlProcess
from scanrig.realtime.control.requests import Begin
from tests.drivers.bench import actuator, project_of, sensor, until
from tests.peers.faulty_modbus import FaultyDevice, device_process
from tests.programs import free_port

PERIOD = 0.02
SECONDS = 3.0
RECONNECTS = 1000


def two_devices(first: dict, second: dict):
    tags = {}
    for device in ("first", "second"):
        tags |= {f"{device}_{at}": sensor(f"input:{2 * at}", device=device) for at in range(20)}
        tags[f"{device}_out"] = actuator("holding:0", device=device)
    return project_of({"first": first, "second": second}, tags, PERIOD)


@contextmanager
def no_log() -> Iterator[None]:
    """A process started inside inherits no standard error. Control logs each link's change."""
    kept = os.dup(2)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


async def beside(first: dict, second: dict, seconds=SECONDS, warm_up=0.5) -> dict[str, float]:
    """The lateness of the real control process, and how often it has news of `first`."""
    document = two_devices(first, second).model_dump(exclude_unset=True, by_alias=True)
    project, reports = Project(Path("links.toml"), Layers("links", document)), []
    control = ControlProcess(reports.append)
    with no_log():
        await control.begin(Begin(project, duration=warm_up + seconds))
    await control.watch(60)
    await control.close()
    lateness = [each for report in reports for each in report.timings["control"].lateness]
    steps = [it for report in reports for it in report.journal if isinstance(it, ScanRecord)]
    updates = sum(
        each.tag == "first_0" and each.quality is GOOD
        for step in steps
        if step.now >= warm_up
        for each in step.readings
    )
    settled = lateness[round(warm_up / PERIOD) :]
    return {"lateness": median(settled) / 1e3, "interval": 1e3 * seconds / max(updates, 1)}


def isolation() -> None:
    with ExitStack() as stack:
        faults = {"healthy": {}, "silent": {"fault": "silence"}, "slow": {"delay": 0.25}}
        urls = {name: stack.enter_context(device_process(**it)) for name, it in faults.items()}
        urls["absent"] = f"modbus://127.0.0.1:{free_port()}"
        first = {"url": stack.enter_context(device_process())}
        healthy, *others = interleave(
            *(
                lambda url=url: asyncio.run(beside(first, {"url": url, "timeout": 0.5}))
                for url in urls.values()
            )
        )
    for name, got in zip(list(urls)[1:], others, strict=True):
        title = f"second device {name}"
        compare(f"{title}: scan lateness", got["lateness"], healthy["lateness"], "µs", 1.1)
        compare(f"{title}: update interval", got["interval"], healthy["interval"], "ms", 1.1)


def shared_line() -> None:
    intervals = []
    for fault in (None, "silence"):
        with device_process(rtu=True, unit=2, fault=fault) as url:
            first = {"url": url, "timeout": 0.2}
            figures = asyncio.run(beside(first, first | {"unit_id": 2}, seconds=13, warm_up=2))
            intervals.append(figures["interval"])
    compare("second unit of an RTU line silent: update interval", *intervals[::-1], "ms", 1.1)


async def recovery(rtu: bool) -> None:
    """With the default timeout, after the retries have slowed down as far as they do."""
    async with FaultyDevice(rtu) as device:
        unit, worst = device.units[2], 0.0
        project = two_devices({"url": device.url}, {"url": device.url, "unit_id": 2})
        links, online = Links(project, Path(), monotonic), {}
        await links.start()

        async def scan() -> None:
            while True:
                online.update((each.tag, each.value) for each in links.take(monotonic()))
                links.send({"first_out": 0.0, "second_out": 1.0 * online["device.second.online"]})
                await asyncio.sleep(PERIOD)

        scanning = asyncio.create_task(scan())
        for lost in (5, 6):
            unit.fault = "silence"
            unit.put("holding", 0, ">f", 0)
            unit.requests.clear()
            # The worst moment to return is just after a request was lost.
            await until(lambda lost=lost: len(unit.requests) >= lost)
            unit.fault, returned = None, monotonic()
            await until(lambda: unit.get(0, ">f") == 1)
            worst = max(worst, monotonic() - returned)
        scanning.cancel()
        await links.stop(None)
    name = f"back in control after silence, {'shared RTU line' if rtu else 'TCP'}"
    verdict(name, f"{worst:.2f} s", "≤ 5 s", worst <= 5)


async def reconnects() -> None:
    process, marks = psutil.Process(), []
    async with FaultyDevice() as device:
        unit = device.units[1]
        project = project_of({"skid": {"url": device.url}}, {"temp": sensor("input:0")})
        links = Links(project, Path(), monotonic)
        for count in (100, RECONNECTS):
            for _ in range(count):
                for unit.fault in ("reset", None):
                    await links.read(0)
                unit.requests.clear()
            gc.collect()
            marks.append((process.memory_info().rss, process.num_fds(), device.accepted))
        await links.stop(None)
    memory, files, made = (after - before for before, after in zip(*marks, strict=True))
    verdict(
        f"{made:,} reconnects: memory", f"{memory / 1024:+.0f} KiB", "≤ 256 KiB", memory <= 2**18
    )
    verdict(f"{made:,} reconnects: file descriptors", f"{files:+}", "0", files == 0)


def main() -> None:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    isolation()
    shared_line()
    for rtu in (False, True):
        asyncio.run(recovery(rtu))
    asyncio.run(reconnects())


if __name__ == "__main__":
    main()
