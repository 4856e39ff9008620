"""Finds a program that keeps something between runs. Its reruns would hide part of g's effect from the bound."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.programs.calls import ArrayFunction
from adaptsurr.programs.runner import ProgramRun, Runner

_OTHER_FACTORS = (1.1, 0.95)  # on g. One moves a kept maximum and one a minimum, and they do not cancel in a mean
_REPEATS_TO_RULE_OUT_CHANCE = 3  # a program that draws random numbers hardly agrees with itself so often
_ROUNDING = 1e-9  # relative. Threads that add in another order part two runs by less


def check_fresh_start(runner: Runner, functions: Sequence[ArrayFunction], first: ProgramRun, call_limit: float) -> None:
    """Repeat the `first` run on these functions: at once, and again after runs on others.

    A program whose runs all differ is taken to draw random numbers, which the measurement of its jitter covers.

    Raises:
        InputError: If an earlier run changes what a later one asks or answers.
    """
    if first.fell_silent or not first.n_calls:
        return
    run_on = partial(runner.run, u=runner.form.u, call_limit=call_limit)
    second = run_on(functions)
    if not _agree(first, second):
        if all(_agree(second, run_on(functions)) for _ in range(_REPEATS_TO_RULE_OUT_CHANCE)):
            raise _keeps_something()
    elif first.answers is not None:
        for factor in _OTHER_FACTORS:
            run_on([partial(_times, factor, function) for function in functions])
        if not _agree(first, run_on(functions)):
            raise _keeps_something()


def _agree(one: ProgramRun, other: ProgramRun) -> bool:
    numbers, others = map(_numbers_of, (one, other))
    return numbers.shape == others.shape and np.allclose(numbers, others, rtol=_ROUNDING, atol=0)


def _numbers_of(run: ProgramRun) -> np.ndarray:
    return np.concatenate([part.ravel() for part in (*run.points, run.answers) if part is not None])


def _times(factor: float, function: ArrayFunction, z: np.ndarray) -> np.ndarray:
    return factor * function(z)


def _keeps_something() -> InputError:
    return InputError(
        "The program keeps something from one run to the next: with the same g, a later run asked or answered "
        "otherwise than the first. Create its caches, lists, first guesses and seeded random generators inside it."
    )
