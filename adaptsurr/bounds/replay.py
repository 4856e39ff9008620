"""The nonlinear ODE solved again with ĝ + δ(t), which shows when first order is not enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.bounds.replay_errors import probes
from adaptsurr.bounds.state_norm import q_norm
from adaptsurr.errors import SolveFailed
from adaptsurr.ode.forward import solve
from adaptsurr.ode.heap import make_room_beside
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import MAX_WORK
from adaptsurr.sensitivity.solution import Solution, integrate, solver_accuracy

_ROUGHER = 30.0  # The Newton step of `integrate` removes nearly all the error that this adds.
_ROUGHEST = 1e-3


class OdeReplay(NamedTuple):
    change: Tensor  # (n_s, n_q), or (n_s, 1) for the trajectory; infinite if a solve failed
    solutions: list[Solution]  # for each QoI, the one that moved it most
    failure: SolveFailed | None = None


def replay_qoi(
    solution: Solution, p: float, work: float = MAX_WORK, expected: Tensor | None = None, share: Tensor | float = 1.0
) -> OdeReplay:
    """The largest change of each QoI under this share of the errors of `probes`. Each solve may take `work`.

    ε has a corner at every sample, which costs an accurate solve many steps. So a rough one is tried first, and is
    enough if it shows no more than the `expected` change.
    """
    change, worst = torch.zeros_like(solution.qoi), dict[int, Solution]()
    for s, delicate in probes(solution, p):
        system = _perturbed(solution, s * share)
        del s  # the solve needs its room
        try:
            other = _solved(system, solution, work, None if delicate else expected)
        except SolveFailed as error:
            return OdeReplay(change + torch.inf, [], error)
        moved = (other.qoi - solution.qoi).abs().masked_fill(other.missed != solution.missed, torch.inf)
        worst |= dict.fromkeys((moved.amax(0) > change.amax(0)).nonzero().flatten().tolist(), other)
        change = torch.maximum(change, moved)
        del other  # the next solve needs its room
    make_room_beside(solution.trajectory)
    return OdeReplay(change, list(worst.values()))


def replay_trajectory(solution: Solution, s: Tensor, matrices: Tensor, work: float) -> OdeReplay:
    """The larger ‖change of x‖_Q under δ = ±s ε, while both runs last."""
    mesh, change = solution.mesh, torch.zeros_like(solution.end)
    for system in (_perturbed(solution, sign * s) for sign in (1, -1)):
        try:
            other = solve(system, solver_accuracy(system, solution.tolerance, solution, work))
        except SolveFailed as error:
            return OdeReplay(change[:, None] + torch.inf, [], error)
        t, weights, q = mesh.t, mesh.node_weights, matrices
        if resets := [firing.time for firing in other.firings if not firing.final]:
            # The two runs are a whole jump apart between their firings, however short that time is.
            edges = torch.cat([t, t.new_tensor(resets)]).clamp(max=t[-1]).unique()
            t, weights = (edges[1:] + edges[:-1]) / 2, solution.trajectory.times(edges).diff()
            q = matrices[torch.searchsorted(mesh.t, t)] if len(matrices) > 1 else matrices
        shared = torch.minimum(solution.trajectory.times(t), other.end[:, None])
        difference = other.states(shared) - solution.trajectory.states(shared)
        change = torch.maximum(change, q_norm(difference, q, weights))
    return OdeReplay(change[:, None], [])


def _solved(system: OdeSystem, like: Solution, work: float, expected: Tensor | None) -> Solution:
    rough = min(_ROUGHER * like.tolerance, _ROUGHEST)
    if expected is not None and rough > like.tolerance:
        try:
            other = integrate(system, rough, like=like, work=work)
            if ((other.qoi - like.qoi).abs() <= expected).all():
                return other
            del other  # the accurate solve needs its room
        except SolveFailed as error:
            if error.out_of_work:  # an accurate solve would need still more
                raise
    return integrate(system, like.tolerance, like=like, work=work)


def _perturbed(solution: Solution, s: Tensor) -> OdeSystem:
    """A band is followed wherever the new trajectory goes: g may be decades apart on the two at one time."""
    form, surrogates, times = solution.system.form, solution.system.surrogates, solution.mesh.times.flatten(1)
    if surrogates.banded:
        share = _interpolant(times, s.expand_as(solution.epsilon).flatten(1, 2))
        return OdeSystem(form, surrogates.models, lambda t, z: surrogates.towards_edge(z, share(t)))
    delta = _interpolant(times, (s * solution.epsilon).flatten(1, 2))
    return OdeSystem(form, surrogates.models, lambda t, z: (torch.ones_like(shift := delta(t)), shift))


def _interpolant(times: Tensor, values: Tensor) -> Callable[[Tensor], Tensor]:
    """Linear through values (n_s, n, n_g) at times (n_s, n), and constant beyond them."""
    members = torch.arange(len(times))[:, None]
    inner, widths = times[:, 1:-1].contiguous(), times.diff().clamp(min=1e-300)

    def offset(t: Tensor) -> Tensor:
        flat = t.reshape(len(times), -1).contiguous()
        k = torch.searchsorted(inner, flat)
        fraction = ((flat - times[members, k]) / widths[members, k]).clamp(0, 1)
        return values[members, k].lerp(values[members, k + 1], fraction[..., None]).reshape(*t.shape, -1)

    return offset
