"""A pattern search on a lattice, for hyperparameters.

The evidence of a noise-free fit is rough with roundoff and has several peaks, which defeats gradient methods. A
lattice also makes the result the same whatever the units.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from operator import add

import numpy as np

Point = tuple[float, ...]

_MOVES = 20  # for each step length


class Search:
    """Maximises n_g functions for each of k families, all in step, so that a move costs one call of `score`.

    `score` takes a list of each family's points (m_i, d), which may be none, and returns their values (Σ m_i, n_g).

    Attributes:
        best: The best point so far, by family and function.
        scores: The values there: (k, n_g).
    """

    def __init__(
        self, score: Callable[[list[np.ndarray]], np.ndarray], starts: Sequence[Point], k: int, n_g: int, limit: float
    ) -> None:
        self._score, self._limit, self._dimension = score, limit, len(starts[0])
        self._seen: list[set[Point]] = [set() for _ in range(k)]
        self.best = [[starts[0]] * n_g for _ in range(k)]
        self.scores = np.full((k, n_g), -np.inf)
        self._visit([starts] * k)

    def climb(self, step: float, wanted: np.ndarray) -> None:
        """Move the best points of the `wanted` (k, n_g) by `step`, along an axis or the diagonal, while it helps."""
        directions = np.vstack([np.eye(self._dimension), np.ones(self._dimension)])
        moves = (step * np.vstack([directions, -directions])).tolist()
        for _ in range(_MOVES):
            neighbours = []
            for best, functions in zip(self.best, wanted.tolist(), strict=True):
                centres = dict.fromkeys(point for point, climbs in zip(best, functions, strict=True) if climbs)
                neighbours.append([tuple(map(add, centre, move)) for centre in centres for move in moves])
            if not self._visit(neighbours):
                return

    def _visit(self, points: Sequence[Sequence[Point]]) -> bool:
        """Score those of each family's points that are new. Returns whether there were any."""
        new = [self._unseen(family, own) for family, own in enumerate(points)]
        if not any(new):
            return False
        scores = self._score([np.array(own).reshape(-1, self._dimension) for own in new])
        for family, own in enumerate(new):
            if own:
                self._keep_best(family, own, scores[: len(own)])
                scores = scores[len(own) :]
        return True

    def _unseen(self, family: int, points: Iterable[Point]) -> list[Point]:
        seen, new = self._seen[family], []
        for point in points:
            if point in seen:
                continue
            inside = tuple([min(max(x, -self._limit), self._limit) for x in point])
            if inside not in seen:
                seen.add(inside)
                new.append(inside)
        return new

    def _keep_best(self, family: int, points: list[Point], scores: np.ndarray) -> None:
        for function, index in enumerate(scores.argmax(0).tolist()):
            if scores[index, function] > self.scores[family, function]:
                self.scores[family, function] = scores[index, function]
                self.best[family][function] = points[index]
