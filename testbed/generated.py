"""What the generators of problems to refine have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import adaptsurr as asr


class GeneratedProblem(NamedTuple):
    """A problem, its true g, its answer by SciPy, and the traits by which a study groups its results."""

    problem: asr.Problem
    truth: Callable
    answer: Any
    traits: dict[str, Any]


def random_stream(seed: int, generator_name: bytes) -> np.random.Generator:
    """Return random numbers that differ between generators, even for the same seed."""
    return np.random.default_rng([seed, *generator_name])
