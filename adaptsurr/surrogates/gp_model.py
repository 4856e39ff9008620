"""A fitted Gaussian process, as plain tensors. GPyTorch's own predictions are too slow for an ODE's right-hand side."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from adaptsurr.surrogates.scaling import Scaling

SIGMAS = 2.0
"""Before calibration, ε is this many posterior standard deviations."""

_TREND = 100.0  # the prior variance of a trend's terms, beside that of the stationary part


def trend(product: Any, n_z: int, degree: Tensor) -> Any:
    """The covariance of a random polynomial of this degree, at most three, from its two points' scalar product."""
    s = product * (4 / n_z)
    first, second, third = ((degree > power).double() for power in range(3))
    return _TREND * s * (first + s * (second + s * third))


class Correlation(Protocol):
    """One kernel for each output."""

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., n_z), (n, n_z) -> (..., n, n_g)."""

    def diagonal(self, a: Tensor) -> Tensor:
        """(m, n_z) -> (m, n_g)."""


@dataclass(frozen=True)
class StationaryCorrelation:
    """The Matérn kernels (1 + r + c r²) exp(−r), and for infinite smoothness the rational quadratic (1 + r²)⁻².

    Each may have a polynomial trend added. Without one, a g that is nearly a polynomial needs so long a length scale
    and so large an amplitude that the fit is lost in rounding.
    """

    smoothness: Tensor  # 1.5, 2.5 or infinity: (n_g,)
    length_scales: Tensor  # (n_g, n_z)
    degree: Tensor  # of the trend: (n_g,)

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        vars(self).update({"degree": torch.zeros_like(state["smoothness"])} | state)  # format 1 has no trend

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        stationary = self._stationary(a, b)
        return stationary + trend((a @ b.T)[..., None], b.shape[1], self.degree) if self._trended else stationary

    def _stationary(self, a: Tensor, b: Tensor) -> Tensor:
        metric, matern, quadratic = self.constants
        squared = (a.unsqueeze(-2) - b).square() @ metric
        smooth = (1 + squared) ** -2
        if matern is None:
            return smooth
        r = torch.sqrt(squared + 1e-30)  # the floor keeps the gradient finite at a sample
        return torch.where(matern, torch.addcmul(1 + r, quadratic, squared) * torch.exp(-r), smooth)

    def diagonal(self, a: Tensor) -> Tensor:
        return 1 + trend(a.square().sum(1, keepdim=True), a.shape[1], self.degree)

    @cached_property
    def _trended(self) -> bool:
        return bool(self.degree.any())

    @cached_property
    @torch.inference_mode(False)
    def constants(self) -> tuple[Tensor, Tensor | None, Tensor]:
        matern = self.smoothness.isfinite()
        metric = torch.where(matern, 2 * self.smoothness, 0.25) / self.length_scales.T**2
        return metric, matern if matern.any() else None, (self.smoothness == 2.5).double() / 3


@dataclass(frozen=True, repr=False)
class GaussianProcessModel:
    """Kriging with an unknown constant mean. With C = K + ηI, `root` is R with R Rᵀ = C⁻¹."""

    scaling: Scaling
    correlation: Correlation
    u: Tensor  # (n, n_z)
    root: Tensor  # (n_g, n, n)
    weights: Tensor  # C⁻¹(v − β): (n, n_g)
    constant: Tensor  # β: (n_g,)
    variance: Tensor  # σ²: (n_g,)
    nugget: Tensor  # η: (n_g,)

    differentiable = True

    def __repr__(self) -> str:
        return f"GaussianProcessModel({len(self.u)} samples, {len(self.nugget)} outputs)"

    def predict(self, z: Tensor) -> Tensor:
        k = self.correlation(self.scaling.inputs(z), self.u)
        return self.scaling.outputs((k * self.weights).sum(-2) + self.constant)

    def error_bound(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z).reshape(-1, self.u.shape[1])
        explained, of_mean = self._project(u)
        latent = self.correlation.diagonal(u) - explained.square().sum(-1).T + of_mean.square().T
        return (self.size * (latent.clamp(min=0) + self.nugget).sqrt()).reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z)
        explained, of_mean = self._project(u)
        latent = (
            self.correlation(u, u).permute(2, 0, 1) - explained @ explained.mT + of_mean[..., None] * of_mean[:, None]
        )
        return self.size[:, None, None] ** 2 * (latent + torch.diag_embed(self.nugget[:, None].expand_as(of_mean)))

    @property
    def size(self) -> Tensor:
        return SIGMAS * self.scaling.spread * self.variance.sqrt()

    def _project(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Rᵀk (n_g, m, n), which the samples explain, and what the unknown mean adds back (n_g, m)."""
        explained = self.correlation(u, self.u).permute(2, 0, 1).contiguous() @ self.root
        ones = self.root.sum(1)
        return explained, (1 - (explained @ ones[..., None])[..., 0]) / ones.norm(dim=1, keepdim=True)
