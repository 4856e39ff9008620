"""Families of GPyTorch kernels to fit, and the fitted correlations that predictions use."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cache
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from adaptsurr.basics.tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.surrogates.gp_model import trend


class _UnitLength:
    """Fixes a GPyTorch kernel's length scale at one, and has it take distances that are already computed.

    On a few dozen samples, GPyTorch's constrained parameters and its own distances cost far more than the kernel.
    """

    lengthscale = torch.ones(1, 1, dtype=F64)

    def covar_dist(self, *_: Tensor, squared: Tensor, square_dist: bool = False, **__: Any) -> Tensor:
        return squared if square_dist else squared.sqrt()


class _Matern(_UnitLength, gpytorch.kernels.MaternKernel):
    pass


class _RationalQuadratic(_UnitLength, gpytorch.kernels.RQKernel):
    alpha = 2.0  # with a tensor as the exponent, the power takes far longer


_ORIGIN = torch.zeros(1, 1, dtype=F64)  # stands in for the points, of which a `_UnitLength` needs only the distances


@cache
def _unit_kernel(smoothness: float) -> Any:
    return _RationalQuadratic() if smoothness == torch.inf else _Matern(smoothness)


class Stationary:
    """A Matérn kernel of this smoothness, or with infinite smoothness the rational quadratic with α = 2. θ = log ℓ.

    The squared exponential is left out: its ε is too small between samples, which calibration then has to undo.
    """

    def __init__(self, smoothness: float, degree: int, n_z: int) -> None:
        self.dimension, self._degree = n_z, degree
        self._kernel = _unit_kernel(smoothness)
        self._samples: Tensor | None = None

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        if u is not self._samples:
            self._prepare(u)
        squared = (np.exp(-2 * theta.numpy()) @ self._offsets).reshape(-1, len(u), len(u))
        gram = self._kernel.forward(_ORIGIN, _ORIGIN, diag=True, squared=torch.from_numpy(squared))
        return gram + self._trend if self._degree else gram

    def _prepare(self, u: Tensor) -> None:
        """What a search's Gram matrices share: the squared offsets along each input (n_z, n²), and the trend."""
        self._samples = u
        columns = u.numpy().T
        self._offsets = ((columns[:, None] - columns[..., None]) ** 2).reshape(self.dimension, -1)
        if self._degree:
            self._trend = trend(u @ u.T, self.dimension, torch.tensor(self._degree))


class Custom:
    """A user's kernel, on inputs scaled to [−½, ½]. θ moves its trainable raw parameters from their given values."""

    def __init__(self, kernel: Any, u: Tensor) -> None:
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise InputError(f"kernel must be an instance of a GPyTorch kernel; got {kernel!r:.100}.")
        self._kernel = copy.deepcopy(kernel).double()
        free = _trainable(self._kernel)
        self._start = parameters_to_vector(free).detach() if free else torch.zeros(0, dtype=F64)
        self.dimension = max(1, len(self._start))
        try:
            self.gram(torch.zeros(1, self.dimension, dtype=F64), u).reshape(len(u), len(u))
        except Exception as error:
            raise InputError(f"{type(kernel).__name__} does not work on {u.shape[1]} inputs: {error}") from error

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        grams = torch.stack([self._set(self._kernel, row)(u, u).to_dense() for row in theta])
        return grams / _size(grams)[:, None, None]

    def fitted(self, theta: Tensor, u: Tensor) -> CustomCorrelation:
        kernels = [self._set(copy.deepcopy(self._kernel), row).requires_grad_(False) for row in theta]
        return CustomCorrelation(kernels, torch.stack([_size(kernel(u, u).to_dense()) for kernel in kernels]))

    def _set(self, kernel: Any, theta: Tensor) -> Any:
        if len(self._start):
            vector_to_parameters(self._start + theta, _trainable(kernel))
        return kernel


def _trainable(kernel: Any) -> list[Tensor]:
    return [parameter for parameter in kernel.parameters() if parameter.requires_grad]


def _size(gram: Tensor) -> Tensor:
    """The amplitude is fitted apart from the kernel, so a Gram matrix is scaled to a mean diagonal of one."""
    return gram.diagonal(dim1=-2, dim2=-1).mean(-1).clamp(min=1e-300)


@dataclass(frozen=True)
class CustomCorrelation:
    kernels: list[Any]
    sizes: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        rows = a.reshape(-1, a.shape[-1])
        values = torch.stack([kernel(rows, b).to_dense() for kernel in self.kernels], -1) / self.sizes
        return values.reshape(*a.shape[:-1], len(b), -1)

    def diagonal(self, a: Tensor) -> Tensor:
        return torch.stack([kernel(a, a, diag=True) for kernel in self.kernels], -1) / self.sizes
