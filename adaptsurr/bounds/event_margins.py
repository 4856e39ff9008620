"""How near a run is to having other events: one more, one fewer, or two in the other order.

First order is blind to these. Each is a distance that an error of g can use up, and the replay tries those in reach.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.extremes import local_minima, zoom
from adaptsurr.sensitivity.functionals import Functionals, event_times, move_with_events
from adaptsurr.sensitivity.solution import Solution

_MOST = 16  # of each kind


class Margins(NamedTuple):
    distance: Tensor  # infinite where a member has fewer: (n_s, r)
    effects: Tensor  # of δ = ε on it: (n_s, N, 3, G, r)
    solver_error: Tensor  # (n_s, r)

    @property
    def reach(self) -> Tensor:
        return self.effects.abs().sum((1, 2, 3))


def margins(solution: Solution) -> Margins:
    parts = [_near_misses(solution, k) for k in range(len(solution.system.form.events))]
    if solution.linearisation.crossings:
        times, places = event_times(solution.linearisation)
        parts += map(
            _smallest, (_grazes(solution, times, places), _swaps(times, places), _deadlines(solution, times, places))
        )
    found = Functionals.joined(parts)
    found = found.columns(found.value.isfinite().any(0).nonzero()[:, 0].tolist() or [0])
    adjoint = found.adjoint(solution.linearisation)
    return Margins(found.value, solution.epsilon[..., None] * adjoint.weights_dt, adjoint.defects.abs().sum(1))


def _near_misses(solution: Solution, k: int) -> Functionals:
    """Where event k comes close to zero and turns back, or a reset or the end comes first."""
    system, linearisation, trajectory = solution.system, solution.linearisation, solution.trajectory
    t = solution.mesh.node_times
    values = system.events(t, trajectory.states(t))[..., k]
    nodes, real = local_minima(values.abs(), 4 * _MOST + 2 * len(linearisation.crossings))
    left, middle, right = (values.gather(1, (nodes + shift).clamp(0, t.shape[1] - 1)) for shift in (-1, 0, 1))
    t_near = t.gather(1, nodes)
    at_jump = torch.zeros_like(real)
    for firing in trajectory.firings:
        there = (t_near[firing.member] - firing.time).abs() <= 3 * firing.nudge
        real[firing.member] &= ~(there & (k in firing.events))
        at_jump[firing.member] |= there
    real &= (nodes > 0) & (at_jump | ((left * middle > 0) & (right * middle > 0)))
    order = middle.abs().masked_fill(~real, torch.inf).argsort(1)[:, :_MOST]
    nodes, real, side, t_near = (part.gather(1, order) for part in (nodes, real, middle.sign(), t_near))

    _, closest, _ = zoom(lambda s: side[..., None] * system.events(s, trajectory.states(s))[..., k], t, nodes, 4)
    x = trajectory.states(t_near)
    e_t, e_x = (part[:, :, k] for part in system.event_gradients(t_near, x))
    found = Functionals.zeros(linearisation, nodes.shape[1])
    found.nodes[..., 0], found.by_state[:, :, 0, : system.n_x] = nodes, e_x
    move_with_events(linearisation, found, e_t + (e_x * system.rates(t_near, x)[..., : system.n_x]).sum(-1))
    distance = torch.where(closest > 0, closest, middle.abs().gather(1, order))
    return _with(found, side, distance, real)


def _grazes(solution: Solution, times: Functionals, places: Tensor) -> Functionals:
    """A crossing of a parabola is lost once first order has moved it half way to the vertex."""
    crossings, trajectory = solution.linearisation.crossings, solution.trajectory
    firings = [[crossings[i].firing for i in row] for row in places.tolist()]
    h = times.value.new_tensor([[firing.step for firing in row] for row in firings]) / 64
    event = torch.tensor([[firing.events[0] for firing in row] for row in firings])
    t = (times.value[..., None] - h[..., None] * torch.arange(3)).clamp(min=trajectory.knots[0])
    values = solution.system.events(t, trajectory.states(t)).gather(3, event[..., None, None].expand(-1, -1, 3, 1))
    now, before, earlier = values[..., 0].unbind(-1)
    to_vertex = -h * (1.5 * now - 2 * before + 0.5 * earlier) / (now - 2 * before + earlier)
    return _with(times, -to_vertex.sign().nan_to_num(0), to_vertex.abs() / 2, (places >= 0) & to_vertex.isfinite())


def _swaps(times: Functionals, places: Tensor) -> Functionals:
    """The time from each firing to the next."""
    first, second = times, Functionals(*(field.roll(-1, 1) for field in times))
    gaps = first._replace(
        nodes=torch.stack([first.nodes[..., 0], second.nodes[..., 0]], 2),
        by_state=torch.stack([-first.by_state[:, :, 0], second.by_state[:, :, 0]], 2),
    )
    distance = second.value - first.value
    return _with(gaps, torch.ones_like(distance), distance, (places >= 0) & (places.roll(-1, 1) > places))


def _deadlines(solution: Solution, times: Functionals, places: Tensor) -> Functionals:
    """The time from each firing to the nearest breakpoint, time of an answer, or tf."""
    form = solution.system.form
    asked = [column.when for column in form.columns if not isinstance(column.when, str)]
    gaps = times.value[..., None] - times.value.new_tensor([form.t_span[1], *form.breakpoints, *asked])
    gap = gaps.gather(2, gaps.abs().argmin(2, keepdim=True))[..., 0]
    return _with(times, 1 - 2 * (gap <= 0).double(), gap.abs(), places >= 0)


def _with(found: Functionals, side: Tensor, distance: Tensor, real: Tensor) -> Functionals:
    found = found.scaled(side * real)
    return found._replace(value=distance.masked_fill(~real, torch.inf), by_state=found.by_state.nan_to_num(0, 0, 0))


def _smallest(found: Functionals) -> Functionals:
    members, order = torch.arange(len(found.value))[:, None], found.value.argsort(1)[:, :_MOST]
    return Functionals(*(field[members, order] for field in found))
