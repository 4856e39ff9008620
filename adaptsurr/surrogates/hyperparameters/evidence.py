"""The evidence, or marginal likelihood, of a Gaussian model of the samples.

The model is v = β + f + noise, where f has the covariance σ²K and the noise has the variance σ²η. K is the Gram
matrix of a kernel, and η is called the nugget. The constant β has a flat prior, and the prior of the amplitude σ² is
worth one imagined sample of unit variance. Both are integrated out. With C = K + ηI, that leaves, up to a constant,

    log evidence = −½ (log det C + log 1ᵀC⁻¹1 + n log σ̂²),    σ̂² = (1 + vᵀC⁻¹v − (1ᵀC⁻¹v)² / 1ᵀC⁻¹1) / n.

C has the eigenvectors of K, so one eigendecomposition serves every nugget and every output.

See MacKay, "Bayesian Interpolation" (1992), and Rasmussen and Williams, "Gaussian Processes for Machine Learning"
(2006), sections 2.7 and 5.4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The nuggets that are tried by default: none, then two to a decade, from near rounding to noise that hides the signal.
_NUGGETS = np.concatenate([[0.0], np.logspace(-13, 1, 29)])
_EIGENVALUE_ROUNDING = 2e-15  # as a share of the largest eigenvalue. A smaller nugget would let rounding into C⁻¹
_NOISE_PENALTY = 3.0  # in log evidence. Most simulators are deterministic, so the samples have to show noise


class Evidence(NamedTuple):
    """The result at the best nugget, for each of k Gram matrices and each output: (k, n_g) each."""

    log_evidence: Tensor
    nugget: Tensor  # η
    variance: Tensor  # σ̂²

    def of_own_matrices(self) -> Evidence:
        """Return each output's entries (n_g,) for its own matrix, where matrix i was made for output i."""
        return Evidence(*(table.diagonal().clone() for table in self))


def evidence(eigenvalues: Tensor, eigenvectors: Tensor, v: Tensor, nuggets: Tensor | None = None) -> Evidence:
    """Return the evidence of each Gram matrix for each output, at the nugget that maximises it.

    Args:
        eigenvalues: Those of k Gram matrices (k, n). They must ascend, unless `nuggets` is given.
        eigenvectors: Their eigenvectors, as columns (k, n, n).
        v: The standardised outputs (n, n_g).
        nuggets: The nuggets to try, the smallest first. By default they start at each matrix's own rounding.
    """
    nugget_array = None if nuggets is None else nuggets.numpy()
    tables = numpy_evidence(eigenvalues.numpy(), eigenvectors.numpy(), v.numpy(), nugget_array)
    return Evidence(*map(torch.from_numpy, tables))


@np.errstate(all="ignore")
def numpy_evidence(
    eigenvalues: np.ndarray, eigenvectors: np.ndarray, v: np.ndarray, nuggets: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of `evidence` for NumPy arrays, whose calls cost less on the small matrices of a search."""
    n_matrices = len(eigenvalues)
    n, n_g = v.shape
    if nuggets is None:
        nuggets = _NUGGETS + _EIGENVALUE_ROUNDING * eigenvalues[:, -1:]
    else:
        nuggets = np.tile(nuggets, (n_matrices, 1))
    # An eigenvalue, or the residual in σ̂² below, can be negative only by rounding, and is then taken as zero.
    inverse_eigenvalues = 1 / (np.maximum(eigenvalues, 0)[:, None] + nuggets[..., None])  # of C: (k, nuggets, n)

    # In the eigenvectors' basis, one product gives the quadratic forms for every nugget and output.
    rotated = np.concatenate([np.ones((1, n)), v.T]) @ eigenvectors
    products = np.concatenate([rotated[:, :1] * rotated, rotated[:, 1:] ** 2], 1)
    quadratic_forms = products @ inverse_eigenvalues.transpose(0, 2, 1)
    ones_ones = quadratic_forms[:, :1]  # 1ᵀC⁻¹1
    ones_v = quadratic_forms[:, 1 : 1 + n_g]  # 1ᵀC⁻¹v
    v_v = quadratic_forms[:, 1 + n_g :]  # vᵀC⁻¹v
    variance = (1 + np.maximum(v_v - ones_v**2 / ones_ones, 0)) / n  # (k, n_g, nuggets)

    log_det_inverse = np.log(inverse_eigenvalues) @ np.ones(n)
    log_evidence = (log_det_inverse[:, None] - np.log(ones_ones) - n * np.log(variance)) / 2
    log_evidence[..., 1:] -= _NOISE_PENALTY  # for every nugget but the smallest

    matrix = np.arange(n_matrices)[:, None]
    output = np.arange(n_g)
    best = log_evidence.argmax(2)
    return log_evidence[matrix, output, best], nuggets[matrix, best], variance[matrix, output, best]


def eigendecompose(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues (k, n) and eigenvectors (k, n, n) of symmetric matrices, from their lower triangles."""
    eigenvalues, eigenvectors = torch.linalg.eigh(torch.from_numpy(grams))  # faster than NumPy's
    return eigenvalues.numpy(), eigenvectors.numpy()
