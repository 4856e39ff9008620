"""The errors worth replaying, each as s = δ/ε at the Radau points: (n_s, N, 3, n_g).

First order cannot see a threshold that the trajectory stays short of: a clamp, a penalty or an event. So beside each
QoI's own worst case, there are errors that push towards such thresholds.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.bounds.event_margins import margins
from adaptsurr.bounds.qoi_bound import binding_weights, worst_direction
from adaptsurr.ode.heap import make_room_beside
from adaptsurr.sensitivity.mesh.path_values import states_within_steps
from adaptsurr.sensitivity.solution import Solution

_MOST_NAMED = 8  # answers whose own worst cases are replayed. A long list of times has much the same ones
_POWER_STEPS = 3  # towards the error that moves the states most
_BLOCK = 200_000  # numbers that are worked on at once, which limits the memory for a large system
_SHORT = 12  # Radau points. A sign that lasts longer is no noise, however little it counts to first order
_NEGLIGIBLE = 1e-4  # share of an error's whole effect that may be given up, so that it changes sign less often


def probes(solution: Solution, p: float) -> Iterator[tuple[Tensor, bool]]:
    """Each error, and whether it needs an accurate solve."""
    patterns = _patterns(solution, p)
    while patterns:  # each is let go after its last use, since the replays need the room
        yield patterns[0].clone(), False
        yield -patterns.pop(0), False
    if solution.system.form.events:
        yield from ((s, True) for s in _towards_other_events(solution, p))


def _patterns(solution: Solution, p: float) -> list[Tensor]:
    """Each QoI's worst case and the error that moves the states most, without those that differ only in sign."""
    make_room_beside(solution.trajectory)
    moving = _moving_the_states(solution, p)  # first, since it needs the most room
    epsilon, weights_dt, columns = (
        solution.epsilon[..., None],
        solution.adjoint.weights_dt,
        solution.system.form.columns,
    )
    effects = weights_dt * epsilon
    if (unseen := effects == 0).any():
        effects = torch.where(unseen, _secants(solution), effects)
    if len(solution.rivals.answer):
        effects = torch.cat(
            [effects, (binding_weights(solution, p) * epsilon)[..., solution.rivals.answer.unique()]], -1
        )
    listed = [i for i, column in enumerate(columns) if column.listed]
    left_out = set(listed) - {listed[i] for i in evenly_spaced(len(listed), _MOST_NAMED)}
    patterns: list[Tensor] = []
    for i, s in enumerate([*(_pushing(each, p) for each in effects.unbind(-1)), moving]):
        if i not in left_out and not any(torch.equal(s, sign * other) for other in patterns for sign in (1, -1)):
            patterns.append(s)
    return patterns


def _pushing(effects: Tensor, p: float) -> Tensor:
    """The error whose signs are those of its `effects` (n_s, N, 3, n_g), except where these only chatter.

    There the signs may be rounding noise, as long before the end of a stable run, and each change of sign costs a
    solver many steps. So a short stretch that hardly counts keeps the sign of the stretch before it.
    """
    direction, effects_in_time = worst_direction(effects, p).flatten(1, 2), effects.flatten(1, 2)
    negative = direction < 0
    changes = negative.diff(dim=1, prepend=negative[:, :1])
    whole = torch.linalg.vector_norm(effects_in_time, 1, (1, 2), keepdim=True)
    least = _NEGLIGIBLE * whole / (1 + changes.count_nonzero((1, 2))[:, None, None])

    points = torch.arange(direction.shape[1])[:, None]
    width = max(_BLOCK // direction[..., 0].numel(), 1)
    for outputs in (slice(first, first + width) for first in range(0, direction.shape[2], width)):
        stretch, sizes = changes[..., outputs].cumsum(1), effects_in_time[..., outputs].abs()
        counts = torch.zeros_like(sizes).scatter_add_(1, stretch, sizes).gather(1, stretch) >= least
        counts |= (
            torch.zeros_like(stretch).scatter_add_(1, stretch, torch.ones_like(stretch)).gather(1, stretch) > _SHORT
        )
        counts[:, -1] = True  # the last sign holds for as long as a replay runs beyond the end
        first_that_counts = counts.int().argmax(1, keepdim=True)
        source = torch.where(counts, points, first_that_counts).cummax(1).values
        direction[..., outputs].abs_().mul_(torch.where(negative[..., outputs].gather(1, source), -1.0, 1.0))
    return direction.reshape(effects.shape)


def _secants(solution: Solution) -> Tensor:
    """Like w ε dt, but from the whole step between ĝ − ε and ĝ + ε: (n_s, N, 3, n_g, n_q)."""
    system, adjoint = solution.system, solution.adjoint.states[:, 1:]
    # One output moves at all its sites at once.
    counts = [g.shape[1] for g in system.surrogates.start]
    output = torch.cat(
        [sum(counts[:k]) + torch.arange(g.numel()) % counts[k] for k, g in enumerate(system.surrogates.start)]
    )
    effects = []
    for part in solution.linearisation.slices(_BLOCK // (3 * system.n_s * system.n_x)):
        t, g = solution.mesh.times[:, part], solution.g[:, part]
        x = states_within_steps(solution.trajectory, t)
        steps = (solution.epsilon[:, part] * (output == i) for i in range(sum(counts)))
        rises = (system.rates(t, x, g + step) - system.rates(t, x, g - step) for step in steps)
        effects.append(torch.stack([rise.nan_to_num(0, 0, 0) @ adjoint[:, part] for rise in rises], 3))
    return (torch.cat(effects, 1) * solution.mesh.weights[..., None, None] / 2)[:, :, :, output]


def _moving_the_states(solution: Solution, p: float) -> Tensor:
    """Nearly the error that moves the states most, beside their own ranges. It finds resonances, for one."""
    system, linearisation, epsilon = solution.system, solution.linearisation, solution.epsilon[..., None]
    spans = solution.x.amax(1) - solution.x.amin(1) + 1e-3 * solution.x.abs().amax(1)
    scale = torch.nn.functional.pad((1 / spans).nan_to_num(posinf=1.0), (0, system.n_q))
    weights = (solution.mesh.node_weights[..., None] * scale[:, None] ** 2)[..., None]
    # The starts have few changes of sign, since each one costs the replay's solver steps.
    starts = torch.randn(8, system.n_g, 4, dtype=F64, generator=torch.Generator().manual_seed(0))
    gradient = starts[8 * torch.arange(linearisation.intervals) // linearisation.intervals][None, :, None]
    for _ in range(_POWER_STEPS):
        # Each array has a column for every start, so one is freed before the next is made.
        gradient = worst_direction(gradient, p, dim=3)
        delta = gradient * epsilon
        del gradient
        dx = linearisation.tangent(delta)
        del delta
        moved = torch.stack([(weights[..., 0] * column**2).sum((1, 2)) for column in dx.unbind(-1)], -1)
        gradient = linearisation.adjoint(dx.mul_(weights)).weights_dt.mul_(epsilon)
        del dx
    linearisation.release()  # the replays that follow need the room
    return _pushing(gradient[torch.arange(system.n_s), ..., moved.argmax(-1)], p)


def _towards_other_events(solution: Solution, p: float) -> Iterator[Tensor]:
    """For the margins that are nearly within reach, the errors that use up most of them."""
    found, members = margins(solution), torch.arange(solution.system.n_s)
    shares, order = (found.reach / found.distance).nan_to_num(0).sort(descending=True)
    for share, nearest in zip(shares.T[:3], order.T, strict=False):
        if (share > 0.3).any():
            yield worst_direction(-found.effects[members, ..., nearest], p)
