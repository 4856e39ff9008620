"""The nonlinear ODE solved again with ĝ ± δ(t), which shows when first order is not enough."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from adaptsurr.analysis.metric import q_norm
from adaptsurr.analysis.qoi_bound import worst_direction
from adaptsurr.integration.solution import Solution, integrate, solver_accuracy
from adaptsurr.integration.system import Offset, System
from adaptsurr.integration.trajectory import SolveFailed, solve


def replay_qoi(solution: Solution, p: float, gain: float = 1.0) -> Tensor:
    """The larger change of each QoI under its own worst δ, times `gain`: (n_s, n_q). Infinite if a solve fails."""
    changes = torch.zeros_like(solution.qoi)
    for q, masses in enumerate(solution.adjoint.masses.unbind(-1)):
        delta = gain * solution.epsilon * worst_direction(masses * solution.epsilon, p)
        for system in _perturbed(solution, delta):
            try:
                other = integrate(system, solution.tolerance, like=solution)
                changes[:, q] = torch.maximum(changes[:, q], (other.qoi - solution.qoi)[:, q].abs())
            except SolveFailed:
                changes[:, q] = torch.inf
    return changes


def replay_trajectory(solution: Solution, s: Tensor, matrices: Tensor) -> Tensor:
    """The larger ‖change of x‖_Q under δ = ±s ε, while both runs last: (n_s,). Infinite if a solve fails."""
    mesh, changes = solution.mesh, torch.zeros_like(solution.end)
    t = solution.trajectory.times(mesh.t)
    for system in _perturbed(solution, solution.epsilon * s[:, :, None]):
        try:
            other = solve(system, solver_accuracy(system, solution.tolerance, solution))
        except SolveFailed:
            return changes + torch.inf
        shared = torch.minimum(t, other.end[:, None])
        difference = other.states(shared) - solution.trajectory.states(shared)
        changes = torch.maximum(changes, q_norm(difference, matrices, mesh.node_weights))
    return changes


def _perturbed(solution: Solution, delta: Tensor) -> Iterator[System]:
    for sign in (1, -1):
        offset = _interpolant(solution.mesh.times.flatten(1), sign * delta.flatten(1, 2))
        yield System(solution.system.problem, solution.system.model.model, offset)


def _interpolant(times: Tensor, values: Tensor) -> Offset:
    """Linear through values (n_s, n, n_g) at times (n_s, n), and constant beyond them."""
    members = torch.arange(len(times))[:, None]
    inner, widths = times[:, 1:-1].contiguous(), times.diff().clamp(min=1e-300)

    def offset(t: Tensor) -> Tensor:
        flat = t.reshape(len(times), -1).contiguous()
        k = torch.searchsorted(inner, flat)
        fraction = ((flat - times[members, k]) / widths[members, k]).clamp(0, 1)
        return values[members, k].lerp(values[members, k + 1], fraction[..., None]).reshape(*t.shape, -1)

    return offset
