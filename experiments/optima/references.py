"""What an optimiser's result is judged against."""

from functools import cache
from typing import Any

import adaptsurr as asr
from testbed.designs import DESIGNS, OPTIMA, Exact
from testbed.missions import simulate

RTOL = 1e-3  # that `optimize` works to by default, and that the peers have to reach
_REFERENCE_RTOL = RTOL / 10
_LEAST_STEPS = 4  # few, so that the tolerance alone sets the calls of g


def true_answers(problem: asr.Problem, truth: Any, rtol: float = 1e-9) -> dict[str, float]:
    """Return the answers at the problem's present variables, by SciPy with the true g."""
    answers = simulate(problem, truth, rtol=rtol, steps=_LEAST_STEPS).answers
    return dict(zip(problem.qoi, answers, strict=True))


def true_optimum(name: str) -> float:
    """Return the published optimum, or else the computed one."""
    return OPTIMA[name] if name in OPTIMA else computed_optimum(name)


@cache
def computed_optimum(name: str) -> float:
    """Return our optimum with the true g as the model."""
    problem, truth, aim = DESIGNS[name]()
    result = asr.optimize(problem, truth, Exact(truth), rtol=_REFERENCE_RTOL, **aim)
    assert result.status == "converged", result.message
    return true_answers(result.problem, truth)[result.objective]
