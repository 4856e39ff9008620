"""The QoI bound: the largest ∫ wᵀδ dt over all admissible δ, a linear program with a closed form.

A perturbation is admissible if ‖δ/ε‖_p ≤ 1 at each time. With p = ∞ that is the box |δ| ≤ ε.
"""

import math

import torch
from torch import Tensor

from adaptsurr.integration.solution import Solution

DUAL = {math.inf: 1.0, 2.0: 2.0, 1.0: math.inf}
"""The norms p that we take, each with its dual."""


def qoi_density(weights: Tensor, epsilon: Tensor, p: float) -> Tensor:
    """The rate at which the bound grows: |w|ᵀε for the box. Shapes: (..., n_g) twice -> (...)."""
    return torch.linalg.vector_norm(weights * epsilon, DUAL[p], dim=-1)


def qoi_bounds(solution: Solution, p: float) -> Tensor:
    """∫ |w|ᵀε dt for each member and QoI: (n_s, n_q)."""
    return qoi_density(solution.adjoint.masses.mT, solution.epsilon[..., None, :], p).sum((1, 2))


def worst_direction(gradient: Tensor, p: float, dim: int = -1) -> Tensor:
    """The s with ‖s‖_p = 1 along `dim` that makes gradientᵀs largest: sign(gradient) for the box."""
    sign = 1 - 2 * (gradient < 0).double()
    if p == math.inf:
        return sign
    if p == 2:
        direction = torch.where(gradient.norm(dim=dim, keepdim=True) > 0, gradient, sign)
        return direction / direction.norm(dim=dim, keepdim=True)
    return sign * torch.zeros_like(sign).scatter_(dim, gradient.abs().argmax(dim, keepdim=True), 1.0)
