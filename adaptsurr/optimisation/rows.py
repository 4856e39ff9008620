"""The rows of A w + B F, gathered from arrays of places that broadcast together."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array


class Rows:
    def __init__(self) -> None:
        self.limits = np.zeros((2, 0))
        self._a, self._b = [np.zeros((3, 0))], [np.zeros((3, 0))]

    def new(self, shape: tuple[int, ...], low: Any = -np.inf, high: Any = np.inf) -> np.ndarray:
        first, limits = self.limits.shape[1], [np.broadcast_to(limit, shape).ravel() for limit in (low, high)]
        self.limits = np.hstack([self.limits, limits])
        return np.arange(first, self.limits.shape[1]).reshape(shape)

    def add(self, rows: Any, unknowns: Any, weights: Any) -> None:
        self._a.append(np.reshape(np.broadcast_arrays(rows, unknowns, weights), (3, -1)))

    def add_outputs(self, rows: Any, outputs: Any, weights: Any) -> None:
        self._b.append(np.reshape(np.broadcast_arrays(rows, outputs, weights), (3, -1)))

    def matrices(self, unknowns: int, outputs: int) -> tuple[csr_array, csr_array]:
        def matrix(parts: list[np.ndarray], width: int) -> csr_array:
            entries = np.hstack(parts)
            rows, columns, weights = entries[:, entries[2] != 0]
            return csr_array((weights, (rows.astype(int), columns.astype(int))), (self.limits.shape[1], width))

        return matrix(self._a, unknowns), matrix(self._b, outputs)
