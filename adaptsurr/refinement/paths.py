"""Where along a trajectory each term is used, and how much it counts there. Members and sites are pooled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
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
    sites, start = joint.terms[k].sites, sum(joint.g_sizes[:k])

    def by_site(values: Tensor) -> Tensor:
        return values.narrow(3, start, joint.g_sizes[k]).unflatten(3, (sites, -1))

    z = joint.split_inputs(solution.z)[k]
    dt = solution.mesh.weights[..., None].expand(-1, -1, -1, sites)
    # Views, with the axes (n_s, sites, N, 3, ...). Nothing is copied before the points are chosen.
    parts = z, by_site(solution.g), by_site(solution.epsilon), by_site(weights), dt
    path = Path(*(part.movedim(3, 1) for part in parts))
    if sites > 1 and dt.numel() > _MOST_POINTS:
        return _drawn(path)
    return Path(*(part.flatten(0, 3) for part in path))


def _drawn(path: Path) -> Path:
    """Evenly in time, in |w| and in |w| ε, with weights that keep the sums. The ends of each input's range stay.

    `path` has the axes (n_s, sites, N, 3) in the place of m.
    """
    chance = _chances(path)
    total = chance.cumsum(0)
    # Each draw has its own offset, since a regular step could keep time with the sites.
    steps = torch.arange(_MOST_POINTS, dtype=F64)
    draws = torch.searchsorted(total, (steps + steps * 0.618034 % 1) / _MOST_POINTS * total[-1])
    ends = torch.tensor([index for column in path.z.unbind(-1) for index in _ends(column)])
    rows, place = torch.cat([draws.clamp(max=len(total) - 1), ends]).unique(return_inverse=True)
    counts = torch.bincount(place[:_MOST_POINTS], minlength=len(rows))
    gain = (counts * total[-1] / (_MOST_POINTS * chance[rows])).nan_to_num(0, 0).clamp(min=1)
    index = tuple(map(torch.from_numpy, np.unravel_index(rows.numpy(), path.dt.shape)))
    z, g, epsilon, weights, dt = (part[index] for part in path)
    return Path(z, g, epsilon, gain.reshape(-1, *[1] * (weights.dim() - 1)) * weights, gain * dt)


def _ends(values: Tensor) -> list[int]:
    """Where the first least and the first largest of values (n_s, sites, N, 3) are, if those were flattened."""
    by_site = values.numpy()
    ends = []
    for extreme, place in ((np.min, np.argmin), (np.max, np.argmax)):
        site = int(place(extreme(by_site, axis=(2, 3))))
        along_time = by_site[divmod(site, by_site.shape[1])]
        ends.append(site * along_time.size + int(place(along_time)))
    return ends


def _chances(path: Path) -> Tensor:
    """Each point's share of the time, plus its mean shares of |w| and of |w| ε over the outputs and QoIs: (m,)."""
    weights = path.weights if path.weights.dim() > path.g.dim() else path.weights[..., None]
    count = weights.shape[-2:].numel()
    chance = path.dt / path.dt.sum().clamp(min=1e-300)
    for of_output, epsilon in zip(weights.unbind(-2), path.epsilon.unbind(-1), strict=True):
        for weight in of_output.unbind(-1):
            for share in (weight, weight * epsilon):
                chance.add_(share, alpha=1 / (count * max(share.sum().item(), 1e-300)))
    return torch.from_numpy(chance.numpy().ravel())
