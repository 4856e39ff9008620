"""The default surrogate. This module fits it, and `gp_model` has the posterior's formulas and their notation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.surrogates.gp_model import Correlation, GaussianProcessModel, StationaryCorrelation
from adaptsurr.surrogates.hyperparameters.evidence import evidence
from adaptsurr.surrogates.hyperparameters.model_selection import select_kernels
from adaptsurr.surrogates.kernel_profiles import HIGHEST_TREND_DEGREE, MATERN_3_2, MATERN_5_2, RATIONAL_QUADRATIC
from adaptsurr.surrogates.scaling import Scaling, standardise

# Each kernel's smoothness, and the degree of its trend. The squared exponential is left out: its ε is too small
# between samples, which calibration then has to undo.
DEFAULT_KERNELS = (
    (RATIONAL_QUADRATIC, 0),
    (MATERN_5_2, 0),
    (MATERN_3_2, 0),
    (RATIONAL_QUADRATIC, HIGHEST_TREND_DEGREE),
)
_GRAM_ROWS_PER_BLOCK = 256  # all rows at once would need n_z times the Gram matrix's memory, for the offsets


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process for each output, with its own kernel, length scales, amplitude and nugget.

    Before calibration, its ε is two standard deviations of the posterior.

    Attributes:
        kernel: A GPyTorch kernel, which sees the domain as [−½, ½] and has its parameters fitted. By default the
            evidence chooses among Matérn-3/2, Matérn-5/2, and the rational quadratic with or without a cubic trend.

    Example:
        >>> import torch
        >>> z = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = asr.GaussianProcess().fit(z, z.exp(), domain=[(0, 1)])
        >>> model.predict(z).shape
        torch.Size([9, 1])
    """

    kernel: Any = None

    @property
    def unit_free(self) -> bool:
        """Whether the loop may choose the scales. A user's kernel may have lengths or periods set for the domain."""
        return self.kernel is None

    def check_domain(self, domain: Tensor) -> None:
        """Try a fit to two opposite corners of the domain (n_z, 2), which raises InputError for an unsuited kernel."""
        self.fit(domain.T, torch.eye(2, 1), domain)  # with the outputs 1 and 0

    @torch.no_grad()
    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> GaussianProcessModel:
        """Choose each output's kernel by the evidence, and condition it on the samples.

        Args:
            z: The inputs (n, n_z).
            y: The outputs (n, n_g).
            domain: The lower and upper end of each input (n_z, 2).

        Returns:
            The fitted model.

        Raises:
            InputError: If the arguments are not finite or not of these shapes, or the kernel does not suit them.
        """
        scaling, u, v = standardise(z, y, domain)
        if self.kernel is None:
            return _posterior(scaling, _best_default_kernels(u, v), u, v)
        return _posterior(scaling, _tuned_kernels(self.kernel, u, v), u, v)


def _best_default_kernels(u: Tensor, v: Tensor) -> Correlation:
    from adaptsurr.surrogates.kernels import StationaryFamily  # GPyTorch is slow to import

    families = [StationaryFamily(smoothness, degree, n_z=u.shape[1]) for smoothness, degree in DEFAULT_KERNELS]
    selected = select_kernels(families, u, v)
    smoothness, degree = torch.tensor(DEFAULT_KERNELS, dtype=F64)[selected.family].T.contiguous()
    return StationaryCorrelation(smoothness, length_scales=selected.theta.exp(), degree=degree)


def _tuned_kernels(kernel: Any, u: Tensor, v: Tensor) -> Correlation:
    """Return a copy of the user's kernel for each output, with its most probable parameters."""
    from adaptsurr.surrogates.kernels import CustomFamily  # GPyTorch is slow to import

    family = CustomFamily(kernel, u)
    return family.correlation(select_kernels([family], u, v).theta, u)


def _posterior(scaling: Scaling, correlation: Correlation, u: Tensor, v: Tensor) -> GaussianProcessModel:
    """Choose the nuggets and amplitudes for these kernels, and condition on all the samples."""
    grams = torch.cat([correlation(rows, u) for rows in u.split(_GRAM_ROWS_PER_BLOCK)]).permute(2, 0, 1)
    eigenvalues, eigenvectors = torch.linalg.eigh(grams)
    del grams  # frees n_g · n² numbers before the root takes as many
    best = evidence(eigenvalues, eigenvectors, v).of_own_matrices()
    # Rounding can make an eigenvalue negative. It counts as zero, as it did in the evidence.
    root = eigenvectors * (eigenvalues.clamp(min=0) + best.nugget[:, None]).rsqrt()[:, None]

    # Generalised least squares gives β = 1ᵀC⁻¹v / 1ᵀC⁻¹1.
    whitened_ones = root.sum(1)
    whitened_v = (v.T[:, None] @ root)[:, 0]
    constant = (whitened_ones * whitened_v).sum(1) / whitened_ones.square().sum(1)
    whitened_residual = whitened_v - constant[:, None] * whitened_ones
    weights = (root @ whitened_residual[..., None])[..., 0].T.contiguous()
    return GaussianProcessModel(
        scaling=scaling,
        correlation=correlation,
        u=u,
        root=root,
        weights=weights,
        constant=constant,
        variance=best.variance,
        nugget=best.nugget,
    )
