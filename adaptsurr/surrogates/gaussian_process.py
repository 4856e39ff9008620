"""The default surrogate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.surrogates.evidence import evidence
from adaptsurr.surrogates.gp_model import Correlation, GaussianProcessModel, StationaryCorrelation
from adaptsurr.surrogates.scaling import standardise
from adaptsurr.surrogates.selection import select

_KERNELS = ((torch.inf, 0), (2.5, 0), (1.5, 0), (torch.inf, 3))  # the smoothness, and the degree of the trend


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process for each output, with its own kernel, length scales, amplitude and nugget.

    Attributes:
        kernel: A GPyTorch kernel, which sees the domain as [−½, ½] and has its parameters fitted. By default the
            evidence chooses among Matérn-3/2, Matérn-5/2, and the rational quadratic with or without a cubic trend.
    """

    kernel: Any = None

    @property
    def unit_free(self) -> bool:
        """A user's kernel may have lengths or periods that are set for the domain."""
        return self.kernel is None

    def check_domain(self, domain: Tensor) -> None:
        self.fit(domain.T, torch.eye(2, 1), domain)

    @torch.no_grad()
    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> GaussianProcessModel:
        from adaptsurr.surrogates.kernels import Custom, Stationary

        scaling, u, v = standardise(z, y, domain)
        correlation: Correlation
        if self.kernel is None:
            choice, theta = select([Stationary(*kernel, u.shape[1]) for kernel in _KERNELS], u, v)
            smoothness, degree = torch.tensor(_KERNELS, dtype=F64)[choice].T.contiguous()
            correlation = StationaryCorrelation(smoothness, theta.exp(), degree)
        else:
            family = Custom(self.kernel, u)
            correlation = family.fitted(select([family], u, v)[1], u)

        values, vectors = torch.linalg.eigh(torch.cat([correlation(rows, u) for rows in u.split(256)]).permute(2, 0, 1))
        _, nugget, variance = (part.diagonal().clone() for part in evidence(values, vectors, v))
        root = vectors * (values.clamp(min=0) + nugget[:, None]).rsqrt()[:, None]
        ones, data = root.sum(1), (v.T[:, None] @ root)[:, 0]
        constant = (ones * data).sum(1) / ones.square().sum(1)
        weights = (root @ (data - constant[:, None] * ones)[..., None])[..., 0].T.contiguous()
        return GaussianProcessModel(scaling, correlation, u, root, weights, constant, variance, nugget)
