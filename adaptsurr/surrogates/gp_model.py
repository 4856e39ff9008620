"""A fitted Gaussian process, as plain tensors. GPyTorch's own predictions are too slow for an ODE's right-hand side.

Each output is v = β + f + noise, with an unknown constant β: ordinary kriging. Let K be the samples' correlations,
C = K + ηI, and k the correlations between a point u and the samples. Then the posterior has

    mean        β + kᵀC⁻¹(v − β)
    variance    σ² (k(u, u) − kᵀC⁻¹k + (1 − 1ᵀC⁻¹k)² / 1ᵀC⁻¹1 + η)

The second term of the variance is what the samples explain, and the third is what the uncertainty of β adds back.
See Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006), sections 2.2 and 2.7.

The cached tensors that autograd may meet are made outside inference mode, whatever the mode of the first call.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.blocks import LARGE_BLOCK, are_many, column_major
from adaptsurr.surrogates.gp_evaluation import FewPointsKernel, ManyPointsKernel
from adaptsurr.surrogates.interface import DEFAULT_POINTS_PER_CALL
from adaptsurr.surrogates.kernel_profiles import (
    RATIONAL_QUADRATIC_FACTOR,
    SQUARED_DISTANCE_FLOOR,
    matern_quadratic_coefficient,
    rational_quadratic,
    trend,
)
from adaptsurr.surrogates.scaling import Scaling

SIGMAS = 2.0
"""Before calibration, ε is this many posterior standard deviations."""


class Correlation(Protocol):
    """A kernel for each output, without its amplitude."""

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the correlations (..., n, n_g) between the points a (..., n_z) and b (n, n_z)."""

    def diagonal(self, a: Tensor) -> Tensor:
        """Return the correlation (m, n_g) of each of the points (m, n_z) with itself."""


