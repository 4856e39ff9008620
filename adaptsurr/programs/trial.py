"""Trial runs of a program with made-up values of g, which find its faults before a true evaluation is spent."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice, product

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.programs.fresh_start import check_fresh_start
from adaptsurr.programs.runner import ProgramRun, Runner

TRIAL_CALLS = 20_000  # a made-up g may keep a program from ending, and then little time should be lost
_MOST_OUTPUTS = 6  # that are tried for a term whose number of outputs is unknown
_MOST_SIZES = 12  # combinations of those over the terms, since each costs a run
_MAGNITUDES = (1.0, 1e-3, 1e3)  # of g. A program may return nothing for one, as when its event never comes
_FAULTS_OF_THE_CODE = (NameError, ImportError, SyntaxError)  # no value of g causes these
_FAULTS_OF_THE_SIZE = (IndexError, ValueError, TypeError)  # a g with the wrong number of outputs causes these


class Trials:
    """Runs a program with a constant g. The run for each combination of sizes and magnitude is remembered."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._runs: dict[tuple[tuple[int, ...], float], ProgramRun] = {}

    def best_run(self, n_outputs: Sequence[int | None]) -> ProgramRun:
        """Return a trial that gave answers, or else the one that got furthest. None is an unknown number of outputs.

        A run that fails after calling g proves nothing, since the values were made up.

        Raises:
            InputError: If the program fails before it calls g, never calls it, misuses it, returns no number, or
                keeps something between runs.
        """
        runs = []
        for sizes in _sizes_to_try(n_outputs):
            run = self._at_some_magnitude(sizes)
            _refuse_plain_faults(run)
            if run.answers is not None:
                return run
            runs.append(run)
            if not run.returned_no_number and not isinstance(run.error, _FAULTS_OF_THE_SIZE):
                break
        else:
            for run in runs:
                if run.returned_no_number:
                    raise InputError(f"The program {run.failure}.")
        return max(runs, key=lambda run: run.n_calls)

    def fingerprint(self, n_outputs: Sequence[int]) -> str:
        """Return text that tells programs apart, by what they ask and answer in a trial."""
        run = self.best_run(n_outputs)
        numbers = [points[np.linspace(0, len(points) - 1, 5).astype(int)] for points in run.points if len(points)]
        numbers += [part for part in (run.answers, self._runner.form.u) if part is not None]
        text = " ".join(f"{number + 0.0:.8e}" for part in numbers for number in part.ravel())
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _at_some_magnitude(self, sizes: tuple[int, ...]) -> ProgramRun:
        for magnitude in _MAGNITUDES:
            if (sizes, magnitude) not in self._runs:
                self._runs[sizes, magnitude] = self._new_run(sizes, magnitude)
            run = self._runs[sizes, magnitude]
            if not run.returned_no_number:
                break
        return run

    def _new_run(self, sizes: tuple[int, ...], magnitude: float) -> ProgramRun:
        functions = [partial(_constant, magnitude * np.linspace(0.6, 0.9, size)) for size in sizes]
        has_never_answered = self._runner.layout is None
        run = self._runner.run(functions, self._runner.form.u, TRIAL_CALLS)
        # The very first run fills a cache, and the first with answers starts a history of them.
        if not self._runs or (has_never_answered and run.answers is not None):
            check_fresh_start(self._runner, functions, run, TRIAL_CALLS)
        return run


def _refuse_plain_faults(run: ProgramRun) -> None:
    if run.error is not None and (not run.n_calls or isinstance(run.error, _FAULTS_OF_THE_CODE)):
        when = "" if run.n_calls else " before it called g"
        raise InputError(f"The program failed{when}: it {run.failure}") from run.error
    if not run.n_calls:
        raise never_calls_g()


def never_calls_g() -> InputError:
    return InputError(
        "The program never calls g. It must call the g that it is given where it called the expensive code, anew in "
        "each run."
    )


def _sizes_to_try(n_outputs: Sequence[int | None]) -> Iterator[tuple[int, ...]]:
    """Yield numbers of outputs for the terms, the smallest first."""
    choices = [[known] if known else range(1, _MOST_OUTPUTS + 1) for known in n_outputs]
    combinations = islice(product(*choices), _MOST_OUTPUTS**4)
    return islice(sorted(combinations, key=sum), _MOST_SIZES)


def _constant(value: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.broadcast_to(value, (*z.shape[:-1], len(value))).copy()
