"""Where along a trajectory each term is used, and how much it counts there. Members and sites are pooled."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.integration.solution import Solution

_MOST_POINTS = 6000  # from many sites. More do not change the choice of queries


class Path(NamedTuple):
    """Points in the order of time, for one member and site after another."""

    z: Tensor  # (m, n_z)
    g: Tensor  # (m, n_g)
    epsilon: Tensor  # (m, n_g)
    weights: Tensor  # |w| dt: (m, n_g), or with a last axis for the QoIs
    dt: Tensor  # (m,)


def path_of(solution: Solution, k: int, weights: Tensor) -> Path:
    """Term k's part of the solution, and of `weights`: (n_s, N, 3, G) or (n_s, N, 3, G, n_q)."""
    joint = solution.system.joint
    term = joint.terms[k]

    def pooled(by_site: Tensor) -> Tensor:
        return by_site.movedim(3, 1).flatten(0, 3)

    start = sum(joint.g_sizes[:k])
    g, epsilon, weights = (
        pooled(values.narrow(3, start, joint.g_sizes[k]).unflatten(3, (term.sites, -1)))
        for values in (solution.g, solution.epsilon, weights)
    )
    dt = pooled(solution.mesh.weights[..., None].expand(-1, -1, -1, term.sites))
    path = Path(pooled(joint.split_inputs(solution.z)[k]), g, epsilon, weights, dt)
    return _drawn(path) if term.sites > 1 and len(dt) > _MOST_POINTS else path


def _drawn(path: Path) -> Path:
    """Evenly in time, in |w| and in |w| ε, with weights that keep the sums. The ends of each input's range stay."""
    weights = path.weights.reshape(*path.g.shape, -1)
    shares = [path.dt[:, None], weights.flatten(1), (weights * path.epsilon[..., None]).flatten(1)]
    chance = torch.stack([(share / share.sum(0).clamp(min=1e-300)).mean(1) for share in shares]).sum(0)
    total = chance.cumsum(0)
    # Each draw has its own offset, since a regular step could keep time with the sites.
    steps = torch.arange(_MOST_POINTS, dtype=F64)
    draws = torch.searchsorted(total, (steps + steps * 0.618034 % 1) / _MOST_POINTS * total[-1])
    ends = torch.cat([path.z.argmin(0), path.z.argmax(0)])
    rows, place = torch.cat([draws.clamp(max=len(total) - 1), ends]).unique(return_inverse=True)
    counts = torch.bincount(place[:_MOST_POINTS], minlength=len(rows))
    gain = (counts * total[-1] / (_MOST_POINTS * chance[rows])).nan_to_num(0, 0).clamp(min=1)
    kept = (gain[:, None, None] * weights[rows]).reshape(len(rows), *path.weights.shape[1:])
    return Path(path.z[rows], path.g[rows], path.epsilon[rows], kept, gain * path.dt[rows])
