"""Jumps of f or l that depend on the state, as in torch.where(x > 1, a, b).

Autograd sees only the smooth sides. But a perturbation also moves the switch, by δτ = τ_x δx + τ_g δ, which adds
(rate before − rate after) δτ to δx. The switching surface is not known, so all of this is found by bisection.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.integration.mesh import Mesh
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import Trajectory

_SMALLEST = 1e-5  # jump that counts, as a share of the rate's largest size
_NUDGE = 1e-7  # of a state or an output, as a share of its largest size
_EIGHTHS = torch.linspace(0, 1, 9, dtype=F64)


class Switch(NamedTuple):
    member: int
    interval: int
    jump: Tensor  # (f, l) before, less after: (n,)
    by_state: Tensor  # τ_x: (n_x,)
    by_output: Tensor  # τ_g: (n_g,)


def find_switches(system: System, trajectory: Trajectory, mesh: Mesh) -> Iterator[Switch]:
    t = mesh.times.flatten(1)
    x = trajectory.states(t)
    g = system.g(t, x)
    rates = system.rates(t, x, g)
    size = rates.abs().amax(1, keepdim=True).clamp(min=1e-300)
    suspect = _suspects(t, rates / size, torch.tensor(system.problem.breakpoints, dtype=F64))
    if not suspect.any():
        return

    def along(times: Tensor) -> Tensor:
        return system.rates(times, trajectory.states(times))

    pair = suspect.int().argsort(dim=1, descending=True, stable=True)[:, : int(suspect.sum(1).max())]
    ends = _narrow(lambda times: along(times) / size[:, None], t.gather(1, pair), t.gather(1, pair + 1))
    before, after = along(ends).unbind(2)
    found = suspect.gather(1, pair) & (((before - after) / size).abs().amax(-1) > _SMALLEST)
    sizes = torch.cat([x, g], -1).abs().amax(1)
    nudges = _NUDGE * torch.where(sizes > 0, sizes, 1.0)
    for k in found.any(0).nonzero().flatten().tolist():
        gradient = _time_gradient(system, trajectory, ends[:, k, 0], before[:, k], after[:, k], size[:, 0], nudges)
        for member in found[:, k].nonzero().flatten().tolist():
            by_state, by_output = gradient[member].split([system.n_x, system.n_g])
            yield Switch(member, (int(pair[member, k]) + 1) // 3, (before - after)[member, k], by_state, by_output)


def _suspects(t: Tensor, rates: Tensor, breakpoints: Tensor) -> Tensor:
    """Pairs of neighbouring points between which a rate changes far faster than on either side: (n_s, 3 N − 1)."""
    change, dt = rates.diff(dim=1).abs(), t.diff()[..., None]
    slope = torch.nn.functional.pad((change / dt).nan_to_num(0, 0), (0, 0, 1, 1))
    sudden = (change - 3 * dt * torch.maximum(slope[:, :-2], slope[:, 2:]) > _SMALLEST).any(-1)
    declared = torch.searchsorted(breakpoints, t.contiguous()).diff() > 0
    return sudden & ~declared & (t[:, 1:] < t[:, -1:])


def _narrow(function: Callable[[Tensor], Tensor], start: Tensor, end: Tensor) -> Tensor:
    """Close in on the largest change, which vanishes unless it is a jump: (n_s, m) twice -> (n_s, m, 2)."""
    for _ in range(12):
        times = start[..., None].lerp(end[..., None], _EIGHTHS)
        steepest = function(times).diff(dim=2).abs().amax(-1).argmax(-1, keepdim=True)
        start, end = times.gather(2, steepest)[..., 0], times.gather(2, steepest + 1)[..., 0]
    return torch.stack([start, end], -1)


def _time_gradient(
    system: System, trajectory: Trajectory, time: Tensor, before: Tensor, after: Tensor, size: Tensor, nudges: Tensor
) -> Tensor:
    """(τ_x, τ_g) of one switch for each member: nudge each entry, and see when the incoming line then crosses."""
    n_x, (t0, tf) = system.n_x, system.problem.t_span
    moves = torch.cat([torch.diag_embed(nudges), -torch.diag_embed(nudges)], 1)[:, :, None]
    origin = trajectory.states(time)[:, None, None] + moves[..., :n_x]
    middle, direction = (before + after)[:, None, None] / 2, ((after - before) / size**2)[:, None, None].nan_to_num(0)

    def crossed(delay: Tensor) -> Tensor:
        t = (time[:, None, None] + delay).clamp(t0, tf)
        x = origin + delay[..., None] * before[:, None, None, :n_x]
        return ((system.rates(t, x, system.g(t, x) + moves[..., n_x:]) - middle) * direction).sum(-1) > 0

    already = crossed(torch.zeros(*moves.shape[:3], dtype=F64))
    reach = torch.nn.functional.pad((tf - t0) * 4.0 ** torch.arange(-26, -1, dtype=F64), (1, 0))
    delays, reached = torch.where(already, -reach, reach), None
    for _ in range(7):
        other_side = crossed(delays) != already
        reached = other_side.any(-1) if reached is None else reached
        first = other_side.int().argmax(-1, keepdim=True).clamp(min=1)
        delays = delays.gather(2, first - 1).lerp(delays.gather(2, first), _EIGHTHS)
    assert reached is not None
    up, down = torch.where(reached, delays[..., 4], 0.0).chunk(2, 1)
    return (up - down) / (2 * nudges)
