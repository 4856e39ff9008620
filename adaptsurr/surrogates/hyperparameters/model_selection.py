"""Bayesian model selection: the most probable family of kernels, and its hyperparameters θ, for each output.

The score is the log evidence plus the log of a normal prior on θ. See Rasmussen and Williams, "Gaussian Processes
for Machine Learning" (2006), chapter 5.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.basics.tensors import F64
from adaptsurr.surrogates.hyperparameters.evidence import eigendecompose, numpy_evidence
from adaptsurr.surrogates.hyperparameters.lattice_search import LatticeSearch, Point

# Each θ is of the size of a logarithm, such as that of a length in domain widths.
_PRIOR_DEVIATION = 1.5  # of each θ. With a wider prior, a few samples could choose an extreme length
_THETA_LIMIT = 8.0  # over five of those deviations, where the prior leaves nothing to find
_STEPS = (1.0, 0.5, 0.25)  # of the lattice, from coarse to fine. Each further one costs another climb

_MOST_SAMPLES = 150  # that the search looks at, since each point of it costs an eigendecomposition
_LARGE_AMPLITUDE = 10.0  # in spreads of the output. Rounding grows with σ, so a larger one is held against a kernel
_FAR_BEHIND = 8.0  # in log evidence. A family this far behind the best is not worth a finer step

# The search starts from whole θ. For a length, these run from under 1% of the domain to many times its width.
_DIAGONAL_STARTS = range(-5, 4)
_SCATTERED_LOWEST = -3
_SCATTERED_WIDTH = 5
_SCATTERED_PER_DIMENSION = 6  # more would miss fewer peaks, at an eigendecomposition each
_MOST_SCATTERED = 48


class KernelFamily(Protocol):
    """Kernels that are indexed by d hyperparameters θ, whose prior is centred on zero."""

    @property
    def dimension(self) -> int:
        """The number d of hyperparameters."""

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        """Return the Gram matrices (k, n, n) of the samples u (n, n_z), for k values of θ (k, d)."""


class SelectedKernels(NamedTuple):
    """The most probable kernel of each output."""

    family: Tensor  # its index among the families that were offered: (n_g,)
    theta: Tensor  # (n_g, d)


def log_prior(theta: np.ndarray) -> np.ndarray:
    """Return the log prior (k, 1) of k values of θ (k, d), up to a constant."""
    return -0.5 * ((theta / _PRIOR_DEVIATION) ** 2).sum(-1, keepdims=True)


def select_kernels(
    families: Sequence[KernelFamily], u: Tensor, v: Tensor, nuggets: Tensor | None = None
) -> SelectedKernels:
    """Return the most probable family and θ for each output.

    Args:
        families: The candidates, which all have the same number of hyperparameters.
        u: The standardised inputs (n, n_z).
        v: The standardised outputs (n, n_g).
        nuggets: The nuggets to try, for a model that is not fitted through its Gram matrix. That matrix's rounding
            is then of no concern: it neither sets the least nugget, nor counts against a large amplitude.
    """
    if len(u) > _MOST_SAMPLES:
        subset = evenly_spaced(len(u), _MOST_SAMPLES)
        u = u[subset]
        v = v[subset]
    outputs = v.numpy()
    nugget_array = None if nuggets is None else nuggets.numpy()

    def log_evidence(grams: np.ndarray) -> np.ndarray:
        found, _, variance = numpy_evidence(*eigendecompose(grams), outputs, nugget_array)
        return found - _amplitude_penalty(variance) if nuggets is None else found

    return search_kernels(families, u, log_evidence, n_outputs=v.shape[1])


def search_kernels(
    families: Sequence[KernelFamily],
    u: Tensor,
    log_evidence: Callable[[np.ndarray], np.ndarray],
    n_outputs: int,
    steps: Sequence[float] = _STEPS,
) -> SelectedKernels:
    """Search a lattice of θ with these steps. `log_evidence` maps Gram matrices (k, n, n) to (k, n_outputs)."""

    def score(thetas: list[np.ndarray]) -> np.ndarray:
        return log_evidence(_gram_matrices(families, thetas, u)) + log_prior(np.concatenate(thetas))

    starts = _starting_points(families[0].dimension)
    search = LatticeSearch(score, starts, n_families=len(families), n_outputs=n_outputs, limit=_THETA_LIMIT)
    active = np.ones(search.best_scores.shape, dtype=bool)
    for step in steps:
        search.climb(step, active)
        active = search.best_scores > search.best_scores.max(0) - _FAR_BEHIND

    best_families = search.best_scores.argmax(0).tolist()
    theta = [search.best_points[family][output] for output, family in enumerate(best_families)]
    return SelectedKernels(torch.tensor(best_families), torch.tensor(theta, dtype=F64))


def _gram_matrices(families: Sequence[KernelFamily], thetas: list[np.ndarray], u: Tensor) -> np.ndarray:
    """Return the matrices of each family's θ, in one stack.

    Entries that are not finite are set to zero, since one of them would fail the whole stack's eigendecomposition.
    """
    pairs = zip(families, thetas, strict=True)
    grams = torch.cat([family.gram(torch.from_numpy(theta), u) for family, theta in pairs if len(theta)])
    return grams.nan_to_num_(nan=0, posinf=0, neginf=0).numpy()


def _amplitude_penalty(variance: np.ndarray) -> np.ndarray:
    """Return minus the log of a one-sided prior on log σ: flat up to a large amplitude, then normal, of width ½."""
    excess = np.maximum(np.log(np.sqrt(variance) / _LARGE_AMPLITUDE), 0)
    return 2 * excess**2


@cache
def _starting_points(dimension: int) -> tuple[Point, ...]:
    """Return whole points along the diagonal, where all θ are equal, and some that are scattered off it."""
    diagonal = torch.tensor(_DIAGONAL_STARTS, dtype=F64)[:, None].expand(-1, dimension)
    n_scattered = min(_SCATTERED_PER_DIMENSION * dimension, _MOST_SCATTERED)
    in_unit_box = torch.quasirandom.SobolEngine(dimension).draw(n_scattered, dtype=F64)
    scattered = (_SCATTERED_WIDTH * in_unit_box + _SCATTERED_LOWEST).round()
    return tuple(map(tuple, torch.cat([diagonal, scattered]).tolist()))
