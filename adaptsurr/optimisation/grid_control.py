"""Refining collocation's grid until a finer one gains next to nothing, and the adaptive integrator agrees with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from adaptsurr.optimisation import grid
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.method import Candidate, Formulation
from adaptsurr.optimisation.packing import packed, unpacked
from adaptsurr.optimisation.schedule import Schedule

# The grid is checked against one with each interval in three parts. With two, a bang-bang control that switches in
# the middle of an interval would gain nothing. With three, the gain is over half of all that finer grids can give.
_PARTS = 3
_GAIN_TO_ERROR = 2.0
_GRID_GAIN = 0.1  # share of the objective's accuracy under which a finer grid is not worth having
_MOST_REFINEMENTS = 8  # between two runs of the integrator
_NO_HELP = 0.8  # share of the last gain above which a refinement has halved the wrong intervals
_MOST_OF_THEM = 0.6  # share of the intervals from which all are halved, since an uneven grid would gain little
_RECHECK = 3.0  # accuracies by which the optimum may move before its grid is checked again
_TOO_LARGE = 0.5  # share of the accuracy from which a disagreement leaves the surrogate too little of the gap
_AGREEMENT = 0.03  # share of a constraint's tolerance by which the grid and the integrator may differ


@dataclass(frozen=True)
class Collocated(Candidate):
    """Arrays are (n_s, n_q)."""

    answers: np.ndarray = field(default_factory=lambda: np.empty(0))  # on the grid, or NaN if they play no part
    prices: np.ndarray = field(default_factory=lambda: np.empty(0))  # what an error in each does to the objective
    offsets: np.ndarray = field(default_factory=lambda: np.empty(0))  # by which the limits were shifted


Solve = Callable[[Schedule, Formulation, bool, np.ndarray], Collocated]
"""From a start, warm or not, with the limits shifted by offsets."""


class GridControl:
    def __init__(self, aim: Aim, solve: Solve, resolved: Callable[[Schedule], Schedule], offsets: np.ndarray) -> None:
        """`resolved` puts a schedule on a grid that follows the forcing."""
        self._aim, self._solve, self._resolved = aim, solve, resolved
        self.offsets = offsets  # what the integrator adds to the answers on the present grid
        self._checked_grid = np.empty(0)  # of the last optimum that was compared with a finer grid
        self._checked_objective = np.inf
        self._gain = np.inf  # what that grid gained
        self._last_disagreement = np.inf  # with the integrator, when the grid was last halved for that

    def reconcile(self, best: Collocated, integrated: np.ndarray) -> Collocated | None:
        """Refine the grid if that pays. Otherwise shift the limits by what the integrator adds to the answers."""
        finer = None if self._is_checked(best) else self._refined(best)
        if finer := finer or self._halved(best, _disagreement(best, integrated)):
            self.offsets = finer.offsets
            return finer
        offsets = np.nan_to_num(integrated - best.answers)
        tolerance = self._aim.tolerance(torch.tensor(integrated)).numpy()
        if (abs(offsets - best.offsets) <= _AGREEMENT * tolerance)[:, self._aim.constrained].all():
            return None
        self.offsets = offsets
        return self._solve(best.point, best.formulation, True, offsets)

    def error(self, best: Collocated, integrated: np.ndarray) -> float:
        """What the objective could gain without a grid. It is infinite if no finer one could be solved."""
        gain = self._gain if self._is_checked(best) else np.inf
        return _GAIN_TO_ERROR * gain + _disagreement(best, integrated)

    def checkpoint(self) -> dict[str, Any]:
        return {
            "offsets": packed(self.offsets),
            "checked_grid": packed(self._checked_grid),
            "figures": packed(np.array([self._checked_objective, self._gain, self._last_disagreement])),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.offsets = unpacked(checkpoint["offsets"])
        self._checked_grid = unpacked(checkpoint["checked_grid"])
        self._checked_objective, self._gain, self._last_disagreement = unpacked(checkpoint["figures"])

    def _is_checked(self, best: Candidate) -> bool:
        if not np.array_equal(self._checked_grid, best.point.grid):
            return False
        return abs(best.objective - self._checked_objective) <= _RECHECK * best.accuracy

    def _refined(self, best: Collocated) -> Collocated | None:
        """Halve intervals until a finer grid gains next to nothing. None if that holds already, or cannot be told."""
        nodes = self._resolved(best.point).grid
        unchanged = len(nodes) == len(best.point.grid) and not best.offsets.any()
        if (coarse := best if unchanged else self._solve_on(best, nodes)) is None:
            return None
        last_gain = np.inf
        for _ in range(_MOST_REFINEMENTS):
            if (fine := self._solve_on(coarse, grid.divided(coarse.point.grid, _PARTS))) is None:
                break
            gain = abs(coarse.objective - fine.objective)
            self._checked_grid = coarse.point.grid
            self._checked_objective = coarse.objective
            self._gain = gain
            halved = grid.least_accurate(fine.point, _PARTS)
            halved |= gain > _NO_HELP * last_gain or halved.mean() > _MOST_OF_THEM
            too_many = len(halved) + halved.sum() > grid.MOST_INTERVALS
            if gain <= _GRID_GAIN * best.accuracy or too_many or not (coarse.feasible or fine.feasible):
                break
            coarse = self._solve_on(fine, grid.divided(coarse.point.grid, 1 + halved)) or coarse
            last_gain = gain
        return coarse if len(coarse.point.grid) > len(best.point.grid) else None

    def _halved(self, best: Collocated, disagreement: float) -> Collocated | None:
        """On a grid twice as fine, if the disagreement matters and the last halving lowered it."""
        needed_fall = _NO_HELP if disagreement > _TOO_LARGE * best.accuracy else 0.5
        helps = disagreement < needed_fall * self._last_disagreement
        if disagreement <= _GRID_GAIN * best.accuracy or not helps or 2 * len(best.point.grid) > grid.MOST_INTERVALS:
            return None
        self._last_disagreement = disagreement
        return self._solve_on(best, grid.divided(best.point.grid, 2))

    def _solve_on(self, like: Candidate, nodes: np.ndarray) -> Collocated | None:
        """The optimum on another grid, with the limits as the user gave them. None if the solve fails."""
        for warm in (True, False):
            found = self._solve(like.point.on(nodes), like.formulation, warm, np.zeros_like(self.offsets))
            if not found.failure:
                return found
        return None


def _disagreement(best: Collocated, integrated: np.ndarray) -> float:
    """What the grid's errors in the objective and in the constraints are worth to the objective."""
    return np.nansum(best.prices * abs(integrated - best.answers))
