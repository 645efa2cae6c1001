"""The speed that `scanrig demo` reaches on the bioreactor, with its station and historian."""

import re
import subprocess
import sys
import time

import httpx

from benchmarks.report import interleave, verdict

WANTED = 1000
SECONDS = 3.0


def _demo(speed: float, *options: str) -> dict[str, float]:
    """It is timed from outside, by the clock that the station shows."""
    command = [sys.executable, "-m", "scanrig", "demo", "--speed", str(speed)]
    command += ["--set=station.listen=127.0.0.1:0", *options]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            assert process.stdout
            url = next(it[0] for line in process.stdout if (it := re.search(r"http://\S+", line)))
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                points = []
                for pause in (1.0, SECONDS):
                    time.sleep(pause)
                    points.append((client.get("/api/status").json()["time"], time.monotonic()))
        finally:
            process.terminate()
            process.communicate()
    (simulated, real), (last_simulated, last_real) = points
    return {"speed": (last_simulated - simulated) / (last_real - real)}


def main() -> None:
    """Print the speed at 1000×, and flat out against the same with every scan on the bus."""
    rounds = interleave(
        lambda: _demo(WANTED), lambda: _demo(100_000), lambda: _demo(100_000, "--via=modbus")
    )
    asked, top, bus = (figures["speed"] for figures in rounds)
    # The station's clock moves ten times a second, which blurs the figure by up to 3 %.
    verdict(f"Demo at {WANTED}×, speed reached", f"{asked:.0f}×", "≥ 950×", asked >= 0.95 * WANTED)
    figure = f"{top:.0f}× against {bus:.0f}×: {top / bus:.3g}× as fast"
    verdict("Demo flat out, in memory against over Modbus", figure, "≥ 5×", top >= 5 * bus)


if __name__ == "__main__":
    main()
