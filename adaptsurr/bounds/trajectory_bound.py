"""The trajectory bound: the largest ‖δx‖_Q over the errors δ = s ε, with s constant on each interval of the mesh.

This is the linear-quadratic problem of Cangelosi and Heinkenschloss (arXiv:2411.09655). δx is linear in s, so
‖δx‖²_Q = sᵀG s, whose maximum `quadratic_maximum` brackets. G is never formed: a product with it is one tangent sweep
and one adjoint sweep.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from adaptsurr.basics.tensors import TINY
from adaptsurr.bounds.qoi_bound import functional_bounds
from adaptsurr.bounds.quadratic_maximum import DEFAULT_PRECISION, bracket
from adaptsurr.bounds.state_norm import times_q
from adaptsurr.sensitivity.functionals import firing_times
from adaptsurr.sensitivity.jumps.crossings import Crossing
from adaptsurr.sensitivity.solution import Solution

_FIRINGS_PER_SWEEP = 32  # each is a column of the adjoint, so this limits the memory


class WorstTrajectory(NamedTuple):
    """The bound, and the worst error that was found.

    Attributes:
        attained: ‖δx‖_Q under that error (n_s,).
        upper: What no such s exceeds, to first order (n_s,). It includes the effect of resets that move.
        s: That error, as δ/ε on each interval (n_s, N, n_g).
        dx: Its tangent (n_s, N + 1, n_x).
        weights_dt: w dt, the derivative of `attained` by δ (n_s, N, 3, n_g).
        sensitivity: |w| dt for `upper`, with the resets that move (n_s, N, 3, n_g).
    """

    attained: Tensor
    upper: Tensor
    s: Tensor
    dx: Tensor
    weights_dt: Tensor
    sensitivity: Tensor


def worst_trajectory(
    solution: Solution, matrices: Tensor, p: float, precision: float = DEFAULT_PRECISION
) -> WorstTrajectory:
    """Return the bound in the norm whose Q has these `matrices`, as `weights_on_mesh` gives them."""
    linearisation = solution.linearisation
    system = solution.system
    epsilon = solution.epsilon[..., None]
    node_weights = solution.mesh.node_weights[..., None, None]

    def tangent_and_gradient(s: Tensor) -> tuple[Tensor, Tensor]:
        """Return δx, and the derivative of ½ ‖δx‖²_Q by δ."""
        dx = linearisation.tangent(epsilon * s[:, :, None])[:, :, : system.n_x]
        load = pad(node_weights * times_q(matrices, dx), (0, 0, 0, system.n_q))
        return dx, linearisation.adjoint(load).weights_dt

    def product(s: Tensor) -> Tensor:
        _, gradient = tangent_and_gradient(s)
        return (epsilon * gradient).sum(2)

    squares = bracket(product, (system.n_s, linearisation.intervals, system.n_g), p, precision)
    attained = squares.attained.sqrt()
    dx, gradient = tangent_and_gradient(squares.s[..., None])
    weights_dt = gradient[..., 0] / attained.clamp(min=TINY)[:, None, None, None]

    square_of_resets, sensitivity_of_square = _effect_of_moving_resets(solution, matrices, p)
    upper = (squares.upper + square_of_resets).sqrt()
    # The chain rule for the square root.
    sensitivity_of_resets = sensitivity_of_square / (2 * upper.clamp(min=TINY)[:, None, None, None])
    return WorstTrajectory(
        attained=attained,
        upper=upper,
        s=squares.s,
        dx=dx[..., 0],
        weights_dt=weights_dt,
        sensitivity=weights_dt.abs() + sensitivity_of_resets,
    )


def _effect_of_moving_resets(solution: Solution, matrices: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """Return the most that moving resets add to ‖δx‖²_Q (n_s,), and the |w| dt of that (n_s, N, 3, n_g).

    A reset by J that moves by δτ leaves the two runs a whole jump apart for that time, which adds Jᵀ Q J |δτ|. The
    solver's error in its time counts too.
    """
    linearisation = solution.linearisation
    square = torch.zeros_like(solution.end)
    sensitivity = torch.zeros_like(solution.epsilon)
    has_resets = any(event.reset for event in solution.system.form.events)
    if not has_resets or not linearisation.crossings:
        return square, sensitivity

    times, indices = firing_times(linearisation)
    squared_jumps = torch.stack([_squared_jump(crossing, matrices) for crossing in linearisation.crossings])
    weighted_times = times.scaled(squared_jumps[indices].where(indices >= 0, 0))
    for start in range(0, weighted_times.n_columns, _FIRINGS_PER_SWEEP):
        adjoint = weighted_times.columns(slice(start, start + _FIRINGS_PER_SWEEP)).adjoint(linearisation)
        from_g = functional_bounds(solution, adjoint.weights_dt, p)
        from_solver = adjoint.residual_effects.sum(1).abs()
        square += (from_g + from_solver).sum(1)
        sensitivity += adjoint.weights_dt.abs().sum(-1)
    return square, sensitivity


def _squared_jump(crossing: Crossing, matrices: Tensor) -> Tensor:
    """Return Jᵀ Q J for the jump J of the state at a crossing."""
    jump = crossing.firing.states[-1] - crossing.firing.states[0]
    q = matrices[min(crossing.node, len(matrices) - 1)]  # a constant Q has one matrix
    return jump @ times_q(q[None], jump[None, None, :, None]).flatten()
