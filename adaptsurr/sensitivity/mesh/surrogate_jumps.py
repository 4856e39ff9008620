"""Ever thinner panels towards each time at which the trajectory passes a jump of ĝ.

A surrogate that jumps is made of smooth pieces. Its ε is large in the gap between the samples of two pieces. That gap
may be of any width, so the quadrature's own test could miss it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.spacing import EIGHTHS
from adaptsurr.basics.tensors import F64
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory

_SEARCH_PASSES = 14  # each keeps an eighth, so a jump is located to 2e-13 of its panel
_RATIO = 0.25  # of each added edge's distance from the jump to that of the one before
_LEVELS = 14  # edges on each side of a jump. The nearest is 1.5e-8 of the widest panel away
_MANY_JUMPS = 40  # in one run. Beyond these, so many edges for each would make the mesh too large
_LEVELS_IF_MANY = 3


def resolve_surrogate_jumps(system: OdeSystem, trajectory: Trajectory, edges: Tensor) -> Tensor:
    """Return the panels' edges, with more of them on both sides of each jump of ĝ."""
    if not system.surrogates.banded:  # only the refinement loop's own models have pieces
        return edges
    times = trajectory.times(edges)
    has_jump = _changes_piece(system, trajectory, times)
    if not has_jump.any():
        return edges

    panels = true_indices(has_jump)
    start = times.gather(1, panels)[..., None]
    end = times.gather(1, panels + 1)[..., None]
    for _ in range(_SEARCH_PASSES):
        trials = start.lerp(end, EIGHTHS)
        first = _changes_piece(system, trajectory, trials).int().argmax(-1, keepdim=True)
        start = trials.gather(2, first)
        end = trials.gather(2, first + 1)
    jump_times = start[has_jump.gather(1, panels)]

    levels = _LEVELS if panels.shape[1] <= _MANY_JUMPS else _LEVELS_IF_MANY
    distances = edges.diff().max() * _RATIO ** torch.arange(levels, dtype=F64)
    added = jump_times + torch.cat([distances, -distances])
    return torch.cat([edges, added.flatten().clamp(edges[0], edges[-1])]).unique()


def true_indices(mask: Tensor) -> Tensor:
    """Return where each row of the mask is true (n_s, m). Rows with fewer than m are filled up with other indices."""
    most = int(mask.sum(1).max())
    return mask.int().argsort(dim=1, descending=True, stable=True)[:, :most]


def _changes_piece(system: OdeSystem, trajectory: Trajectory, t: Tensor) -> Tensor:
    """Return whether ĝ changes its piece between each time of t (n_s, ..., m) and the next: (n_s, ..., m − 1)."""
    pieces = system.surrogates.pieces(system.inputs(t, trajectory.states(t)))
    if pieces is None:
        return torch.zeros_like(t[..., 1:], dtype=torch.bool)
    return (pieces.diff(dim=-2) != 0).any(-1)
