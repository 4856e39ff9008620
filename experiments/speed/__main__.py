"""The speed study's command: run each problem on the release and on the working tree, and print a row for it."""

import argparse
import json
import math
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

from experiments import speed
from experiments.measuring import Record
from experiments.speed.direct import direct_cost
from testbed.held_out import HELD_OUT

RELEASE = "e2dc353"
ROOT = Path(__file__).resolve().parents[2]
_BUNDLED = "zermelo hypersonic hodgkin_huxley glide reentry blowdown glider robertson rocket ignition hydrogen pipe"
GROUPS = {
    "small": [*_BUNDLED.split(), *HELD_OUT],
    "numpy": ["hodgkin_huxley_numpy", "rocket_numpy"],
    "optimize": ["batch", "goddard", "shuttle"],
    "large": ["tube", "column", "tube_500"],
}


class Comparison(NamedTuple):
    """One problem's records on the release and on the working tree, with one for each seed."""

    release: list[Record]
    ours: list[Record]

    def medians(self, key: str) -> tuple[float, float]:
        return median(record[key] for record in self.release), median(record[key] for record in self.ours)

    def speed_up(self) -> float:
        release_seconds, our_seconds = self.medians("seconds")
        return release_seconds / our_seconds


def unpack_release(folder: Path) -> None:
    """Put the release's package in the folder, with the working tree's studies and problems beside it."""
    archive = subprocess.run(["git", "archive", RELEASE, "adaptsurr"], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for shared in ("experiments", "testbed"):
        (folder / shared).symlink_to(ROOT / shared)


def measure(checkout: Path, name: str, seed: int) -> Record:
    """Return the record of one run, in a new process that imports adaptsurr from `checkout`."""
    command = [sys.executable, "-m", "experiments.speed.job", name, str(seed)]
    process = subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, text=True, check=True)
    last_line = process.stdout.splitlines()[-1]
    print("ours" if checkout == ROOT else RELEASE, name, seed, last_line, file=sys.stderr, flush=True)
    return json.loads(last_line)


def compare(names: list[str], seeds: int, workers: int) -> dict[str, Comparison]:
    """Run each problem on both checkouts, close together in time so that both meet the same load on the machine."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as pool:
        release = Path(folder)
        unpack_release(release)
        futures = {
            (checkout, name): [pool.submit(measure, checkout, name, seed) for seed in range(seeds)]
            for name in names
            for checkout in (release, ROOT)
        }
        records = {key: [future.result() for future in group] for key, group in futures.items()}
    return {name: Comparison(records[release, name], records[ROOT, name]) for name in names}


def break_even(name: str, queries: float, seconds: float) -> str:
    """Return the cost of a call of g from which we take less time in all than the direct solve with fewest calls."""
    direct = direct_cost(name)
    if direct is None:
        return ""
    if direct.calls <= queries:
        return "never"
    milliseconds = 1e3 * (seconds - direct.seconds) / (direct.calls - queries)
    return f"{max(milliseconds, 0):.2g} ms"


def _row(name: str, comparison: Comparison) -> list[str]:
    """Return a problem's cells, which are medians over the seeds."""
    release_seconds, our_seconds = comparison.medians("seconds")
    release_memory, our_memory = comparison.medians("peak_mib")
    release_queries, our_queries = comparison.medians("queries")
    return [
        name,
        f"{release_seconds:.3g} → {our_seconds:.3g}",
        f"{comparison.speed_up():.1f}",
        f"{_phases(comparison.release)} → {_phases(comparison.ours)}",
        f"{release_memory:.0f} → {our_memory:.0f}",
        f"{release_queries:g} → {our_queries:g}",
        " ".join(sorted({record["status"] for record in comparison.ours})),
        break_even(name, our_queries, our_seconds),
    ]


def _phases(records: list[Record]) -> str:
    medians = [median(record["phases"][phase] for record in records) for phase in records[0]["phases"]]
    return ", ".join(f"{seconds:.2g}" for seconds in medians)


def report(comparisons: dict[str, Comparison]) -> None:
    print("problem | CPU s | times faster | fit, analyze, choose | peak MiB | queries | status | pays from")
    for name, comparison in comparisons.items():
        print(*_row(name, comparison), sep=" | ", flush=True)
    small = [comparison.speed_up() for name, comparison in comparisons.items() if name in GROUPS["small"]]
    release_queries = sum(record["queries"] for each in comparisons.values() for record in each.release)
    our_queries = sum(record["queries"] for each in comparisons.values() for record in each.ours)
    print(f"Small problems: {geometric_mean(small) if small else math.nan:.1f} times faster, in the geometric mean.")
    print(f"Queries in all: {our_queries / release_queries:.2f} times the release's.")


def main() -> None:
    parser = argparse.ArgumentParser(description=speed.__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    names = [name for asked in options.names for name in GROUPS.get(asked, [asked])]
    report(compare(names, options.seeds, options.workers))


if __name__ == "__main__":
    main()
