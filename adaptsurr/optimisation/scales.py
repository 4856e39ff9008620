"""How far the states and the answers can change, which is what the optimisers measure them against.

A size would not do: 70 tonnes that lose a kilogram would look constant. Nor would the change along the guess, which
may not move at all. So the problem is simulated at a few other settings of its variables too.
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
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.packing import packed, unpacked

# Shares of a variable's range. None is the middle, and no two mirror each other, so no symmetry hides a change.
_LEVELS = np.array([0.88, 0.17, 0.62])
_ROUNDING = 100 * ROUNDOFF  # a change under this share of a value's size is no change
_LEAST_RANGE = 0.1  # share of a state's typical range that it is given on a path along which it moves less
_AT_REST = 1e-6  # share of its size that is the range of a state which never moves
_COARSEST = 1e-2  # share of its change to which an answer is optimised, however loose its tolerance
_FINEST = 1e-5  # a tolerance's least share of the unit, so that the solvers' own precision lies well below it
_ZERO = 1e-12  # share of its change under which an answer is zero
_LEAST_SIZE = 1e-3  # share of its change at which rtol is applied to an answer that is zero


class Units(NamedTuple):
    """For each answer (n_q,), in its own unit."""

    unit: np.ndarray  # what counts as one in the solver
    accuracy: np.ndarray  # the error that starts to matter


@dataclass(frozen=True)
class Scales:
    """What the trial simulations showed. Medians are used, since one of them may well run away."""

    states: np.ndarray  # the typical range of each along a run, or zero if it never moved: (n_x,)
    centre: np.ndarray  # a typical value of each answer: (n_q,)
    change: np.ndarray  # the typical difference between two runs' answers, or zero: (n_q,)

    @classmethod
    def of(cls, paths: list[np.ndarray], answers: list[np.ndarray]) -> Scales:
        """From each run's states (n_s, m, n_x) and answers (n_s, n_q). NaN stands for an answer that it lacks."""
        means = [values.mean(0) for values in answers]
        differences = [_beyond_rounding(abs(a - b), abs(a)) for a, b in combinations(means, 2)]
        return cls(
            states=_median([_range(x) for x in paths]),
            centre=_median(means),
            change=_median(differences or [np.nan * means[0]]),
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Scales:
        return cls(**{name: unpacked(array) for name, array in stored.items()})

    def to_json(self) -> dict[str, Any]:
        return {name: packed(array) for name, array in vars(self).items()}

    def state_ranges(self, x: np.ndarray) -> np.ndarray:
        """A positive range for each state (n_x,), for paths that are like x (n_s, m, n_x)."""
        ranges = np.fmax(_range(x), _LEAST_RANGE * self.states)
        size = abs(x).max((0, 1))
        return np.where(ranges > 0, ranges, np.where(size > 0, _AT_REST * size, 1.0))

    def units(self, aim: Aim, answers: np.ndarray) -> Units:
        """For a search that starts where the answers are these: (n_s, n_q)."""
        low, high = aim.low.numpy(), aim.high.numpy()
        value = np.nan_to_num(answers.mean(0), posinf=0, neginf=0)
        is_objective = np.arange(len(value)) == aim.objective

        # An answer must get to its optimum, or within its limits, however little the trial runs moved it.
        target = np.where(is_objective, value, self.centre.clip(low, high))
        change = np.maximum(self.change, np.nan_to_num(_beyond_rounding(abs(target - self.centre), abs(target))))

        # A constraint's tolerance matters at its limit, and not at the start, where the answer may be zero.
        limit = np.where(abs(value - low) < abs(value - high), low, high)
        size = abs(np.where(is_objective | np.isinf(limit), value, limit))
        if (
            abs(value - value.clip(low, high)) > _COARSEST * change
        ).any():  # then the objective is far from its optimum
            size = np.where(is_objective, np.maximum(size, abs(self.centre)), size)
        tolerance = aim.tolerance(torch.tensor(np.where(size > _ZERO * change, size, _LEAST_SIZE * change))).numpy()

        change = np.where(change > 0, change, np.where(tolerance > 0, tolerance / _COARSEST, 1.0))
        accuracy = np.where(tolerance > 0, np.minimum(tolerance, _COARSEST * change), _COARSEST * change)
        return Units(np.minimum(change, accuracy / _FINEST), accuracy)


def trial_settings(count: int) -> np.ndarray:
    """A few settings (m, count) of so many variables, each from 0 to 1 between its bounds."""
    runs = np.arange(len(_LEVELS))[:, None]
    return _LEVELS[(runs + np.arange(count)) % len(_LEVELS)]


def unknown_ranges(x0: Tensor) -> Tensor:
    """The ranges (n_x,) to assume for a trial run. They are tiny, so that each state is resolved in any unit."""
    size = x0.abs().amax(0)
    return torch.where(size > 0, _ROUNDING * size, _AT_REST)


def _range(x: np.ndarray) -> np.ndarray:
    """The most that each state moves in any member, or NaN if it does not."""
    return _beyond_rounding(np.ptp(x, axis=1).max(0), abs(x).max((0, 1)))


def _beyond_rounding(change: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(change) & (change > _ROUNDING * size), change, np.nan)


def _median(rows: list[np.ndarray]) -> np.ndarray:
    """Of each column, without its NaN. It is zero if there is nothing else."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nan_to_num(np.nanmedian(rows, axis=0), posinf=0, neginf=0)
