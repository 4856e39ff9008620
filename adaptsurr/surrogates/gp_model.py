"""A fitted Gaussian process, as plain tensors. GPyTorch's own predictions are too slow for an ODE's right-hand side."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import LARGE_BLOCK, are_many, by_columns
from adaptsurr.surrogates.gp_evaluation import TREND, Columns, Rows
from adaptsurr.surrogates.interface import BLOCK
from adaptsurr.surrogates.scaling import Scaling

SIGMAS = 2.0
"""Before calibration, ε is this many posterior standard deviations."""


def trend(product: Any, n_z: int, degree: Tensor) -> Any:
    """The covariance of a random polynomial of this degree, at most three, from its two points' scalar product."""
    s = product * (4 / n_z)
    first, second, third = ((degree > power).double() for power in range(3))
    return TREND * s * (first + s * (second + s * third))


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
        if not self._trended:
            return a.new_ones(len(a), len(self.degree))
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

    @property
    def points_per_call(self) -> int:
        return LARGE_BLOCK if self._columns else BLOCK

    def predict(self, z: Tensor) -> Tensor:
        if are_many(z) and self._columns:
            u = self._points_last(z)
            v = torch.stack([output.mean(u, weights) for output, weights in self._weighted_columns()]).T
            return self.scaling.outputs(v + self.constant).reshape(*z.shape[:-1], -1)
        weights, constant = self._in_output_units
        k = self._correlations(self.scaling.inputs(z))
        return (k * weights).sum(-1) + constant

    def value_and_slopes(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self._columns:
            return None
        u = self._points_last(z)
        parts = [output.mean_and_gradient(u, weights) for output, weights in self._weighted_columns()]
        means, gradients = zip(*parts, strict=True)
        slopes = torch.stack(gradients).permute(2, 0, 1) * (self.scaling.spread[:, None] / self.scaling.width)
        return self.scaling.outputs(torch.stack(means).T + self.constant), slopes

    def error_bound(self, z: Tensor) -> Tensor:
        if are_many(z) and self._columns:
            latent = self._latent_at_many(self._points_last(z))
        else:
            u = self.scaling.inputs(z).reshape(-1, self.u.shape[1])
            explained, of_mean = self._project(u)
            latent = self.correlation.diagonal(u) - explained.square().sum(-1).T + of_mean.square().T
        return (self.size * (latent.clamp(min=0) + self.nugget).sqrt()).reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z)
        explained, of_mean = self._project(u)
        covariance = torch.baddbmm(self._prior_covariance(u), explained, explained.mT, alpha=-1)
        covariance.addcmul_(of_mean[..., None], of_mean[:, None])
        covariance.diagonal(dim1=1, dim2=2).add_(self.nugget[:, None])
        return covariance.mul_(self.size[:, None, None] ** 2)

    @cached_property
    @torch.inference_mode(False)
    def size(self) -> Tensor:
        return SIGMAS * self.scaling.spread * self.variance.sqrt()

    def _correlations(self, u: Tensor) -> Tensor:
        """With the samples: (..., n_z) -> (..., n_g, n)."""
        return self._rows(u) if self._rows else self.correlation(u, self.u).mT

    def _prior_covariance(self, u: Tensor) -> Tensor:
        """(m, n_z) -> (n_g, m, m)."""
        if not self._columns or u.requires_grad:
            return self.correlation(u, u).permute(2, 0, 1)
        points = u.T.contiguous()
        return torch.stack([torch.cat([*output.correlations(points)], 1) for output in self._columns_for(u)])

    def _project(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Rᵀk (n_g, m, n), which the samples explain, and what the unknown mean adds back (n_g, m)."""
        explained = self._correlations(u).transpose(0, 1) @ self.root
        ones, norm = self._whitened_ones
        return explained, (1 - (explained @ ones)[..., 0]) / norm

    @np.errstate(all="ignore")
    def _latent_at_many(self, u: Tensor) -> Tensor:
        """The posterior variance without the nugget, as in `error_bound`: (n_z, m) -> (m, n_g)."""
        changes = []
        for output, root, ones, norm in zip(self._columns, self.root, *self._whitened_ones, strict=True):
            along_ones, squares = [], []
            for k in output.correlations(u):
                explained = root.numpy().T @ k.numpy()  # NumPy's product is the faster for a small root
                along_ones.append(ones[:, 0].numpy() @ explained)
                squares.append(np.einsum("ij,ij->j", explained, explained))
            of_mean = (1 - torch.from_numpy(np.concatenate(along_ones))) / norm
            changes.append(of_mean.square() - torch.from_numpy(np.concatenate(squares)))
        return torch.stack(changes).T + self.correlation.diagonal(u.T)

    def _weighted_columns(self) -> Iterator[tuple[Columns, Tensor]]:
        return zip(self._columns, self.weights.T.contiguous(), strict=True)

    def _points_last(self, z: Tensor) -> Tensor:
        """The scaled inputs: (..., n_z) -> (n_z, m)."""
        return self.scaling.inputs(by_columns(z.reshape(-1, z.shape[-1]))).T.contiguous()

    @cached_property
    @torch.inference_mode(False)
    def _whitened_ones(self) -> tuple[Tensor, Tensor]:
        """Rᵀ1 (n_g, n, 1) and its norm (n_g, 1)."""
        ones = self.root.sum(1)
        return ones[..., None], ones.norm(dim=1, keepdim=True)

    @cached_property
    @torch.inference_mode(False)
    def _in_output_units(self) -> tuple[Tensor, Tensor]:
        """The weights (n_g, n) and the constant (n_g,)."""
        return (self.weights * self.scaling.spread).T.contiguous(), self.scaling.outputs(self.constant)

    @cached_property
    @torch.inference_mode(False)
    def _rows(self) -> Rows | None:
        kernel = self.correlation
        if not isinstance(kernel, StationaryCorrelation):
            return None
        return Rows(self.u, kernel.constants[0], kernel.smoothness, kernel.degree)

    @cached_property
    def _columns(self) -> list[Columns]:
        return self._columns_for(self.u)

    def _columns_for(self, u: Tensor) -> list[Columns]:
        """One for each output, or none for a user's kernel."""
        kernel = self.correlation
        if not isinstance(kernel, StationaryCorrelation):
            return []
        outputs = zip(kernel.constants[0].T, kernel.smoothness.tolist(), kernel.degree.tolist(), strict=True)
        return [Columns(u, metric, smoothness, int(degree)) for metric, smoothness, degree in outputs]
