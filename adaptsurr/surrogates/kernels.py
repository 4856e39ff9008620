"""Families of GPyTorch kernels for the search of hyperparameters, and the correlation that a user's kernel gives."""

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

from adaptsurr.basics.tensors import F64, TINY
from adaptsurr.errors import InputError
from adaptsurr.surrogates.kernel_profiles import RATIONAL_QUADRATIC, RATIONAL_QUADRATIC_ALPHA, trend

_DUMMY_POINTS = torch.zeros(1, 1, dtype=F64)  # GPyTorch wants points, though a `_GivenDistances` does not use them


class _GivenDistances:
    """A mixin that fixes a GPyTorch kernel's length scale at one, and has it take distances already computed.

    On a few dozen samples, GPyTorch's constrained parameters and its own distances cost far more than the kernel.
    """

    lengthscale = torch.ones(1, 1, dtype=F64)

    def covar_dist(self, *_: Tensor, squared_distances: Tensor, square_dist: bool = False, **__: Any) -> Tensor:
        return squared_distances if square_dist else squared_distances.sqrt()


class _Matern(_GivenDistances, gpytorch.kernels.MaternKernel):
    pass


class _RationalQuadratic(_GivenDistances, gpytorch.kernels.RQKernel):
    alpha = RATIONAL_QUADRATIC_ALPHA  # with a tensor as the exponent, the power takes far longer


@cache
def _kernel_of_distances(smoothness: float) -> Any:
    return _RationalQuadratic() if smoothness == RATIONAL_QUADRATIC else _Matern(smoothness)


class StationaryFamily:
    """One of the kernels of `kernel_profiles`, with a trend of this degree. θ is log ℓ for each input."""

    def __init__(self, smoothness: float, degree: int, n_z: int) -> None:
        self.dimension = n_z
        self._degree = degree
        self._kernel = _kernel_of_distances(smoothness)
        self._samples: Tensor | None = None

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        """Return the Gram matrices (k, n, n) of the samples u (n, n_z), for k values of θ (k, n_z)."""
        if u is not self._samples:
            self._prepare_for(u)
        inverse_squared_lengths = np.exp(-2 * theta.numpy())
        squared = (inverse_squared_lengths @ self._squared_offsets).reshape(-1, len(u), len(u))
        # `diag=True` keeps GPyTorch off a shortcut that would compute the distances itself.
        gram = self._kernel.forward(
            _DUMMY_POINTS, _DUMMY_POINTS, diag=True, squared_distances=torch.from_numpy(squared)
        )
        return gram + self._trend if self._degree else gram

    def _prepare_for(self, u: Tensor) -> None:
        """Keep what a search's Gram matrices share: the squared offsets along each input (n_z, n²), and the trend."""
        self._samples = u
        columns = u.numpy().T
        self._squared_offsets = ((columns[:, None] - columns[..., None]) ** 2).reshape(self.dimension, -1)
        if self._degree:
            self._trend = trend(u @ u.T, self.dimension, torch.tensor(self._degree))


class CustomFamily:
    """A user's kernel, on inputs in [−½, ½]. θ is added to the given values of its trainable raw parameters.

    The amplitude is fitted apart from the kernel, so each Gram matrix is scaled to a mean diagonal of one.
    """

    def __init__(self, kernel: Any, u: Tensor) -> None:
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise InputError(f"kernel must be an instance of a GPyTorch kernel; got {kernel!r:.100}.")
        self._kernel = copy.deepcopy(kernel).double()
        trainable = _trainable_parameters(self._kernel)
        self._given_values = parameters_to_vector(trainable).detach() if trainable else torch.zeros(0, dtype=F64)
        self.dimension = max(1, len(self._given_values))  # the search needs a coordinate, even one without effect
        try:
            # A trial. The reshape fails unless the kernel gives just one matrix.
            self.gram(torch.zeros(1, self.dimension, dtype=F64), u).reshape(len(u), len(u))
        except Exception as error:
            raise InputError(f"{type(kernel).__name__} does not work on {u.shape[1]} inputs: {error}") from error

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        """Return the Gram matrices (k, n, n) of the samples u (n, n_z), for k values of θ (k, d)."""
        grams = torch.stack([self._set_parameters(self._kernel, row)(u, u).to_dense() for row in theta])
        return grams / _mean_diagonal(grams)[:, None, None]

    def correlation(self, theta: Tensor, u: Tensor) -> CustomCorrelation:
        """Return a frozen copy of the kernel for each output's θ (n_g, d), normalised on the samples u."""
        kernels = [self._set_parameters(copy.deepcopy(self._kernel), row).requires_grad_(False) for row in theta]
        sizes = torch.stack([_mean_diagonal(kernel(u, u).to_dense()) for kernel in kernels])
        return CustomCorrelation(kernels, sizes)

    def _set_parameters(self, kernel: Any, theta: Tensor) -> Any:
        """Change the kernel in place, and return it."""
        if len(self._given_values):
            vector_to_parameters(self._given_values + theta, _trainable_parameters(kernel))
        return kernel


@dataclass(frozen=True)
class CustomCorrelation:
    """The `Correlation` of a user's kernel.

    Attributes:
        kernels: A fitted GPyTorch kernel for each output.
        sizes: The mean diagonal of each one's Gram matrix, by which its values are divided (n_g,).
    """

    kernels: list[Any]
    sizes: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        rows = a.reshape(-1, a.shape[-1])
        values = torch.stack([kernel(rows, b).to_dense() for kernel in self.kernels], -1) / self.sizes
        return values.reshape(*a.shape[:-1], len(b), -1)

    def diagonal(self, a: Tensor) -> Tensor:
        return torch.stack([kernel(a, a, diag=True) for kernel in self.kernels], -1) / self.sizes


def _trainable_parameters(kernel: Any) -> list[Tensor]:
    return [parameter for parameter in kernel.parameters() if parameter.requires_grad]


def _mean_diagonal(gram: Tensor) -> Tensor:
    return gram.diagonal(dim1=-2, dim2=-1).mean(-1).clamp(min=TINY)  # it is a divisor, and a kernel may be zero
