"""2,000 random faults against real runs, judged at the device."""

import argparse
import math
import pickle
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.report import verdict
from tests.campaign.campaign import run_campaign
from tests.campaign.plan import episodes
from tests.campaign.verdict import CHECKS, DUTIES, Verdict, judge
from tests.processes import COMMAND

FAULTS_PER_SEED = 50
"""Each seed has a state folder of its own, so a violation can be tried again in two minutes."""


def try_seed(seed: int, command: list[str]) -> Verdict:
    """The folder, with the log of the run and of all that was done to it, stays on a violation."""
    folder = Path(tempfile.mkdtemp(prefix=f"campaign-{seed}-"))
    journal = run_campaign(folder, episodes(seed, FAULTS_PER_SEED), command)
    found = judge(journal, f"seed {seed}")
    if found.violations:
        (folder / "journal.pickle").write_bytes(pickle.dumps(journal))
        print(f"  see {folder}", *(text for _, text in found.violations), sep="\n  ", flush=True)
    else:
        shutil.rmtree(folder)
    return found


def try_seeds(first: int, faults: int, rigs: int, command: list[str]) -> tuple[Verdict, int]:
    """Go on until so many faults have hit their targets. Also returns the last seed."""
    total, seeds = Verdict(), range(first, first)
    with ProcessPoolExecutor(rigs) as pool:
        while (missing := faults - total.faults.total()) > 0:
            # A few faults find their target gone already.
            seeds = range(seeds.stop, seeds.stop + math.ceil(1.1 * missing / FAULTS_PER_SEED))
            for found in pool.map(try_seed, seeds, [command] * len(seeds)):
                total.add(found)
    return total, seeds[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1, help="the first one")
    parser.add_argument("--rigs", type=int, default=4, help="runs side by side")
    parser.add_argument("--scanrig", help="the command of another installation, to try that one")
    options = parser.parse_args(sys.argv[1:])
    command = [options.scanrig] if options.scanrig else COMMAND
    total, last = try_seeds(options.seed, options.faults, options.rigs, command)
    kinds = ", ".join(f"{count} {kind}" for kind, count in total.faults.most_common())
    print(f"Seeds {options.seed} to {last}: {total.faults.total()} faults ({kinds})")
    print(f"{total.commands} commands, {total.replayed_scans} scans replayed")
    for check, title in CHECKS.items():
        broken = sum(name == check for name, _ in total.violations)
        figure = f"{broken} violations, {total.judged[check]} times judged"
        verdict(title, figure, "0", not broken and total.judged[check] > 0)
    for name, duty in DUTIES.items():
        if not (times := total.times[name]):
            print(f"Safe after: {name} was never timed; try more faults")
            continue
        longest = max(times)
        figure = f"{longest:.2f} s at worst, of {len(times)}"
        verdict(f"Safe after: {name}", figure, f"≤ {duty.seconds:g} s", longest <= duty.seconds)
    print(f"{total.excused} times, a second fault kept anything from writing")


if __name__ == "__main__":
    main()
