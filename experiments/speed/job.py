"""One measurement for `experiments.speed`, in a process of its own. It runs on the release and on the working tree.

    python -m experiments.speed.job NAME SEED

It prints a line of JSON. Imports and the true g are outside the times. Whatever it imports must exist in the release.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hydrogen, zermelo
from experiments.measuring import Record, TimedFunction, peak_mib, seconds_by_phase, with_cpu_seconds
from testbed.cases import case
from testbed.designs import DESIGNS
from testbed.twins import twins

_OPTIMISING_BUDGET = 150
_WARM_UP_BUDGET = 4


def job(name: str) -> tuple[Callable, Callable]:
    """Return the run, as a function of the simulator and the seed, and that simulator."""
    if name in DESIGNS:
        problem, truth, aim = DESIGNS[name]()
        return partial(asr.optimize, problem, budget=_OPTIMISING_BUDGET, **aim), truth
    if name == "hydrogen":
        return partial(asr.refine, hydrogen.problem()), hydrogen.truth
    if name.endswith("_numpy"):
        _, problem, truth = twins(name.removesuffix("_numpy"))
        return partial(asr.refine, problem), truth
    subject = case(name, 0)
    return partial(asr.refine, subject.problem, **subject.options), subject.truth


def measure(name: str, seed: int) -> Record:
    asr.refine(zermelo.problem(), zermelo.truth, budget=_WARM_UP_BUDGET)  # for the imports that wait until needed
    run, truth = job(name)
    timed_truth = TimedFunction(truth, clock=time.process_time)
    result, seconds = with_cpu_seconds(run, timed_truth, seed=seed)
    seconds -= timed_truth.seconds

    # The rounds' own times are by the clock, so only their shares are taken.
    phases = seconds_by_phase(result.rounds)
    return {
        "status": result.status,
        "queries": result.n_queries,
        "answer": np.ravel(result.qoi)[0],
        "seconds": seconds,
        "phases": {phase: seconds * part / sum(phases.values()) for phase, part in phases.items()},
        "peak_mib": peak_mib(),
    }


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
