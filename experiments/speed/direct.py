"""What a direct solve costs on each problem of `experiments.speed`. It is told the true answer.

python -m experiments.speed.direct PROBLEM ...
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

import adaptsurr as asr
from adaptsurr.problems import hydrogen, robertson, rocket
from experiments.benchmark import peers
from experiments.benchmark.peers import MOST_CALLS, TARGET, TOLERANCES
from experiments.measuring import TimedFunction
from testbed.cases import case
from testbed.missions import simulate
from testbed.reference import TRUE_QOI, direct_solve

STIFF_METHODS = ("LSODA", "BDF", "Radau")
REFERENCE_RTOL = 1e-10  # tighter than any that the sweep tries

# Of collocation on the true g, from `python -m experiments.optima peers`.
COLLOCATION_CALLS = {"batch": 2684, "goddard": 2745, "shuttle": 7564}
TOO_LONG = ("tube_500",)  # the sweep makes up to 60 solves, and each step calls g in all 500 cells

Solve = Callable[[Callable, float], Any]  # from g and a tolerance to the answers


class Cost(NamedTuple):
    calls: int
    seconds: float  # without g. Zero where it was not measured, which favours the direct solve


@cache
def direct_cost(name: str) -> Cost | None:
    """Return the cost of the solve with the fewest calls that meets the target, or None if there is no such count."""
    if name in TOO_LONG:
        return None
    if name in COLLOCATION_CALLS:
        return Cost(COLLOCATION_CALLS[name], 0)
    if name.endswith("_numpy"):  # the same equations, so the same calls
        twin = direct_cost(name.removesuffix("_numpy"))
        return Cost(twin.calls, 0) if twin else None
    with np.errstate(all="ignore"):  # loose tolerances go astray
        return min(_costs(name), default=None)


def _costs(name: str) -> list[Cost]:
    """Return the cost of each method, at the loosest tolerance that meets the target."""
    if name == "rocket":
        return _rocket_costs()
    if name == "hydrogen":
        return _hydrogen_costs()
    if name == "robertson":
        return _stiff_costs(robertson.problem(), robertson.truth, TRUE_QOI[name])
    subject = case(name, 0)
    if name == "ignition":  # its g returns a dict, and `direct_solve` takes a row
        rates = subject.truth
        as_row = itemgetter(*subject.problem.output_names)
        subject = replace(subject, truth=lambda z: as_row(rates(z)))
    return [Cost(calls, seconds) for calls, error, seconds in peers.direct(subject, TARGET) if error < TARGET]


def _rocket_costs() -> list[Cost]:
    """Return the cost of RK45, restarted at each event. The peak is left out: finding it takes hundreds of calls."""
    problem = rocket.problem()
    problem = replace(problem, qoi={name: answer for name, answer in problem.qoi.items() if isinstance(answer, asr.At)})
    exact = simulate(problem, rocket.truth).answers
    return _cost_at_loosest(lambda g, rtol: simulate(problem, g, rtol=rtol, steps=1).answers, rocket.truth, exact)


def _hydrogen_costs() -> list[Cost]:
    """Return the costs of the stiff methods, with dynamics that take the tensors of `direct_solve`."""
    problem = replace(hydrogen.problem(), dynamics=lambda t, x, g: hydrogen.dynamics(float(t), x.numpy(), g.numpy()))
    exact, _ = direct_solve(problem, hydrogen.truth, method="LSODA", rtol=REFERENCE_RTOL)
    return _stiff_costs(problem, hydrogen.truth, exact)


def _stiff_costs(problem: asr.Problem, truth: Callable, exact: Any) -> list[Cost]:
    solves = [partial(_solve_stiff, problem, method) for method in STIFF_METHODS]
    return [cost for solve in solves for cost in _cost_at_loosest(solve, truth, exact)]


def _solve_stiff(problem: asr.Problem, method: str, g: Callable, rtol: float) -> Any:
    answer, solution = direct_solve(problem, g, method=method, rtol=rtol, dense=False, most_calls=MOST_CALLS)
    return answer if solution.success else np.nan


def _cost_at_loosest(solve: Solve, truth: Callable, exact: Any) -> list[Cost]:
    """Return the cost at the first tolerance that meets the target, in a list that is empty if none does."""
    for rtol in TOLERANCES:
        timed = TimedFunction(truth)
        start = time.perf_counter()
        try:
            answers = solve(timed, rtol)
        except (ValueError, RuntimeError):  # a loose tolerance leads where the ODE or g is undefined
            continue
        if np.max(np.abs(answers / exact - 1)) < TARGET:
            return [Cost(timed.calls, time.perf_counter() - start - timed.seconds)]
    return []


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, direct_cost(name), flush=True)
