"""Refining collocation's grid until a finer one gains next to nothing, and the adaptive integrator agrees with it.

The integrator's answers are the ones that count. What it adds to the grid's answers are the offsets, and the limits
are shifted by them, so that the integrated optimum meets the limits that the user gave.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from adaptsurr.optimisation.collocation import grid
from adaptsurr.optimisation.collocation.grid_trajectory import GridTrajectory
from adaptsurr.optimisation.search.method import Formulation, LocalSolution
from adaptsurr.optimisation.search.packing import packed, unpacked
from adaptsurr.optimisation.specification import Specification

# The grid is checked against one with each interval in three parts. With two, a bang-bang control that switches in
# the middle of an interval would gain nothing. With three, the gain is over half of all that finer grids can give.
_PARTS = 3
_GAIN_TO_ERROR = 2.0

_NEGLIGIBLE_GAIN = 0.1  # share of the objective's accuracy under which a finer grid is not worth having
_MOST_REFINEMENTS = 8  # between two runs of the integrator. Each costs two solves
_SLIGHT_FALL = 0.8  # share of the last gain or disagreement above which a refinement has not helped
_CLEAR_FALL = 0.5  # the same for a small disagreement, which is worth a finer grid only while it falls fast
_MOST_INTERVALS_MARKED = 0.6  # share of the intervals from which all are halved, since an uneven grid would gain little
_RECHECK = 3.0  # accuracies by which the optimum may move before its grid is checked again
_LARGE_DISAGREEMENT = 0.5  # share of the accuracy from which it leaves the surrogate too little of the gap
_AGREEMENT = 0.03  # share of a constraint's tolerance by which the offsets may be out of date


def _unknown() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class GridSolution(LocalSolution):
    """A solve on one grid. Its point is a `GridTrajectory`.

    Attributes:
        answers: On the grid, with NaN for those that play no part: (n_s, n_q).
        prices: What a unit error in each answer does to the objective: (n_s, n_q).
        offsets: By which the limits were shifted: (n_s, n_q).
    """

    answers: np.ndarray = field(default_factory=_unknown)
    prices: np.ndarray = field(default_factory=_unknown)
    offsets: np.ndarray = field(default_factory=_unknown)

    def disagreement(self, integrated: np.ndarray) -> float:
        """Return what the grid's errors in the objective and in the constraints are worth to the objective."""
        return np.nansum(self.prices * abs(integrated - self.answers))


Solve = Callable[[GridTrajectory, Formulation, bool, np.ndarray], GridSolution]
"""Solves from a start, warm or not, with the limits shifted by offsets."""


