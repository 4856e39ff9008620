"""The errors worth replaying, each as s = δ/ε at the Radau points: (n_s, N, 3, n_g).

First order cannot see a threshold that the trajectory stays short of: a clamp, a penalty or an event. So beside each
QoI's own worst case, there are errors that push towards such thresholds.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.analysis.qoi_bound import worst_direction
from adaptsurr.integration.events import closest_approaches
from adaptsurr.integration.solution import Solution


def probes(solution: Solution, p: float) -> Iterator[Tensor]:
    epsilon = solution.epsilon[..., None]
    effects = solution.adjoint.masses * epsilon
    if (unseen := effects == 0).any():
        effects = torch.where(unseen, _secants(solution), effects)
    patterns = list(worst_direction(effects, p, dim=3).unbind(-1))
    stirring = _moving_the_states(solution, p)
    if not any(torch.equal(stirring, sign * s) for s in patterns for sign in (1, -1)):
        patterns.append(stirring)
    for s in patterns:
        yield from (s, -s)
    if solution.system.form.event is not None:
        yield from _towards_the_event(solution, p)


def _secants(solution: Solution) -> Tensor:
    """Like w ε dt, but from the whole step between ĝ − ε and ĝ + ε: (n_s, N, 3, n_g, n_q)."""
    system, t = solution.system, solution.mesh.times
    x, adjoint = solution.trajectory.states(t), solution.adjoint.states[:, 1:]
    # One output moves at all its sites at once.
    counts = [g.shape[1] for g in system.joint.start]
    output = torch.cat(
        [sum(counts[:k]) + torch.arange(g.numel()) % counts[k] for k, g in enumerate(system.joint.start)]
    )
    steps = (solution.epsilon * (output == i) for i in range(sum(counts)))
    rises = (system.rates(t, x, solution.g + step) - system.rates(t, x, solution.g - step) for step in steps)
    effects = torch.stack([rise.nan_to_num(0, 0, 0) @ adjoint for rise in rises], 3)[:, :, :, output]
    return effects * solution.mesh.weights[..., None, None] / 2


def _moving_the_states(solution: Solution, p: float) -> Tensor:
    """Nearly the error that moves the states most, beside their own ranges. It finds resonances, for one."""
    system, linearisation, epsilon = solution.system, solution.linearisation, solution.epsilon[..., None]
    spans = solution.x.amax(1) - solution.x.amin(1) + 1e-3 * solution.x.abs().amax(1)
    scale = torch.nn.functional.pad((1 / spans).nan_to_num(posinf=1.0), (0, system.n_q))
    weights = (solution.mesh.node_weights[..., None] * scale[:, None] ** 2)[..., None]
    # The starts have few changes of sign, since each one costs the replay's solver steps.
    starts = torch.randn(8, system.n_g, 4, dtype=F64, generator=torch.Generator().manual_seed(0))
    gradient = starts[8 * torch.arange(linearisation.intervals) // linearisation.intervals][None, :, None]
    for _ in range(3):
        dx = linearisation.tangent(epsilon * worst_direction(gradient, p, dim=3))
        gradient = epsilon * linearisation.adjoint(weights * dx).masses
    best = (weights * dx**2).sum((1, 2)).argmax(-1)
    return worst_direction(gradient[torch.arange(system.n_s), ..., best], p)


def _towards_the_event(solution: Solution, p: float) -> Iterator[Tensor]:
    """If the event is nearly within reach at one of its close approaches, the error that gets closest."""
    system, t, members = solution.system, solution.mesh.node_times, torch.arange(solution.system.n_s)
    values = system.event(t, solution.x)
    ended = solution.trajectory.fired[:, None] & (t >= t[:, -1:])
    nodes = closest_approaches(values.abs() * ~ended, 16)
    at = members[:, None], nodes
    load = torch.zeros(*t.shape, solution.linearisation.n, nodes.shape[1], dtype=F64)
    load[members[:, None], nodes, : system.n_x, torch.arange(nodes.shape[1])] = (
        system.event_gradient(t[at], solution.x[at]) / -values[at][..., None]
    ).nan_to_num(0, 0, 0)
    effects = solution.epsilon[..., None] * solution.linearisation.adjoint(load).masses
    share, nearest = effects.abs().sum((1, 2, 3)).max(-1)
    if (share > 0.3).any():
        yield worst_direction(effects[members, ..., nearest], p)
