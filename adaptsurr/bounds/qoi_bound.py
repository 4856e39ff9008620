"""The QoI bound: the largest first-order change ∫ wᵀδ dt of an answer, over all admissible errors δ.

For the box |δ| ≤ ε this is a linear program with the closed form ∫ |w|ᵀε dt, attained at δ = sign(w) ε (Cangelosi and
Heinkenschloss, arXiv:2411.09655). For a ball ‖δ/ε‖_p ≤ 1, Hölder's inequality gives the dual norm of w ε instead.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from adaptsurr.sensitivity.solution import Solution

DUAL = {math.inf: 1.0, 2.0: 2.0, 1.0: math.inf}
"""The supported norms p, each with its dual."""

_CLEARLY_HIGHER = 1.01  # times a peak's own bound. A competitor at the peak's own time ties with it, but for rounding


def qoi_bounds(solution: Solution, p: float) -> Tensor:
    """Return the bound on each answer (n_s, n_q)."""
    return bounds_with_competitors(solution, partial(functional_bounds, solution, p=p))


def qoi_density(weights: Tensor, epsilon: Tensor, p: float) -> Tensor:
    """Return the rate (...) at which the bound grows, which is |w|ᵀε for the box. w and ε have the shape (..., n_g)."""
    return torch.linalg.vector_norm(weights * epsilon, DUAL[p], dim=-1)


def functional_bounds(solution: Solution, weights_dt: Tensor, p: float) -> Tensor:
    """Return the integral of the density (n_s, r), for r functionals with these w dt (n_s, N, 3, n_g, r)."""
    if weights_dt.shape[-1] == 0:
        return weights_dt.new_zeros(len(weights_dt), 0)
    return qoi_density(weights_dt.mT, solution.epsilon[..., None, :], p).sum((1, 2))


def bounds_with_competitors(solution: Solution, bound_of: Callable[[Tensor], Tensor]) -> Tensor:
    """Return `bound_of` each answer's w dt. A peak's also covers how far a competing maximum can rise above it."""
    bounds = bound_of(solution.adjoint.weights_dt)
    competitors = solution.competitors
    if not len(competitors.answer):
        return bounds
    overshoots = bound_of(competitors.weights_dt) - competitors.deficit
    return bounds.scatter_reduce(1, competitors.answer.expand_as(overshoots), overshoots, "amax")


def binding_weights(solution: Solution, p: float) -> Tensor:
    """Return the w dt that sets each answer's bound (n_s, N, 3, n_g, n_q): its own, or a competing maximum's."""
    own_weights = solution.adjoint.weights_dt
    competitors = solution.competitors
    if not len(competitors.answer):
        return own_weights
    own_bounds = functional_bounds(solution, own_weights, p)
    overshoots = functional_bounds(solution, competitors.weights_dt, p) - competitors.deficit
    weights_dt = own_weights.clone()
    for answer in competitors.answer.unique().tolist():
        overshoot, strongest = overshoots.masked_fill(competitors.answer != answer, -torch.inf).max(1)
        members = (overshoot > _CLEARLY_HIGHER * own_bounds[:, answer]).nonzero()[:, 0]
        weights_dt[members, ..., answer] = competitors.weights_dt[members, ..., strongest[members]]
    return weights_dt


def worst_direction(gradient: Tensor, p: float, dim: int = -1) -> Tensor:
    """Return the s with ‖s‖_p = 1 along `dim` that makes gradientᵀs largest. For the box, that is sign(gradient)."""
    sign = torch.ones_like(gradient).masked_fill_(gradient < 0, -1)  # never zero, so that s has full length
    if p == math.inf:
        return sign
    if p == 2:
        direction = torch.where(gradient.norm(dim=dim, keepdim=True) > 0, gradient, sign)
        return direction / direction.norm(dim=dim, keepdim=True)
    largest = gradient.abs().argmax(dim, keepdim=True)
    return sign * torch.zeros_like(sign).scatter_(dim, largest, 1.0)
