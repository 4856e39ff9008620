"""The default surrogate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from adaptsurr._tensors import F64, evenly_spaced
from adaptsurr.surrogates.evidence import evidence
from adaptsurr.surrogates.gp_model import Correlation, GaussianProcessModel, StationaryCorrelation
from adaptsurr.surrogates.scaling import standardise
from adaptsurr.surrogates.search import Search

if TYPE_CHECKING:
    from adaptsurr.surrogates.kernels import Family

_SMOOTHNESS = (torch.inf, 2.5, 1.5)
_SEARCH_SAMPLES = 150  # hyperparameters come from at most this many
_HOPELESS = 8.0  # a kernel this far behind in log evidence is not refined further


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process for each output, with its own kernel, length scales, amplitude and nugget.

    Attributes:
        kernel: A GPyTorch kernel, which sees the domain as [−½, ½] and has its parameters fitted. By default the
            evidence chooses among the squared exponential, Matérn-5/2 and Matérn-3/2.
    """

    kernel: Any = None

    def check_domain(self, domain: Tensor) -> None:
        if self.kernel is not None:
            self.fit(domain.T, torch.eye(2, 1), domain)

    @torch.no_grad()
    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> GaussianProcessModel:
        from adaptsurr.surrogates.kernels import Custom, Stationary  # GPyTorch is slow to import

        scaling, u, v = standardise(z, y, domain)
        correlation: Correlation
        if self.kernel is None:
            choice, theta = _select([Stationary(smoothness, u.shape[1]) for smoothness in _SMOOTHNESS], u, v)
            correlation = StationaryCorrelation(torch.tensor(_SMOOTHNESS, dtype=F64)[choice], theta.exp())
        else:
            family = Custom(self.kernel, u)
            correlation = family.fitted(_select([family], u, v)[1], u)

        values, vectors = torch.linalg.eigh(torch.cat([correlation(rows, u) for rows in u.split(256)]).permute(2, 0, 1))
        _, nugget, variance = (part.diagonal().clone() for part in evidence(values, vectors, v))
        root = vectors * (values.clamp(min=0) + nugget[:, None]).rsqrt()[:, None]
        ones, data = root.sum(1), (v.T[:, None] @ root)[:, 0]
        constant = (ones * data).sum(1) / ones.square().sum(1)
        weights = (root @ (data - constant[:, None] * ones)[..., None])[..., 0].T.contiguous()
        return GaussianProcessModel(scaling, correlation, u, root, weights, constant, variance, nugget)


def _select(families: Sequence[Family], u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """The most probable family (n_g,) and θ (n_g, d) for each output."""
    from adaptsurr.surrogates.kernels import log_prior

    subset = evenly_spaced(len(u), _SEARCH_SAMPLES)
    u, v = u[subset], v[subset]

    def score(family: Family, theta: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(family.gram(theta, u).nan_to_num(0, 0, 0))
        return evidence(values, vectors, v).log + log_prior(theta)[:, None]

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
