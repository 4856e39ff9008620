"""The classical bound ‖δx(t)‖_Q ≤ L ∫₀ᵗ ‖ε(s)‖ exp(∫ₛᵗ μ) ds, where μ is the logarithmic norm of A."""

import math
import warnings

import torch
from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.solution import Solution

CEILING = 1e300


def gronwall_bound(solution: Solution, matrices: Tensor, true: OdeSystem | None, L: Tensor | None, p: float) -> Tensor:
    """Shape (n_s, N + 1). L defaults to the largest value along the trajectory."""
    resets = any(event.reset for event in solution.system.form.events)
    if resets or any(switch.by_state.any() or switch.by_output.any() for switch in solution.linearisation.switches):
        warnings.warn("The dynamics jump with the state, so Gronwall's bound does not hold.", stacklevel=3)
    mu, steepness = growth_constants(solution, matrices, true)
    radius = solution.epsilon.norm(dim=-1) if p == math.inf else solution.epsilon.amax(-1)
    mean = ((solution.mesh.weights * radius).sum(-1) / solution.mesh.lengths).nan_to_num(0)
    return gronwall(solution.mesh.lengths, mu, (steepness.amax(1, keepdim=True) if L is None else L) * mean)


def growth_constants(solution: Solution, matrices: Tensor, true: OdeSystem | None) -> tuple[Tensor, Tensor]:
    """μ and L at the nodes, with the model's g or that of the `true` system."""
    n_x, factor = solution.system.n_x, cholesky_factor(matrices)
    factor = factor if len(factor) == n_x else torch.eye(n_x, dtype=factor.dtype)
    blocks = [
        (log_norm(j.a[..., :n_x, :n_x], factor), lipschitz(j.b[..., :n_x, :], factor))
        for _, j in solution.matrices.node_jacobians(true)
    ]
    mu, steepness = (torch.cat(parts, 1) for parts in zip(*blocks, strict=True))
    return mu, steepness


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
