"""A quick score for how well a set of samples suits a smooth fit. It is used to choose scales and to find jumps.

The score is the log evidence of the best of a few Gaussian processes, each with one length scale for all inputs.
Their kernels are the smoothest and the roughest of `surrogates.kernel_profiles`.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from adaptsurr.surrogates.hyperparameters.evidence import eigendecompose, numpy_evidence
from adaptsurr.surrogates.hyperparameters.model_selection import log_prior
from adaptsurr.surrogates.kernel_profiles import MATERN_3_2, RATIONAL_QUADRATIC_FACTOR, rational_quadratic

MOST_SCREENED = 120  # samples. Each set costs over a dozen eigendecompositions, whose time grows like n³
LOG_LENGTHS = np.arange(-4.0, 3.0)  # the length scales that are tried, from 2% of the window to seven times its width
_LOG_PRIOR = log_prior(np.tile(LOG_LENGTHS, 2)[:, None])  # for each of the two kernels, at every length
_CACHED_SETS = 32  # of inputs. Scales and jumps are judged on the same set, and most pieces last for a few rounds


class ScreeningFit(NamedTuple):
    """The best of the Gaussian processes, for each output."""

    log_evidence: np.ndarray  # (n_g,)
    root: np.ndarray  # R, with R Rᵀ the inverse of its covariance at the samples: (n_g, n, n)


def screen(u: np.ndarray, v: np.ndarray) -> ScreeningFit:
    """Return the best fit to inputs u (n, n_z) in unit coordinates, and outputs v (n, n_g) whose spread is one."""
    n, n_g = v.shape
    eigenvalues, eigenvectors = _decomposed_grams(u.tobytes(), n)
    log_evidence, nugget, variance = numpy_evidence(eigenvalues, eigenvectors, v)
    log_evidence = log_evidence + _LOG_PRIOR
    best = log_evidence.argmax(0)
    best_entries = (best, np.arange(n_g))

    # The evidence omits the constant of its Student's t density, which is needed to compare sets of different sizes.
    log_normaliser = math.lgamma(n / 2) - n / 2 * math.log(math.pi * n)
    with_nugget = np.maximum(eigenvalues[best], 0) + nugget[best_entries][:, None]
    covariance_eigenvalues = variance[best_entries][:, None] * with_nugget
    return ScreeningFit(
        log_evidence=log_evidence[best_entries] + log_normaliser,
        root=eigenvectors[best] / np.sqrt(covariance_eigenvalues)[:, None],
    )


def screening_grams(u: np.ndarray) -> np.ndarray:
    """Return the Gram matrices of the rational quadratic kernel at every length, then those of the Matérn-3/2."""
    columns = u.T
    squared_distances = ((columns[:, None] - columns[..., None]) ** 2).sum(0)
    in_lengths = squared_distances * np.exp(-2 * LOG_LENGTHS)[:, None, None]
    smooth = rational_quadratic(RATIONAL_QUADRATIC_FACTOR * in_lengths)
    r = np.sqrt(2 * MATERN_3_2 * in_lengths)
    rough = (1 + r) * np.exp(-r)
    return np.concatenate([smooth, rough])


@lru_cache(_CACHED_SETS)
def _decomposed_grams(u_bytes: bytes, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Decompose `screening_grams` of n inputs, passed as bytes to be the cache's key. n restores their shape."""
    return eigendecompose(screening_grams(np.frombuffer(u_bytes).reshape(n, -1)))
