"""The trajectory bound: the largest ‖δx‖_Q over δ = s ε, with s constant on each interval of the mesh."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.bounds.qoi_bound import integrals
from adaptsurr.bounds.quadratic_maximum import bracket
from adaptsurr.bounds.state_norm import weigh
from adaptsurr.sensitivity.functionals import event_times
from adaptsurr.sensitivity.solution import Solution


class WorstTrajectory(NamedTuple):
    attained: Tensor  # (n_s,)
    upper: Tensor  # (n_s,)
    s: Tensor  # (n_s, N, n_g)
    dx: Tensor  # (n_s, N + 1, n_x)
    weights_dt: Tensor  # w dt, the derivative of ‖δx‖_Q with respect to δ: (n_s, N, 3, n_g)
    sensitivity: Tensor  # |w| dt of `upper`, which also has the moving resets


def worst_trajectory(solution: Solution, matrices: Tensor, p: float, precision: float = 1e-6) -> WorstTrajectory:
    """‖δx‖²_Q = sᵀG s. G is never formed: a product with it is one tangent sweep and one adjoint sweep."""
    linearisation, system = solution.linearisation, solution.system
    epsilon = solution.epsilon[..., None]
    node_weights = solution.mesh.node_weights[..., None, None]

    def sweeps(s: Tensor) -> tuple[Tensor, Tensor]:
        dx = linearisation.tangent(epsilon * s[:, :, None])[:, :, : system.n_x]
        load = torch.nn.functional.pad(node_weights * weigh(matrices, dx), (0, 0, 0, system.n_q))
        return dx, linearisation.adjoint(load).weights_dt

    def product(s: Tensor) -> Tensor:
        return (epsilon * sweeps(s)[1]).sum(2)

    s, attained, upper = bracket(product, (system.n_s, linearisation.intervals, system.n_g), p, precision)
    dx, weights_dt = sweeps(s[..., None])
    norm = attained.sqrt()
    weights_dt = weights_dt[..., 0] / norm.clamp(min=1e-300)[:, None, None, None]
    apart, by_delay = _between_resets(solution, matrices, p)
    upper = (upper + apart).sqrt()
    by_delay = by_delay / (2 * upper.clamp(min=1e-300)[:, None, None, None])
    return WorstTrajectory(norm, upper, s, dx[..., 0], weights_dt, weights_dt.abs() + by_delay)


def _between_resets(solution: Solution, matrices: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """A reset that moves leaves the two runs a whole jump apart for that time: its part of ‖δx‖²_Q, and its |w| dt."""
    linearisation = solution.linearisation
    apart, by_delay = torch.zeros_like(solution.end), torch.zeros_like(solution.epsilon)
    if not any(event.reset for event in solution.system.form.events) or not linearisation.crossings:
        return apart, by_delay
    times, places = event_times(linearisation)
    squares = []
    for crossing in linearisation.crossings:
        jump, q = (
            crossing.firing.states[-1] - crossing.firing.states[0],
            matrices[min(crossing.node, len(matrices) - 1)],
        )
        squares.append(jump @ weigh(q[None], jump[None, None, :, None]).flatten())
    times = times.scaled(torch.stack(squares)[places] * (places >= 0))
    for start in range(0, places.shape[1], 32):
        adjoint = times.columns(slice(start, start + 32)).adjoint(linearisation)
        apart += (integrals(solution, adjoint.weights_dt, p) + adjoint.defects.sum(1).abs()).sum(1)
        by_delay += adjoint.weights_dt.abs().sum(-1)
    return apart, by_delay
