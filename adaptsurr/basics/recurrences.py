"""Linear recurrences over the intervals of a mesh, solved by LAPACK and not by a Python loop."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg.lapack import dtbtrs
from torch import Tensor

from adaptsurr.basics.tensors import F64


def band(phi: Tensor) -> np.ndarray:
    """LAPACK's band storage of the block bidiagonal matrix with unit diagonal and −Φ_k below it."""
    n_s, intervals, n, _ = phi.shape
    storage = torch.zeros(n_s, intervals + 1, n, 2 * n, dtype=F64)
    row, column = torch.arange(n)[:, None], torch.arange(n)
    storage[:, :-1, column, n + row - column] = -phi
    return storage.reshape(-1, 2 * n).numpy().T


def sweep(band: np.ndarray, sources: Tensor, *, backward: bool) -> Tensor:
    """y_{k+1} = Φ_k y_k + s_{k+1}, or λ_k = Φ_kᵀ λ_{k+1} + s_k, as one triangular solve."""
    columns = sources.reshape(-1, sources.shape[-1]).numpy()
    solution, _ = dtbtrs(band, columns, uplo="L", trans="T" if backward else "N", diag="U")
    return torch.from_numpy(solution).reshape(sources.shape)
