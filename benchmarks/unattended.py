"""What an unattended run must outlast: a hang, a hundred kills, a month, and a million scans."""

import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.report import ROUNDS, verdict
from tests.programs import wait_until
from tests.realtime.supervisor.kills import kill_again_and_again
from tests.realtime.supervisor.month import worst_error
from tests.realtime.supervisor.oven import SAFE, Oven, plant_server

MEGABYTE = 1e6


@contextmanager
def an_oven() -> Iterator[Oven]:
    with tempfile.TemporaryDirectory() as folder, plant_server(Path(folder)) as served:
        yield Oven(Path(folder), *served)


def time_to_safe() -> None:
    for name, how in (("killed", signal.SIGKILL), ("hung", signal.SIGSTOP)):
        times = []
        with an_oven() as oven:
            oven.edit('watchdog = "4s"', "")
            for _ in range(ROUNDS):
                with oven.run():
                    oven.wait_for_control()
                    oven.process("control").send_signal(how)
                    began = time.monotonic()
                    while oven.outputs() != SAFE:
                        time.sleep(0.002)
                    times.append(time.monotonic() - began)
        figure = f"{max(times):.2f} s at worst, watchdog 1 s"
        verdict(f"Control {name}: safe outputs at the device", figure, "≤ 2 s", max(times) <= 2)


def kills() -> None:
    with an_oven() as oven:
        losses, acknowledged = kill_again_and_again(oven, kills=100, seed=2)
    figure = f"{len(losses)} losses in {acknowledged} acknowledged changes"
    verdict("100 kills of every process at random instants", figure, "0", not losses)
    for loss in losses:
        print(f"  {loss}")


def month() -> None:
    worst, outages = worst_error(days=30, hours_between=2, seed=2)
    name = f"30 days of bioreactor, {outages} outages of up to 1 min"
    verdict(name, f"largest error {worst:.3f} °C", "≤ 0.2 °C", worst <= 0.2)


def memory() -> None:
    with an_oven() as oven, oven.run("--set", "tasks.control.period=100us"):
        oven.wait_for_control()
        processes = {role: oven.process(role) for role in ("control", "supervisor", "station")}

        def sizes_after(scans: int) -> dict[str, float]:
            while oven.status()["tasks"]["control"]["scans"] < scans:
                time.sleep(1)
            return {role: it.memory_info().rss / MEGABYTE for role, it in processes.items()}

        wait_until(lambda: oven.status()["tasks"])
        first, last = sizes_after(200_000), sizes_after(1_200_000)
    for role in processes:
        figure = f"{first[role]:.1f} MB, then {last[role]:.1f} MB"
        flat = last[role] <= 1.05 * first[role]
        verdict(f"Memory of the {role} process over a million scans", figure, "≤ 1.05×", flat)
    figure = f"{last['control']:.1f} MB"
    verdict("Memory of control, with Modbus", figure, "< 100 MB", last["control"] < 100)


def main() -> None:
    for case in (time_to_safe, month, memory, kills):
        if not sys.argv[1:] or case.__name__ in sys.argv[1:]:
            case()


if __name__ == "__main__":
    main()
