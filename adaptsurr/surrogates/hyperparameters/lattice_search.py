"""A pattern search on a lattice, for hyperparameters.

The evidence of a noise-free fit is rough with roundoff and has several peaks, which defeats gradient methods. On a
lattice, roundoff hardly ever changes the point that is found, so a change of units hardly ever does either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from operator import add

import numpy as np

Point = tuple[float, ...]

_MOST_MOVES = 20  # for each step length. It limits the time spent creeping along a flat ridge


class LatticeSearch:
    """Maximises a score for each family of kernels and each output, over points with d coordinates.

    All these searches move together, so that a move costs one call of `score`. A point that is tried for one output
    is scored for all of them.

    Args:
        score: Takes each family's points (m_i, d), which may be none, and returns their scores (Σ m_i, n_outputs).
        starts: The points that are scored first, for every family.
        n_families: The number of families.
        n_outputs: The number of outputs.
        limit: Every coordinate is kept within ± this.

    Attributes:
        best_points: The best point so far, by family and then by output.
        best_scores: The scores there (n_families, n_outputs).
    """

    def __init__(
        self,
        score: Callable[[list[np.ndarray]], np.ndarray],
        starts: Sequence[Point],
        n_families: int,
        n_outputs: int,
        limit: float,
    ) -> None:
        self._score = score
        self._limit = limit
        self._dimension = len(starts[0])
        self._visited: list[set[Point]] = [set() for _ in range(n_families)]
        self.best_points = [[starts[0]] * n_outputs for _ in range(n_families)]
        self.best_scores = np.full((n_families, n_outputs), -np.inf)
        self._visit([starts] * n_families)

    def climb(self, step: float, active: np.ndarray) -> None:
        """Move the best points by `step`, along an axis or the diagonal, until none gains or the moves run out.

        `active` (n_families, n_outputs) marks the searches whose neighbours are tried.
        """
        directions = np.vstack([np.eye(self._dimension), np.ones(self._dimension)])
        moves = (step * np.vstack([directions, -directions])).tolist()
        for _ in range(_MOST_MOVES):
            neighbours = []
            for points, flags in zip(self.best_points, active.tolist(), strict=True):
                centres = dict.fromkeys(point for point, is_active in zip(points, flags, strict=True) if is_active)
                neighbours.append([tuple(map(add, centre, move)) for centre in centres for move in moves])
            any_was_new = self._visit(neighbours)
            if not any_was_new:
                return

    def _visit(self, points_by_family: Sequence[Sequence[Point]]) -> bool:
        """Score the points that have not been visited yet, and return whether there were any."""
        new_by_family = [self._mark_visited(family, points) for family, points in enumerate(points_by_family)]
        if not any(new_by_family):
            return False
        scores = self._score([np.array(points).reshape(-1, self._dimension) for points in new_by_family])
        for family, points in enumerate(new_by_family):
            if points:
                self._keep_best(family, points, scores[: len(points)])
                scores = scores[len(points) :]
        return True

    def _mark_visited(self, family: int, points: Iterable[Point]) -> list[Point]:
        """Clip the points to the limit, mark them as visited, and return those that were new."""
        visited = self._visited[family]
        new = []
        for point in points:
            if point in visited:
                continue
            clipped = tuple([min(max(coordinate, -self._limit), self._limit) for coordinate in point])
            if clipped not in visited:
                visited.add(clipped)
                new.append(clipped)
        return new

    def _keep_best(self, family: int, points: list[Point], scores: np.ndarray) -> None:
        for output, index in enumerate(scores.argmax(0).tolist()):
            if scores[index, output] > self.best_scores[family, output]:
                self.best_scores[family, output] = scores[index, output]
                self.best_points[family][output] = points[index]
