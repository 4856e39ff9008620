"""One measurement for `experiments.speed`, in a process of its own. It runs on the release and on the working tree.

    python -m experiments.speed_job NAME SEED

It prints a line of JSON. Imports and the true g are outside the times.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hydrogen, zermelo
from experiments.cases import case
from testbed.designs import DESIGNS
from testbed.twins import twins


class Timed:
    """A simulator that adds up its own CPU time."""

    def __init__(self, truth: Callable) -> None:
        self.truth, self.seconds = truth, 0.0

    def __call__(self, z: np.ndarray) -> Any:
        start = time.process_time()
        value = self.truth(z)
        self.seconds += time.process_time() - start
        return value


def job(name: str) -> tuple[Callable, Callable]:
    """The run, as a function of the simulator and the seed, and that simulator."""
    if name in DESIGNS:
        problem, truth, aim = DESIGNS[name]()
        return partial(asr.optimize, problem, budget=150, **aim), truth
    if name == "hydrogen":
        return partial(asr.refine, hydrogen.problem()), hydrogen.truth
    if name.endswith("_numpy"):
        _, problem, truth = twins(name.removesuffix("_numpy"))
        return partial(asr.refine, problem), truth
    subject = case(name, 0)
    return partial(asr.refine, subject.problem, **subject.options), subject.truth


def measure(name: str, seed: int) -> dict[str, Any]:
    asr.refine(zermelo.problem(), zermelo.truth, budget=4)  # for the imports that wait until they are needed
    run, truth = job(name)
    timed, start = Timed(truth), time.process_time()
    result = run(timed, seed=seed)
    seconds = time.process_time() - start - timed.seconds

    # The rounds' own times are by the clock, so only their shares are taken.
    phases = {phase: sum(each.seconds[phase] for each in result.rounds) for phase in result.rounds[0].seconds}
    return {
        "status": result.status,
        "queries": result.n_queries,
        "answer": np.ravel(result.qoi)[0],
        "seconds": seconds,
        "phases": {phase: seconds * part / sum(phases.values()) for phase, part in phases.items()},
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
