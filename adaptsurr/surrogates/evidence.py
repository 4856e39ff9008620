"""The evidence of Gaussian models v = β + f + noise, where f has covariance σ²K and the noise σ²η.

The constant β (flat prior) and the amplitude σ² (one imagined sample of unit variance) are integrated out. One
eigendecomposition of K then serves every nugget η and every output.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_NUGGETS = np.concatenate([[0.0], np.logspace(-13, 1, 29)])
_ROUNDING = 2e-15  # of an eigenvalue, beside the largest
_NOISE_PENALTY = 3.0  # in log evidence: most simulators are deterministic, so noise has to be shown


class Evidence(NamedTuple):
    """For each of m matrices and each output, at the best nugget: (m, n_g) each."""

    log: Tensor
    nugget: Tensor
    variance: Tensor


def evidence(values: Tensor, vectors: Tensor, v: Tensor, nuggets: Tensor | None = None) -> Evidence:
    """`values` (m, n) and `vectors` (m, n, n) decompose the matrices K; v is (n, n_g).

    By default the nuggets start at each matrix's own rounding.
    """
    tried = None if nuggets is None else nuggets.numpy()
    return Evidence(*map(torch.from_numpy, array_evidence(values.numpy(), vectors.numpy(), v.numpy(), tried)))


@np.errstate(all="ignore")
def array_evidence(
    values: np.ndarray, vectors: np.ndarray, v: np.ndarray, nuggets: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `evidence`, in NumPy, whose calls cost less on the small matrices of a search."""
    m, (n, n_g) = len(values), v.shape
    nuggets = _NUGGETS + _ROUNDING * values[:, -1:] if nuggets is None else np.tile(nuggets, (m, 1))
    precision = 1 / (np.maximum(values, 0)[:, None] + nuggets[..., None])  # (m, nuggets, n)

    # With C = K + ηI, one product gives 1ᵀC⁻¹1, 1ᵀC⁻¹v and vᵀC⁻¹v for every nugget and output.
    rotated = np.concatenate([np.ones((1, n)), v.T]) @ vectors
    products = np.concatenate([rotated[:, :1] * rotated, rotated[:, 1:] ** 2], 1)
    forms = products @ precision.transpose(0, 2, 1)
    information, mixed, square = forms[:, :1], forms[:, 1 : 1 + n_g], forms[:, 1 + n_g :]
    variance = (1 + np.maximum(square - mixed**2 / information, 0)) / n  # (m, n_g, nuggets)

    log_determinant = np.log(precision) @ np.ones(n)
    log = (log_determinant[:, None] - np.log(information) - n * np.log(variance)) / 2
    log[..., 1:] -= _NOISE_PENALTY
    matrix, output, best = np.arange(m)[:, None], np.arange(n_g), log.argmax(2)
    return log[matrix, output, best], nuggets[matrix, best], variance[matrix, output, best]


def decompose(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues (m, n) and eigenvectors (m, n, n) of symmetric matrices, from their lower triangles."""
    values, vectors = torch.linalg.eigh(torch.from_numpy(grams))  # faster than NumPy's
    return values.numpy(), vectors.numpy()
