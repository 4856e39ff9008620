"""One interval of y' = A y + s for a sparse A, forwards and exactly transposed, with no transition matrix.

As in `transitions`, A and s are quadratics through the Radau points, already multiplied by the interval's length.
Shapes: a (3, nnz), y and λ (n, r), s and its adjoint σ (3, n, r).
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.integrate import RK45
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import csc_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from adaptsurr.derivatives.sparse_batch import SparseBatch
from adaptsurr.sensitivity.mesh import radau_rule
from adaptsurr.sensitivity.transitions import AT_STAGES

_AT_STAGES = AT_STAGES.numpy()
_TABLEAU = radau_rule.TABLEAU.numpy()
_WIDEST_BAND = 60  # beyond it, a general sparse LU is faster


class ExplicitSteps:
    """Dormand-Prince."""

    def __init__(self, pattern: SparseBatch) -> None:
        self._matrix = pattern.matrix(0)
        self._transposed = self._matrix.T

    def forward(self, a: np.ndarray, y: np.ndarray, s: np.ndarray) -> np.ndarray:
        rates = _AT_STAGES @ s.reshape(3, -1)
        for i, self._matrix.data in enumerate(_AT_STAGES @ a):
            rates[i] += (self._matrix @ (y + (RK45.A[i, :i] @ rates[:i]).reshape(y.shape))).ravel()
        return y + (RK45.B @ rates).reshape(y.shape)

    def backward(self, a: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_rate, by_stage, values = np.outer(RK45.B, after), np.empty((6, after.size)), _AT_STAGES @ a
        for i in reversed(range(6)):
            if i < 5:
                by_rate[i] += RK45.A[i + 1 :, i] @ by_stage[i + 1 :]
            self._transposed.data = values[i]
            by_stage[i] = (self._transposed @ by_rate[i].reshape(after.shape)).ravel()
        return after + by_stage.sum(0).reshape(after.shape), (_AT_STAGES.T @ by_rate).reshape(3, *after.shape)


class ImplicitSteps:
    """Radau collocation. The states are renumbered for a narrow band, with each one's three stages together."""

    def __init__(self, pattern: SparseBatch) -> None:
        graph = pattern.with_values(torch.ones_like(pattern.values[:1])).matrix(0)
        self._order = reverse_cuthill_mckee(graph)
        self._place = np.argsort(self._order)
        stage, self._size = np.arange(3), 3 * graph.shape[0]
        rows = 3 * self._place[pattern.rows.numpy()] + stage[:, None, None]
        columns = 3 * self._place[pattern.columns.numpy()] + stage[:, None]
        self._rows, self._columns = (index.ravel() for index in np.broadcast_arrays(rows, columns))
        self._width = int(np.abs(self._rows - self._columns).max(initial=0))
        self._in_band = self._columns * (3 * self._width + 1) + 2 * self._width + self._rows - self._columns

    def forward(self, a: np.ndarray, y: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self._solve(a, y + (_TABLEAU @ s.reshape(3, -1)).reshape(s.shape), transposed=False)[2]

    def backward(self, a: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load = np.zeros((3, *after.shape))
        load[2] = after
        by_stage = self._solve(a, load, transposed=True)
        return by_stage.sum(0), (_TABLEAU.T @ by_stage.reshape(3, -1)).reshape(load.shape)

    def _solve(self, a: np.ndarray, right: np.ndarray, transposed: bool) -> np.ndarray:
        values, width, size = (-_TABLEAU[:, :, None] * a).ravel(), self._width, self._size
        right = right[:, self._order].swapaxes(0, 1).reshape(size, -1)
        if width <= _WIDEST_BAND:
            band = np.zeros((size, 3 * width + 1))
            band.ravel()[self._in_band] = values
            band[:, 2 * width] += 1
            factors, pivots, _ = dgbtrf(band.T, width, width, overwrite_ab=True)
            stages, _ = dgbtrs(factors, width, width, right, pivots, trans=transposed)
        else:
            places = (np.append(index, np.arange(size)) for index in (self._rows, self._columns))
            matrix = csc_array((np.append(values, np.ones(size)), tuple(places)))
            stages = splu(matrix).solve(right, "T" if transposed else "N")
        return stages.reshape(size // 3, 3, -1)[self._place].swapaxes(0, 1)
