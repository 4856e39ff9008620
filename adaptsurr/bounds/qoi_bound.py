"""The QoI bound: the largest ∫ wᵀδ dt over all admissible δ, a linear program with a closed form.

A perturbation is admissible if ‖δ/ε‖_p ≤ 1 at each time. With p = ∞ that is the box |δ| ≤ ε.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from adaptsurr.sensitivity.solution import Solution

DUAL = {math.inf: 1.0, 2.0: 2.0, 1.0: math.inf}
"""The norms p that we take, each with its dual."""


def qoi_density(weights: Tensor, epsilon: Tensor, p: float) -> Tensor:
    """The rate at which the bound grows: |w|ᵀε for the box. Shapes: (..., n_g) twice -> (...)."""
    return torch.linalg.vector_norm(weights * epsilon, DUAL[p], dim=-1)


def qoi_bounds(solution: Solution, p: float) -> Tensor:
    """∫ |w|ᵀε dt for each member and QoI: (n_s, n_q)."""
    return bounds_with_rivals(solution, partial(integrals, solution, p=p))


def bounds_with_rivals(solution: Solution, bound_of: Callable[[Tensor], Tensor]) -> Tensor:
    """Bound each QoI by `bound_of` its w dt. A peak's bound also covers what its rivals may rise above it."""
    bounds, rivals = bound_of(solution.adjoint.weights_dt), solution.rivals
    if not len(rivals.answer):
        return bounds
    leads = bound_of(rivals.weights_dt) - rivals.behind
    return bounds.scatter_reduce(1, rivals.answer.expand_as(leads), leads, "amax")


def integrals(solution: Solution, weights_dt: Tensor, p: float) -> Tensor:
    """∫ |w|ᵀε dt: (n_s, N, 3, n_g, r) -> (n_s, r)."""
    if not weights_dt.shape[-1]:
        return weights_dt.new_zeros(len(weights_dt), 0)
    return qoi_density(weights_dt.mT, solution.epsilon[..., None, :], p).sum((1, 2))


def binding_weights(solution: Solution, p: float) -> Tensor:
    """Each QoI's w dt, or its rival's if that sets the bound."""
    weights_dt, rivals = solution.adjoint.weights_dt, solution.rivals
    if not len(rivals.answer):
        return weights_dt
    weights_dt, bounds, leads = (
        weights_dt.clone(),
        integrals(solution, weights_dt, p),
        integrals(solution, rivals.weights_dt, p),
    )
    for answer in rivals.answer.unique().tolist():
        lead, rival = (leads - rivals.behind).masked_fill(rivals.answer != answer, -torch.inf).max(1)
        ahead = (lead > 1.01 * bounds[:, answer]).nonzero()[:, 0]
        weights_dt[ahead, ..., answer] = rivals.weights_dt[ahead, ..., rival[ahead]]
    return weights_dt


def worst_direction(gradient: Tensor, p: float, dim: int = -1) -> Tensor:
    """The s with ‖s‖_p = 1 along `dim` that makes gradientᵀs largest: sign(gradient) for the box."""
    sign = (gradient < 0).double().mul_(-2).add_(1)
    if p == math.inf:
        return sign
    if p == 2:
        direction = torch.where(gradient.norm(dim=dim, keepdim=True) > 0, gradient, sign)
        return direction / direction.norm(dim=dim, keepdim=True)
    return sign * torch.zeros_like(sign).scatter_(dim, gradient.abs().argmax(dim, keepdim=True), 1.0)
