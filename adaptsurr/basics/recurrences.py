"""Linear recurrences over the intervals of a mesh, solved by LAPACK and not by a Python loop.

The recurrence y_0 = s_0, y_{k+1} = Φ_k y_k + s_{k+1} is the block bidiagonal system L y = s, where L has identities on
its diagonal and −Φ_k below it. Its adjoint, λ_k = Φ_kᵀ λ_{k+1} + s_k, is Lᵀ λ = s. L is banded and triangular, so each
is one call of LAPACK's dtbtrs. The members of an ensemble follow each other in L, with no block to couple them.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg.lapack import dtbtrs
from torch import Tensor

from adaptsurr.basics.tensors import F64


def band(phi: Tensor) -> np.ndarray:
    """Return L in LAPACK's band storage, from the transition matrices Φ (n_s, n_intervals, n, n).

    That storage has L[i, j] at [i − j, j]. The unit diagonal is implied, and is not stored.
    """
    n_s, n_intervals, n, _ = phi.shape
    row = torch.arange(n)[:, None]
    column = torch.arange(n)
    subdiagonal = n + row - column  # on which each entry of a Φ_k lies in L
    storage = torch.zeros(n_s, n_intervals + 1, n, 2 * n, dtype=F64)
    storage[:, :-1, column, subdiagonal] = -phi
    return storage.reshape(-1, 2 * n).numpy().T


def sweep(band: np.ndarray, sources: Tensor, *, backward: bool) -> Tensor:
    """Return y, or λ if `backward`, for L from `band` and the sources s (n_s, n_intervals + 1, n, n_columns)."""
    right_hand_sides = sources.reshape(-1, sources.shape[-1]).numpy()
    # LAPACK's status is not read, since a matrix with a unit diagonal cannot be singular.
    solution, _ = dtbtrs(band, right_hand_sides, uplo="L", trans="T" if backward else "N", diag="U")
    return torch.from_numpy(solution).reshape(sources.shape)