@dataclass(frozen=True)
class StationaryCorrelation:
    """A Matérn or rational quadratic kernel for each output, which may have a trend. See `kernel_profiles`.

    Attributes:
        smoothness: The Matérn kernel's ν, which is 1.5 or 2.5, or infinity for the rational quadratic (n_g,).
        length_scales: ℓ, in domain widths (n_g, n_z).
        degree: The degree of the polynomial trend, which is zero if there is none (n_g,).
    """

    smoothness: Tensor
    length_scales: Tensor
    degree: Tensor

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Restore a pickle. One of format 1 has no trend."""
        no_trend = {"degree": torch.zeros_like(state["smoothness"])}
        vars(self).update(no_trend | state)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        stationary = self._stationary_part(a, b)
        if not self._has_trend:
            return stationary
        return stationary + trend((a @ b.T)[..., None], b.shape[1], self.degree)

    def diagonal(self, a: Tensor) -> Tensor:
        if not self._has_trend:
            return a.new_ones(len(a), len(self.degree))
        return 1 + trend(a.square().sum(1, keepdim=True), a.shape[1], self.degree)

    @property
    def metric(self) -> Tensor:
        """The weights c / ℓ² (n_z, n_g) of the squared offsets in r²."""
        return self.constants[0]

    @cached_property
    @torch.inference_mode(False)
    def constants(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """The metric, the mask (n_g,) of the Matérn kernels or None if there are none, and their coefficients of r²."""
        is_matern = self.smoothness.isfinite()
        distance_factor = torch.where(is_matern, 2 * self.smoothness, RATIONAL_QUADRATIC_FACTOR)
        metric = distance_factor / self.length_scales.T**2
        return metric, is_matern if is_matern.any() else None, matern_quadratic_coefficient(self.smoothness)

    def _stationary_part(self, a: Tensor, b: Tensor) -> Tensor:
        metric, is_matern, quadratic_coefficient = self.constants
        r_squared = (a.unsqueeze(-2) - b).square() @ metric
        if is_matern is None:
            return rational_quadratic(r_squared)
        r = torch.sqrt(r_squared + SQUARED_DISTANCE_FLOOR)
        matern = torch.addcmul(1 + r, quadratic_coefficient, r_squared) * torch.exp(-r)
        return torch.where(is_matern, matern, rational_quadratic(r_squared))

    @cached_property
    def _has_trend(self) -> bool:
        return bool(self.degree.any())


@dataclass(frozen=True, repr=False)
class GaussianProcessModel:
    """The posterior of a Gaussian process for each output.

    Attributes:
        scaling: The map between z and y, and the standardised u and v in which the other fields are.
        correlation: The kernels.
        u: The samples' inputs (n, n_z).
        root: R, with R Rᵀ = C⁻¹ (n_g, n, n).
        weights: C⁻¹(v − β) (n, n_g).
        constant: β (n_g,).
        variance: The amplitude σ² (n_g,).
        nugget: η (n_g,).
    """

    scaling: Scaling
    correlation: Correlation
    u: Tensor
    root: Tensor
    weights: Tensor
    constant: Tensor
    variance: Tensor
    nugget: Tensor

    differentiable = True  # by autograd

    def __repr__(self) -> str:
        return f"GaussianProcessModel({len(self.u)} samples, {len(self.nugget)} outputs)"

    @property
    def points_per_call(self) -> int:
        """The default kernels work in blocks of their own, so they can take more points than a user's."""
        return LARGE_BLOCK if self._many_points_kernels else DEFAULT_POINTS_PER_CALL

    def predict(self, z: Tensor) -> Tensor:
        """Return the posterior mean: (..., n_z) -> (..., n_g)."""
        if are_many(z) and self._many_points_kernels:
            u = self._inputs_with_points_last(z)
            means = torch.stack([kernel.mean(u, weights) for kernel, weights in self._kernels_and_weights()])
            return self.scaling.outputs(means.T + self.constant).reshape(*z.shape[:-1], -1)
        weights, constant = self._unstandardised_coefficients
        k = self._correlations_with_samples(self.scaling.inputs(z))
        return (k * weights).sum(-1) + constant

    def value_and_slopes(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return ĝ (m, n_g) and ĝ_z (m, n_g, n_z) at z (m, n_z). A user's kernel has no closed form, and gives None."""
        if not self._many_points_kernels:
            return None
        u = self._inputs_with_points_last(z)
        by_output = [kernel.mean_and_gradient(u, weights) for kernel, weights in self._kernels_and_weights()]
        means, gradients = zip(*by_output, strict=True)
        slope_unit = self.scaling.spread[:, None] / self.scaling.width
        slopes = torch.stack(gradients).permute(2, 0, 1) * slope_unit
        return self.scaling.outputs(torch.stack(means).T + self.constant), slopes

    def error_bound(self, z: Tensor) -> Tensor:
        """Return SIGMAS posterior standard deviations: (..., n_z) -> (..., n_g)."""
        if are_many(z) and self._many_points_kernels:
            latent_variance = self._latent_variance_at_many(self._inputs_with_points_last(z))
        else:
            latent_variance = self._latent_variance(self.scaling.inputs(z).reshape(-1, self.u.shape[1]))
        # Near a sample the variance is a difference of nearly equal terms, which rounding can make negative.
        epsilon = self.size * (latent_variance.clamp(min=0) + self.nugget).sqrt()
        return epsilon.reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        """Return the posterior covariance (n_g, m, m) at z (m, n_z), scaled so that its diagonal is ε²."""
        u = self.scaling.inputs(z)
        explained, from_constant = self._variance_factors(u)
        covariance = torch.baddbmm(self._prior_covariance(u), explained, explained.mT, alpha=-1)
        covariance.addcmul_(from_constant[..., None], from_constant[:, None])
        covariance.diagonal(dim1=1, dim2=2).add_(self.nugget[:, None])
        return covariance.mul_(self.size[:, None, None] ** 2)

    @cached_property
    @torch.inference_mode(False)
    def size(self) -> Tensor:
        """SIGMAS · σ in the units of y (n_g,), which is ε where the posterior variance is σ²."""
        return SIGMAS * self.scaling.spread * self.variance.sqrt()

    def _latent_variance(self, u: Tensor) -> Tensor:
        """Return the posterior variance (m, n_g) at u (m, n_z), over σ² and without the nugget."""
        explained, from_constant = self._variance_factors(u)
        return self.correlation.diagonal(u) - explained.square().sum(-1).T + from_constant.square().T

    @np.errstate(all="ignore")
    def _latent_variance_at_many(self, u: Tensor) -> Tensor:
        """Return `_latent_variance` for u (n_z, m), block by block."""
        changes_from_prior = []
        for kernel, root, ones, norm in zip(self._many_points_kernels, self.root, *self._whitened_ones, strict=True):
            along_ones = []
            squared_norms = []
            for k in kernel.correlation_blocks(u):
                explained = root.numpy().T @ k.numpy()  # NumPy's product is the faster for a small root
                along_ones.append(ones[:, 0].numpy() @ explained)
                squared_norms.append(np.einsum("ij,ij->j", explained, explained))
            from_constant = (1 - torch.from_numpy(np.concatenate(along_ones))) / norm
            changes_from_prior.append(from_constant.square() - torch.from_numpy(np.concatenate(squared_norms)))
        return torch.stack(changes_from_prior).T + self.correlation.diagonal(u.T)

    def _variance_factors(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return Rᵀk (n_g, m, n) and (1 − 1ᵀC⁻¹k) / ‖Rᵀ1‖ (n_g, m), whose squares are the variance's middle terms."""
        explained = self._correlations_with_samples(u).transpose(0, 1) @ self.root
        ones, norm = self._whitened_ones
        from_constant = (1 - (explained @ ones)[..., 0]) / norm
        return explained, from_constant

    def _correlations_with_samples(self, u: Tensor) -> Tensor:
        """Return k: (..., n_z) -> (..., n_g, n)."""
        if self._few_points_kernel is None:
            return self.correlation(u, self.u).mT
        return self._few_points_kernel(u)

    def _prior_covariance(self, u: Tensor) -> Tensor:
        """Return the correlations (n_g, m, m) among the points u (m, n_z)."""
        if not self._many_points_kernels or u.requires_grad:  # autograd cannot follow their work in place
            return self.correlation(u, u).permute(2, 0, 1)
        points = u.T.contiguous()
        kernels = self._many_points_kernels_about(u)
        return torch.stack([torch.cat(list(kernel.correlation_blocks(points)), 1) for kernel in kernels])

    def _inputs_with_points_last(self, z: Tensor) -> Tensor:
        """Return the standardised inputs as `ManyPointsKernel` takes them: (..., n_z) -> (n_z, m)."""
        points = column_major(z.reshape(-1, z.shape[-1]))
        return self.scaling.inputs(points).T.contiguous()

    def _kernels_and_weights(self) -> Iterator[tuple[ManyPointsKernel, Tensor]]:
        return zip(self._many_points_kernels, self.weights.T.contiguous(), strict=True)

    @cached_property
    @torch.inference_mode(False)
    def _whitened_ones(self) -> tuple[Tensor, Tensor]:
        """Rᵀ1 (n_g, n, 1) and its norm (n_g, 1)."""
        ones = self.root.sum(1)
        return ones[..., None], ones.norm(dim=1, keepdim=True)

    @cached_property
    @torch.inference_mode(False)
    def _unstandardised_coefficients(self) -> tuple[Tensor, Tensor]:
        """The weights (n_g, n) and the constant (n_g,) in the units of y, which saves each prediction a step."""
        weights = (self.weights * self.scaling.spread).T.contiguous()
        return weights, self.scaling.outputs(self.constant)

    @cached_property
    @torch.inference_mode(False)
    def _few_points_kernel(self) -> FewPointsKernel | None:
        """None for a user's kernel, which has no fast form."""
        correlation = self.correlation
        if not isinstance(correlation, StationaryCorrelation):
            return None
        return FewPointsKernel(self.u, correlation.metric, correlation.smoothness, correlation.degree)

    @cached_property
    def _many_points_kernels(self) -> list[ManyPointsKernel]:
        return self._many_points_kernels_about(self.u)

    def _many_points_kernels_about(self, samples: Tensor) -> list[ManyPointsKernel]:
        """Return each output's kernel with these samples. The list is empty for a user's kernel."""
        correlation = self.correlation
        if not isinstance(correlation, StationaryCorrelation):
            return []
        outputs = zip(correlation.metric.T, correlation.smoothness.tolist(), correlation.degree.tolist(), strict=True)
        return [ManyPointsKernel(samples, metric, smoothness, int(degree)) for metric, smoothness, degree in outputs]
