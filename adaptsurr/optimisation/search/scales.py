"""How far the states and the answers can change, which is what the optimisers measure them against.

A size would not do: 70 tonnes that lose a kilogram would look constant. Nor would the change along the guess, which
may not move at all. So the problem is simulated at a few other settings of its variables too: the trial runs.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import ROUNDOFF
from adaptsurr.optimisation.search.packing import packed, unpacked
from adaptsurr.optimisation.specification import Specification

# A share of each variable's range that is irrational, so that an input which it moves is hardly ever whole there.
IRRATIONAL_SHARE = 0.5**0.5

# Shares of a variable's range. None is the middle, and no two mirror each other, so no symmetry hides a change.
_TRIAL_LEVELS = np.array([0.88, 0.17, 0.62])
_ROUNDING = 100 * ROUNDOFF  # a change under this share of a value's size is no change
_LEAST_RANGE = 0.1  # share of a state's typical range that it is given on a path along which it moves less
_AT_REST = 1e-6  # share of its size that is the range of a state which never moves
_COARSEST = 1e-2  # share of its change to which an answer is optimised, however loose its tolerance
_FINEST = 1e-5  # an accuracy's least share of the unit, so that the solvers' own precision lies well below it
_ZERO = 1e-12  # share of its change under which an answer is zero
_LEAST_SIZE = 1e-3  # share of its change at which rtol is applied to an answer that is zero


class Units(NamedTuple):
    """How a solver measures each answer: (n_q,) each, in the answer's own unit."""

    unit: np.ndarray  # what counts as one in the solver
    accuracy: np.ndarray  # the error that starts to matter

    @property
    def precision(self) -> np.ndarray:
        """The accuracy as the solver counts it."""
        return self.accuracy / self.unit


@dataclass(frozen=True)
class Scales:
    """What the trial runs showed. Medians are used, since one of them may well run away.

    The fields' names are keys of a stored checkpoint.
    """

    states: np.ndarray  # the typical range of each along a run, or zero if it never moved: (n_x,)
    centre: np.ndarray  # a typical value of each answer: (n_q,)
    change: np.ndarray  # the typical difference between two runs' answers, or zero: (n_q,)

    @classmethod
    def of_runs(cls, states: list[np.ndarray], answers: list[np.ndarray]) -> Scales:
        """Measure each run's states (n_s, m, n_x) at m times, and its answers (n_s, n_q), with NaN if it lacks one."""
        means = [values.mean(0) for values in answers]
        differences = [_beyond_rounding(abs(first - second), abs(first)) for first, second in combinations(means, 2)]
        if not differences:  # a single run shows no change
            differences = [np.nan * means[0]]
        return cls(states=_median([_range(x) for x in states]), centre=_median(means), change=_median(differences))

    @classmethod
    def of_answers(cls, answers: list[np.ndarray]) -> Scales:
        """Measure the runs of a model that has no states."""
        return cls.of_runs([np.zeros((1, 1, 0))] * len(answers), answers)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Scales:
        return cls(**{name: unpacked(array) for name, array in stored.items()})

    def to_json(self) -> dict[str, Any]:
        return {name: packed(array) for name, array in vars(self).items()}

    def state_ranges(self, x: np.ndarray) -> np.ndarray:
        """Return a positive range for each state (n_x,), for paths that are like x (n_s, m, n_x)."""
        ranges = np.fmax(_range(x), _LEAST_RANGE * self.states)
        size = abs(x).max((0, 1))
        if_at_rest = np.where(size > 0, _AT_REST * size, 1.0)  # a state that stays at zero has no size to go by
        return np.where(ranges > 0, ranges, if_at_rest)

    def units(self, specification: Specification, answers: np.ndarray) -> Units:
        """Return the units for a solve that starts where the answers are these: (n_s, n_q).

        An answer's unit is how far it can change, and its accuracy is its tolerance. Either is lowered where the
        accuracy would otherwise be over `_COARSEST`, or under `_FINEST`, of the unit.
        """
        # An answer that plays no part is NaN, and a start may have run away. Each needs a finite unit all the same.
        value = np.nan_to_num(answers.mean(0), posinf=0, neginf=0)
        change = self._expected_change(specification, value)
        tolerance = self._tolerance_at_optimum(specification, value, change)

        if_constant = np.where(tolerance > 0, tolerance / _COARSEST, 1.0)
        change = np.where(change > 0, change, if_constant)
        coarsest = _COARSEST * change
        accuracy = np.where(tolerance > 0, np.minimum(tolerance, coarsest), coarsest)
        return Units(unit=np.minimum(change, accuracy / _FINEST), accuracy=accuracy)

    def _expected_change(self, specification: Specification, value: np.ndarray) -> np.ndarray:
        """Return how far each answer can change (n_q,).

        It must get to its optimum, or within its limits, however little the trial runs moved it.
        """
        destination = self.centre.clip(specification.low.numpy(), specification.high.numpy())
        destination[specification.objective] = value[specification.objective]
        distance = _beyond_rounding(abs(destination - self.centre), abs(destination))
        return np.maximum(self.change, np.nan_to_num(distance))  # NaN is a distance that is only rounding

    def _tolerance_at_optimum(self, specification: Specification, value: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return each answer's tolerance (n_q,), at the size that it is likely to have in the end."""
        low = specification.low.numpy()
        high = specification.high.numpy()
        is_objective = np.arange(len(value)) == specification.objective

        # A constraint's tolerance matters at its limit, and not at the start, where the answer may be zero.
        nearest_limit = np.where(abs(value - low) < abs(value - high), low, high)
        size = abs(np.where(is_objective | np.isinf(nearest_limit), value, nearest_limit))

        # While a constraint is plainly missed, the objective is far from its optimum, and its value says little.
        violation = abs(value - value.clip(low, high))
        if (violation > _COARSEST * change).any():
            size = np.where(is_objective, np.maximum(size, abs(self.centre)), size)

        size = np.where(size > _ZERO * change, size, _LEAST_SIZE * change)
        return specification.tolerance(torch.tensor(size)).numpy()


def trial_settings(count: int) -> np.ndarray:
    """Return the settings (3, count) of so many variables for the trial runs, each from 0 to 1 between its bounds."""
    runs = np.arange(len(_TRIAL_LEVELS))[:, None]
    return _TRIAL_LEVELS[(runs + np.arange(count)) % len(_TRIAL_LEVELS)]


def ranges_for_trial_run(x0: Tensor) -> Tensor:
    """Return state ranges (n_x,) to assume while none are known. They are tiny, to resolve a state in any unit.

    A state that starts at zero has no size to take a share of, so it gets a small absolute range.
    """
    size = x0.abs().amax(0)
    return torch.where(size > 0, _ROUNDING * size, _AT_REST)


def _range(x: np.ndarray) -> np.ndarray:
    """Return the most that each state of x (n_s, m, n_x) moves in any member, or NaN if it does not move."""
    return _beyond_rounding(np.ptp(x, axis=1).max(0), abs(x).max((0, 1)))


def _beyond_rounding(change: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the change, with NaN where it is not finite or is only the rounding of a value of this size."""
    return np.where(np.isfinite(change) & (change > _ROUNDING * size), change, np.nan)


def _median(rows: list[np.ndarray]) -> np.ndarray:
    """Return the median of each column without its NaN, or zero if there is nothing else."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a column that is all NaN
        return np.nan_to_num(np.nanmedian(rows, axis=0), posinf=0, neginf=0)
