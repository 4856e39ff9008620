"""A program run on its true g, with no part of adaptsurr between the two."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import adaptsurr as asr


class DirectRun(NamedTuple):
    """The true answers (n_q,), and the distinct points at which the true g was needed for them."""

    answers: np.ndarray
    n_calls: int


def run_directly(program: asr.Program, truth: Any) -> DirectRun:
    seen: dict[tuple, np.ndarray] = {}

    def vectorised(function: Callable) -> Callable:
        def at_point(z: np.ndarray) -> np.ndarray:
            key = (function, *z)
            if key not in seen:
                seen[key] = np.atleast_1d(np.asarray(function(z), dtype=float))
            return seen[key].copy()

        return lambda z: np.apply_along_axis(at_point, -1, np.asarray(z, dtype=float))

    g = {name: vectorised(each) for name, each in truth.items()} if isinstance(truth, Mapping) else vectorised(truth)
    variables = [np.array([each.value for each in program.variables.values()])] if program.variables else []
    returned = program.simulate(g, *variables)
    answers = list(returned.values()) if isinstance(returned, Mapping) else [returned]
    return DirectRun(np.array(answers, dtype=float).ravel(), len(seen))
