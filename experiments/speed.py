"""Our own CPU time and memory, beside those of the last release.

    python -m experiments.speed [GROUP or PROBLEM ...] [--seeds N] [--workers N]

Each run has a process of its own, with one thread. The release is taken from git.
"""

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
from typing import Any

from experiments.held_out import HELD_OUT
from experiments.speed_direct import direct_cost

RELEASE = "e2dc353"
ROOT = Path(__file__).resolve().parents[1]
_BUNDLED = "zermelo hypersonic hodgkin_huxley glide reentry blowdown glider robertson rocket ignition hydrogen pipe"
GROUPS = {
    "small": [*_BUNDLED.split(), *HELD_OUT],
    "numpy": ["hodgkin_huxley_numpy", "rocket_numpy"],
    "optimize": ["batch", "goddard", "shuttle"],
    "large": ["tube", "column", "tube_500"],
}

Record = dict[str, Any]


def unpack_release(folder: Path) -> None:
    """The release's package, with the working tree's experiments beside it."""
    archive = subprocess.run(["git", "archive", RELEASE, "adaptsurr"], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    (folder / "experiments").symlink_to(ROOT / "experiments")


def measure(checkout: Path, name: str, seed: int) -> Record:
    command = [sys.executable, "-m", "experiments.speed_job", name, str(seed)]
    line = subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1]
    print("ours" if checkout == ROOT else RELEASE, name, seed, line, file=sys.stderr, flush=True)
    return json.loads(line)


def break_even(name: str, queries: float, seconds: float) -> str:
    """The cost of a call of g from which we take less time in all than the direct solve with the fewest calls."""
    direct = direct_cost(name)
    if direct is None:
        return ""
    if direct.calls <= queries:
        return "never"
    return f"{max(1e3 * (seconds - direct.seconds) / (direct.calls - queries), 0):.2g} ms"


def report(name: str, release: list[Record], ours: list[Record]) -> float:
    """Print the problem's row, of medians over the seeds. Returns the speed-up."""

    def both(key: str) -> list[float]:
        return [median(record[key] for record in records) for records in (release, ours)]

    def phases(records: list[Record]) -> str:
        return ", ".join(f"{median(r['phases'][phase] for r in records):.2g}" for phase in records[0]["phases"])

    seconds, queries, memory = both("seconds"), both("queries"), both("peak_mib")
    cells = [
        name,
        "{:.3g} → {:.3g}".format(*seconds),
        f"{seconds[0] / seconds[1]:.1f}",
        f"{phases(release)} → {phases(ours)}",
        "{:.0f} → {:.0f}".format(*memory),
        "{:g} → {:g}".format(*queries),
        " ".join(sorted({record["status"] for record in ours})),
        break_even(name, queries[1], seconds[1]),
    ]
    print(*cells, sep=" | ", flush=True)
    return seconds[0] / seconds[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    names = [name for asked in options.names for name in GROUPS.get(asked, [asked])]

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(options.workers) as pool:
        unpack_release(Path(folder))
        runs = {
            (checkout, name): [pool.submit(measure, checkout, name, seed) for seed in range(options.seeds)]
            for name in names
            for checkout in (Path(folder), ROOT)
        }
        records = {key: [future.result() for future in futures] for key, futures in runs.items()}

    print("problem | CPU s | times faster | fit, analyze, choose | peak MiB | queries | status | pays from")
    speed_ups = {name: report(name, records[Path(folder), name], records[ROOT, name]) for name in names}
    small = [speed_ups[name] for name in names if name in GROUPS["small"]]
    before, after = (sum(r["queries"] for name in names for r in records[c, name]) for c in (Path(folder), ROOT))
    print(f"Small problems: {geometric_mean(small) if small else math.nan:.1f} times faster, in the geometric mean.")
    print(f"Queries in all: {after / before:.2f} times the release's.")


if __name__ == "__main__":
    main()
