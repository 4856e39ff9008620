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
    """∫ |w|ᵀε dt for each member and QoI: (n_s, n_q). A peak's also covers what its rivals may rise above it."""
    bounds, rivals = integrals(solution, solution.adjoint.masses, p), solution.rivals
    leads = integrals(solution, rivals.masses, p) - rivals.behind
    return bounds.scatter_reduce(1, rivals.answer.expand_as(leads), leads, "amax")


def integrals(solution: Solution, masses: Tensor, p: float) -> Tensor:
    """∫ |w|ᵀε dt: (n_s, N, 3, n_g, r) -> (n_s, r)."""
    if not masses.shape[-1]:
        return masses.new_zeros(len(masses), 0)
    return qoi_density(masses.mT, solution.epsilon[..., None, :], p).sum((1, 2))


def binding_masses(solution: Solution, p: float) -> Tensor:
    """Each QoI's w dt, or its rival's if that sets the bound."""
    masses, rivals = solution.adjoint.masses, solution.rivals
    if not len(rivals.answer):
        return masses
    masses, bounds, leads = masses.clone(), integrals(solution, masses, p), integrals(solution, rivals.masses, p)
    for answer in rivals.answer.unique().tolist():
        lead, rival = (leads - rivals.behind).masked_fill(rivals.answer != answer, -torch.inf).max(1)
        ahead = (lead > 1.01 * bounds[:, answer]).nonzero()[:, 0]
        masses[ahead, ..., answer] = rivals.masses[ahead, ..., rival[ahead]]
    return masses


def worst_direction(gradient: Tensor, p: float, dim: int = -1) -> Tensor:
    """The s with ‖s‖_p = 1 along `dim` that makes gradientᵀs largest: sign(gradient) for the box."""
    sign = (gradient < 0).double().mul_(-2).add_(1)
    if p == math.inf:
        return sign
    if p == 2:
        direction = torch.where(gradient.norm(dim=dim, keepdim=True) > 0, gradient, sign)
        return direction / direction.norm(dim=dim, keepdim=True)
    return sign * torch.zeros_like(sign).scatter_(dim, gradient.abs().argmax(dim, keepdim=True), 1.0)
