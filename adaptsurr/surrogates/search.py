"""A pattern search on a lattice, for hyperparameters.

The evidence of a noise-free fit is rough with roundoff and has several peaks, which defeats gradient methods. A
lattice also makes the result the same whatever the units.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from adaptsurr._tensors import F64

_MOVES = 20  # for each step length


class Search:
    """Maximises n_g functions at once, since one evaluation gives them all: `score` maps (m, d) -> (m, n_g)."""

    def __init__(self, score: Callable[[Tensor], Tensor], starts: Tensor, limit: float) -> None:
        self._score, self._limit = score, limit
        self._seen: dict[tuple[float, ...], None] = {}
        self.points = self._unseen(starts)
        self.scores = score(self.points)

    @property
    def best(self) -> Tensor:
        """Each function's best point so far: (n_g, d)."""
        return self.points[self.scores.argmax(0)]

    def climb(self, step: float, wanted: Tensor) -> None:
        """Move the best points of the `wanted` functions by `step`, along an axis or the diagonal, while it helps."""
        d = self.points.shape[1]
        directions = torch.cat([torch.eye(d, dtype=F64), torch.ones(1, d, dtype=F64)])
        moves = step * torch.cat([directions, -directions])
        for _ in range(_MOVES):
            points = self._unseen((self.best[wanted, None] + moves).flatten(0, 1))
            if not len(points):
                return
            self.points = torch.cat([self.points, points])
            self.scores = torch.cat([self.scores, self._score(points)])

    def _unseen(self, points: Tensor) -> Tensor:
        before = len(self._seen)
        self._seen.update(dict.fromkeys(map(tuple, points.clamp(-self._limit, self._limit).tolist())))
        return torch.tensor(list(self._seen)[before:], dtype=F64).reshape(-1, points.shape[1])
