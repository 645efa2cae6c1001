"""`scanrig run diffusion-mpc` at 5 ms against its served plant over Modbus, beside cyclictest."""

import json
import tempfile
from pathlib import Path

from benchmarks.cyclic import cyclictest
from benchmarks.report import ROUNDS, verdict
from scanrig.realtime.supervisor.state_file import read_state
from tests.processes import running, scanrig
from tests.programs import free_port

PERIOD = 0.005
SECONDS = 1.5 + PERIOD
"""So the last scan is at 1.5 s."""
TOO_LATE_US = 3000


def transition() -> tuple[int, float]:
    """The overruns, and y in the last scan."""
    device = f"--set=devices.rig.url=modbus://127.0.0.1:{free_port()}"
    with (
        tempfile.TemporaryDirectory() as state,
        running("serve", "diffusion-mpc", "--wait", "--opcua-port", 0, device) as plant,
    ):
        plant.wait_for("Serving")
        done = scanrig("run", "diffusion-mpc", "--for", SECONDS, "--state", state, "--json", device)
        y = read_state(Path(state))[0].snapshot["image"]["tags"]["y"][0]
    return json.loads(done.stdout)["tasks"]["control"]["overruns"], y


def main() -> None:
    overruns, late, furthest = 0, 0, 0.0
    for _ in range(ROUNDS):
        skipped, y = transition()
        overruns, furthest = overruns + skipped, max(furthest, abs(y - 2))
        late += sum(each > TOO_LATE_US for each in cyclictest(PERIOD, SECONDS))
    verdict(
        "diffusion-mpc at 5 ms: overruns, against wake-ups 3 ms late",
        f"{overruns} against {late} in {ROUNDS * round(SECONDS / PERIOD)}",
        "no more",
        overruns <= late,
    )
    verdict("  y(1.5) furthest from 2", f"{furthest:.4f}", "≤ 0.01", furthest <= 0.01)


if __name__ == "__main__":
    main()
