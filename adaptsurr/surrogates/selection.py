"""The most probable kernel and hyperparameters for each output."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from adaptsurr._tensors import F64, evenly_spaced
from adaptsurr.surrogates.evidence import evidence
from adaptsurr.surrogates.search import Search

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


def log_prior(theta: Tensor) -> Tensor:
    """(m, d) -> (m, 1)."""
    return -0.5 * (theta / _PRIOR_WIDTH).square().sum(-1, keepdim=True)


def select(families: Sequence[Family], u: Tensor, v: Tensor, nuggets: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The most probable family (n_g,) and θ (n_g, d) for each output. With `nuggets`, rounding is not considered."""
    subset = evenly_spaced(len(u), _SEARCH_SAMPLES)
    u, v = u[subset], v[subset]

    def score(family: Family, theta: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(family.gram(theta, u).nan_to_num(0, 0, 0))
        log, _, variance = evidence(values, vectors, v, nuggets)
        if nuggets is None:
            log = log - 2 * (variance.sqrt() / _AMPLITUDE).log().clamp(min=0).square()
        return log + log_prior(theta)

    d = families[0].dimension
    isotropic = torch.arange(-5.0, 4.0, dtype=F64)[:, None].expand(-1, d)
    scattered = (5 * torch.quasirandom.SobolEngine(d).draw(min(6 * d, 48), dtype=F64) - 3).round()
    searches = [Search(partial(score, family), torch.cat([isotropic, scattered]), limit=8.0) for family in families]
    wanted = torch.ones(len(families), v.shape[1], dtype=torch.bool)
    for step in (1.0, 0.5, 0.25):
        for search, outputs in zip(searches, wanted, strict=True):
            search.climb(step, outputs)
        scores = torch.stack([search.scores.amax(0) for search in searches])
        wanted = scores > scores.amax(0) - _HOPELESS
    choice = scores.argmax(0)
    return choice, torch.stack([search.best for search in searches])[choice, torch.arange(len(choice))]
