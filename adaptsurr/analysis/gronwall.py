"""The classical bound ‖δx(t)‖_Q ≤ L ∫₀ᵗ ‖ε(s)‖ exp(∫ₛᵗ μ) ds, where μ is the logarithmic norm of A."""

import math

import torch
from torch import Tensor

from adaptsurr.errors import InputError

CEILING = 1e300


def cholesky_factor(matrices: Tensor) -> Tensor:
    """C with Q = C Cᵀ, from the checked matrices of `weight_matrices`."""
    factor, failed = torch.linalg.cholesky_ex(matrices[0])
    if len(matrices) > 1 or failed:
        raise InputError("The Gronwall bound needs a constant, positive definite Q.")
    return factor


def log_norm(a: Tensor, factor: Tensor) -> Tensor:
    """The largest eigenvalue of the symmetric part of Cᵀ A C⁻ᵀ. Shapes: (..., n_x, n_x), (n_x, n_x) -> (...)."""
    similar = factor.T @ a @ torch.linalg.inv(factor.T)
    return torch.linalg.eigvalsh((similar + similar.mT) / 2)[..., -1]


def lipschitz(b: Tensor, factor: Tensor) -> Tensor:
    """The most that f moves, in the Q-norm, for a change of g of Euclidean length one: (..., n_x, n_g) -> (...)."""
    return torch.linalg.matrix_norm(factor.T @ b, 2)


def gronwall(lengths: Tensor, mu: Tensor, source: Tensor) -> Tensor:
    """Solve E' = μE + source from 0, in logarithms, up to CEILING.

    Shapes: lengths and source, its mean on each interval, (n_s, N); mu, at the nodes, and the result (n_s, N + 1).
    """
    growth = lengths * (mu[:, :-1] + mu[:, 1:]) / 2
    exponent = growth.cumsum(1)
    # The logarithm of (exp(growth) − 1) / growth, which is what an interval makes of a constant source.
    size = growth.abs().clamp(min=1e-300)
    gain = growth.clamp(min=0) + torch.log(-torch.expm1(-size) / size)
    logarithm = exponent + torch.logcumsumexp(torch.log(lengths * source) + gain - exponent, 1)
    return torch.nn.functional.pad(logarithm.clamp(max=math.log(CEILING)).exp(), (1, 0))
