"""Building a program whose rows are A w + B F, in the unknowns w and some functions' outputs F.

Unknowns and rows are made in blocks of any shape, and each block is known by an array of its indices. Entries of A and
B are then added by broadcasting such arrays together, so that one call writes a formula for all intervals and states.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array


class UnknownsBuilder:
    """Collects the unknowns w, with their bounds."""

    def __init__(self) -> None:
        self.count = 0
        self._bounds: list[np.ndarray] = []

    def new(self, shape: tuple[int, ...], low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        """Add a block of unknowns, and return their indices in that shape."""
        size = int(np.prod(shape))
        indices = self.count + np.arange(size).reshape(shape)
        self._bounds.append(np.broadcast_to([[low], [high]], (2, size)))
        self.count += size
        return indices

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper bounds: (2, count)."""
        return np.concatenate(self._bounds, 1)


class RowsBuilder:
    """Collects the rows A w + B F.

    Attributes:
        limits: The lower and the upper limit of each row so far: (2, rows).
    """

    def __init__(self) -> None:
        self.limits = np.zeros((2, 0))
        # Each block has the rows, columns and weights of some entries: (3, entries).
        self._blocks_of_a = [np.zeros((3, 0))]
        self._blocks_of_b = [np.zeros((3, 0))]

    def new(self, shape: tuple[int, ...], low: Any = -np.inf, high: Any = np.inf) -> np.ndarray:
        """Add a block of empty rows, and return their indices in that shape."""
        first = self.limits.shape[1]
        new_limits = [np.broadcast_to(limit, shape).ravel() for limit in (low, high)]
        self.limits = np.hstack([self.limits, new_limits])
        return np.arange(first, self.limits.shape[1]).reshape(shape)

    def add_unknowns(self, rows: Any, unknowns: Any, weights: Any) -> None:
        """Add weights · w[unknowns] to the rows."""
        self._blocks_of_a.append(_block(rows, unknowns, weights))

    def add_outputs(self, rows: Any, outputs: Any, weights: Any) -> None:
        """Add weights · F[outputs] to the rows."""
        self._blocks_of_b.append(_block(rows, outputs, weights))

    def matrix_a(self, n_unknowns: int) -> csr_array:
        return self._matrix(self._blocks_of_a, n_unknowns)

    def matrix_b(self, n_outputs: int) -> csr_array:
        return self._matrix(self._blocks_of_b, n_outputs)

    def _matrix(self, blocks: list[np.ndarray], n_columns: int) -> csr_array:
        entries = np.hstack(blocks)
        has_weight = entries[2] != 0
        rows, columns, weights = entries[:, has_weight]
        return csr_array((weights, (rows.astype(int), columns.astype(int))), (self.limits.shape[1], n_columns))


def _block(rows: Any, columns: Any, weights: Any) -> np.ndarray:
    return np.reshape(np.broadcast_arrays(rows, columns, weights), (3, -1))
