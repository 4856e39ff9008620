"""The trajectory bound: the largest ‖δx‖_Q over δ = s ε, with s constant on each interval of the mesh."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.analysis.bracket import bracket
from adaptsurr.analysis.metric import weigh
from adaptsurr.integration.solution import Solution


class WorstTrajectory(NamedTuple):
    attained: Tensor  # (n_s,)
    upper: Tensor  # (n_s,)
    s: Tensor  # (n_s, N, n_g)
    dx: Tensor  # (n_s, N + 1, n_x)
    masses: Tensor  # w dt, the derivative of ‖δx‖_Q with respect to δ: (n_s, N, 3, n_g)


def worst_trajectory(solution: Solution, matrices: Tensor, p: float, precision: float = 1e-6) -> WorstTrajectory:
    """‖δx‖²_Q = sᵀG s. G is never formed: a product with it is one tangent sweep and one adjoint sweep."""
    linearisation, system = solution.linearisation, solution.system
    epsilon = solution.epsilon[..., None]
    node_weights = solution.mesh.node_weights[..., None, None]

    def sweeps(s: Tensor) -> tuple[Tensor, Tensor]:
        dx = linearisation.tangent(epsilon * s[:, :, None])[:, :, : system.n_x]
        load = torch.nn.functional.pad(node_weights * weigh(matrices, dx), (0, 0, 0, system.n_q))
        return dx, linearisation.adjoint(load).masses

    def product(s: Tensor) -> Tensor:
        return (epsilon * sweeps(s)[1]).sum(2)

    s, attained, upper = bracket(product, (system.n_s, linearisation.intervals, system.n_g), p, precision)
    dx, masses = sweeps(s[..., None])
    norm = attained.sqrt()
    masses = masses[..., 0] / norm.clamp(min=1e-300)[:, None, None, None]
    return WorstTrajectory(norm, upper.sqrt(), s, dx[..., 0], masses)
