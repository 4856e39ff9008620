"""The study's command. Each seed has a process of its own, since a solver may hang or crash in compiled code."""

import argparse
import multiprocessing
import os
import time
import warnings
from multiprocessing.connection import wait
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from experiments import optimum_study
from experiments.measuring import read_record, write_record
from experiments.optimum_study.checks import run_seed
from experiments.optimum_study.report import describe, summarise

_RESULTS = Path(__file__).parents[1] / "results" / "optimum_study"
_TIME_LIMIT = 300  # s for a seed, with its checks


class _Worker:
    """The process of one seed. Its record takes its final name only once the process has ended or been ended."""

    def __init__(self, seed: int, infeasible: bool, path: Path, time_limit: float) -> None:
        self.seed = seed
        self.path = path
        self.unfinished_path = path.with_suffix(".partial")
        self.process = multiprocessing.get_context("fork").Process(target=self._work, args=(infeasible,), daemon=True)
        self.process.start()
        self.deadline = time.monotonic() + time_limit

    def _work(self, infeasible: bool) -> None:
        torch.set_num_threads(1)
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            for record in run_seed(self.seed, infeasible):
                write_record(record, self.unfinished_path)

    def finish(self) -> None:
        self.process.kill()
        self.process.join()
        if not self.unfinished_path.exists():
            raise RuntimeError(f"The problem for seed {self.seed} could not be generated.")
        self.unfinished_path.replace(self.path)


def run_all(paths: dict[int, Path], infeasible: bool, workers: int, time_limit: float) -> None:
    """Run each seed that has no record yet, and print a line as it ends."""
    waiting = [seed for seed, path in paths.items() if not path.exists()]
    running: list[_Worker] = []
    while waiting or running:
        while waiting and len(running) < workers:
            seed = waiting.pop(0)
            running.append(_Worker(seed, infeasible, paths[seed], time_limit))
        for worker in _wait_for_ended_or_late(running):
            worker.finish()
            running.remove(worker)
            print(describe(read_record(worker.path)), flush=True)


def _wait_for_ended_or_late(running: list[_Worker]) -> list[_Worker]:
    first_deadline = min(worker.deadline for worker in running)
    ended = wait([worker.process.sentinel for worker in running], first_deadline - time.monotonic())
    return [worker for worker in running if worker.process.sentinel in ended or time.monotonic() >= worker.deadline]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=optimum_study.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--infeasible", action="store_true")
    parser.add_argument("--results", type=Path, default=_RESULTS, help="the folder of records")
    parser.add_argument("--time-limit", type=float, default=_TIME_LIMIT, help="seconds for each seed")
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be at least 1")

    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the libraries that the solvers load later
    arguments.results.mkdir(parents=True, exist_ok=True)
    kind = "infeasible" if arguments.infeasible else "feasible"
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    paths = {seed: arguments.results / f"{kind}_{seed}.json" for seed in seeds}
    run_all(paths, arguments.infeasible, arguments.workers, arguments.time_limit)
    summarise([read_record(path) for path in paths.values()])


if __name__ == "__main__":
    main()
