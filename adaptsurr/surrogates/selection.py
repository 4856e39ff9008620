"""The most probable kernel and hyperparameters for each output."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.surrogates.evidence import array_evidence, decompose
from adaptsurr.surrogates.search import Point, Search

_PRIOR_WIDTH = 1.5  # of the normal prior on each θ, such as the logarithm of a length in domain widths
_SEARCH_SAMPLES = 150  # hyperparameters come from at most this many
_AMPLITUDE = 10.0  # in spreads of the output. Rounding grows with it, so a larger one is held against a kernel
_HOPELESS = 8.0  # a kernel this far behind in log evidence is not refined further


class Family(Protocol):
    """Kernels indexed by d numbers θ, with θ = 0 the prior's centre."""

    @property
    def dimension(self) -> int:
        """d."""

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        """(m, d), (n, n_z) -> (m, n, n)."""


def log_prior(theta: np.ndarray) -> np.ndarray:
    """(m, d) -> (m, 1)."""
    return -0.5 * ((theta / _PRIOR_WIDTH) ** 2).sum(-1, keepdims=True)


def select(families: Sequence[Family], u: Tensor, v: Tensor, nuggets: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The most probable family (n_g,) and θ (n_g, d) for each output. With `nuggets`, rounding is not considered."""
    if len(u) > _SEARCH_SAMPLES:
        subset = evenly_spaced(len(u), _SEARCH_SAMPLES)
        u, v = u[subset], v[subset]
    outputs = v.numpy()
    tried = None if nuggets is None else nuggets.numpy()

    def score(thetas: list[np.ndarray]) -> np.ndarray:
        asked = [(family, theta) for family, theta in zip(families, thetas, strict=True) if len(theta)]
        grams = torch.cat([family.gram(torch.from_numpy(theta), u) for family, theta in asked]).nan_to_num_(0, 0, 0)
        log, _, variance = array_evidence(*decompose(grams.numpy()), outputs, tried)
        if nuggets is None:
            log = log - 2 * np.maximum(np.log(np.sqrt(variance) / _AMPLITUDE), 0) ** 2
        return log + log_prior(np.concatenate(thetas))

    search = Search(score, _starts(families[0].dimension), len(families), v.shape[1], limit=8.0)
    wanted = np.ones(search.scores.shape, dtype=bool)
    for step in (1.0, 0.5, 0.25):
        search.climb(step, wanted)
        wanted = search.scores > search.scores.max(0) - _HOPELESS
    choice = search.scores.argmax(0).tolist()
    theta = [search.best[family][output] for output, family in enumerate(choice)]
    return torch.tensor(choice), torch.tensor(theta, dtype=F64)


@cache
def _starts(d: int) -> tuple[Point, ...]:
    """Whole points along the diagonal, and some scattered off it."""
    isotropic = torch.arange(-5.0, 4.0, dtype=F64)[:, None].expand(-1, d)
    scattered = (5 * torch.quasirandom.SobolEngine(d).draw(min(6 * d, 48), dtype=F64) - 3).round()
    return tuple(map(tuple, torch.cat([isotropic, scattered]).tolist()))