class GridControl:
    """Chooses the grid, and estimates its error.

    Attributes:
        offsets: What the integrator adds to the answers on the present grid: (n_s, n_q).
    """

    def __init__(
        self,
        specification: Specification,
        n_members: int,
        solve: Solve,
        resolve_forcing: Callable[[GridTrajectory], GridTrajectory],
    ) -> None:
        """`resolve_forcing` puts a trajectory on a grid that follows the functions' own dependence on time."""
        self._specification = specification
        self._solve = solve
        self._resolve_forcing = resolve_forcing
        self.offsets = np.zeros((n_members, specification.n_q))

        # The last optimum that was compared with a finer grid, and what that grid gained.
        self._checked_grid = np.empty(0)
        self._checked_objective = np.inf
        self._gain = np.inf
        self._last_disagreement = np.inf  # with the integrator, when the grid was last halved for that

    def reconcile(self, best: GridSolution, integrated: np.ndarray) -> GridSolution | None:
        """Return the optimum on a finer grid if that pays, or else with new offsets if they have changed, or None."""
        finer = None if self._is_checked(best) else self._refine(best)
        if finer is None:
            finer = self._halve_for_disagreement(best, best.disagreement(integrated))
        if finer is not None:
            self.offsets = finer.offsets
            return finer

        offsets = np.nan_to_num(integrated - best.answers)  # NaN is an answer that plays no part
        tolerance = self._specification.tolerance(torch.tensor(integrated)).numpy()
        is_unchanged = abs(offsets - best.offsets) <= _AGREEMENT * tolerance
        if is_unchanged[:, self._specification.constrained].all():
            return None
        self.offsets = offsets
        warm = True
        return self._solve(best.point, best.formulation, warm, offsets)

    def error(self, best: GridSolution, integrated: np.ndarray) -> float:
        """Return what the objective could gain without a grid. It is infinite until a finer one has been compared."""
        gain = self._gain if self._is_checked(best) else np.inf
        return _GAIN_TO_ERROR * gain + best.disagreement(integrated)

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

    def _is_checked(self, best: GridSolution) -> bool:
        """Say whether the last comparison with a finer grid still holds for this optimum."""
        if not np.array_equal(self._checked_grid, best.point.grid):
            return False
        return abs(best.objective - self._checked_objective) <= _RECHECK * best.accuracy

    def _refine(self, best: GridSolution) -> GridSolution | None:
        """Halve intervals until a finer grid gains next to nothing. None if that holds already, or cannot be told."""
        nodes = self._resolve_forcing(best.point).grid
        # The finer grids are solved without offsets, so the optimum that they are compared with must have none.
        is_comparable = len(nodes) == len(best.point.grid) and not best.offsets.any()
        coarse = best if is_comparable else self._solve_on(nodes, start=best)
        if coarse is None:
            return None

        last_gain = np.inf
        for _ in range(_MOST_REFINEMENTS):
            fine = self._solve_on(grid.divided(coarse.point.grid, _PARTS), start=coarse)
            if fine is None:
                break
            gain = abs(coarse.objective - fine.objective)
            self._checked_grid = coarse.point.grid
            self._checked_objective = coarse.objective
            self._gain = gain

            marked = _intervals_to_halve(fine.point, gain, last_gain)
            too_many = len(marked) + marked.sum() > grid.MOST_INTERVALS
            if gain <= _NEGLIGIBLE_GAIN * best.accuracy or too_many or not (coarse.feasible or fine.feasible):
                break
            coarse = self._solve_on(grid.halved(coarse.point.grid, marked), start=fine) or coarse
            last_gain = gain
        return coarse if len(coarse.point.grid) > len(best.point.grid) else None

    def _halve_for_disagreement(self, best: GridSolution, disagreement: float) -> GridSolution | None:
        """Solve on a grid twice as fine, if the disagreement matters and the last halving lowered it."""
        is_negligible = disagreement <= _NEGLIGIBLE_GAIN * best.accuracy
        needed_fall = _SLIGHT_FALL if disagreement > _LARGE_DISAGREEMENT * best.accuracy else _CLEAR_FALL
        has_fallen = disagreement < needed_fall * self._last_disagreement
        too_many = 2 * len(best.point.grid) > grid.MOST_INTERVALS
        if is_negligible or not has_fallen or too_many:
            return None
        self._last_disagreement = disagreement
        return self._solve_on(grid.divided(best.point.grid, 2), start=best)

    def _solve_on(self, nodes: np.ndarray, start: GridSolution) -> GridSolution | None:
        """Return the optimum on another grid, with the limits as the user gave them. None if the solve fails.

        A warm solve is quicker, so a cold one is made only after that has failed.
        """
        for warm in (True, False):
            found = self._solve(start.point.on_grid(nodes), start.formulation, warm, np.zeros_like(self.offsets))
            if not found.failure:
                return found
        return None


def _intervals_to_halve(fine: GridTrajectory, gain: float, last_gain: float) -> np.ndarray:
    """Mark the least accurate intervals. Mark all if those are most, or if the last refinement chose wrongly."""
    marked = grid.least_accurate_intervals(fine, _PARTS)
    if gain > _SLIGHT_FALL * last_gain or marked.mean() > _MOST_INTERVALS_MARKED:
        return np.ones_like(marked)
    return marked
