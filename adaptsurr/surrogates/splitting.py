"""Which samples lie on which side of a jump or a corner of g."""

from __future__ import annotations

import math

import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor

from adaptsurr._tensors import F64, distances
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.scaling import output_spread
from adaptsurr.surrogates.screening import Screen, screen

_FEWEST = 7  # samples in a set that is worth splitting
_MOST_PIECES = 8
_TRIED = 3  # of the most promising splits
_MOST_CUTS = 4  # that make up one split
_MARGIN = 4.0  # in log evidence, beyond the price of choosing among so many splits
_MISS = 3.0  # times ε


def split(u: Tensor, y: Tensor) -> Tensor:
    """A label from 0 up for each sample (n,). They are all 0 unless the evidence clearly favours separate fits."""
    labels = torch.zeros(len(u), dtype=torch.long)
    v, todo = (y - y.mean(0)) / output_spread(y), [0]
    while todo and labels.max() + 1 < _MOST_PIECES:
        members = (labels == todo[0]).nonzero()[:, 0]
        side = _best_side(u[members], v[members]) if len(members) >= _FEWEST else None
        if side is None:
            todo.pop(0)
        else:
            todo.append(int(labels.max()) + 1)
            labels[members[side]] = todo[-1]
    return labels


def _best_side(u: Tensor, v: Tensor) -> Tensor | None:
    whole, branches, singles = screen(u, v), _branches(u), torch.eye(len(u), dtype=torch.bool)
    sides = torch.cat([branches, _half_spaces(u)])
    trials = [(side, 1) for side in _most_promising(sides, v, whole)[:_TRIED]]
    # Once the brackets are narrow, no random plane passes through all of them. Further cuts of the tree do.
    for cuts in range(2, _MOST_CUTS + 1) if trials else ():
        side = trials[0 if cuts == 2 else -1][0]
        better = _most_promising(torch.cat([side[None], side ^ branches, side ^ singles]), v, whole)[0]
        if (better == side).all() or (better != side).all():
            break
        trials.append((better, cuts))

    def gain(side: Tensor, cuts: int) -> float:
        evidence = screen(u[side], v[side]).log + screen(u[~side], v[~side]).log - whole.log
        return evidence.sum().item() - cuts * math.log(len(u))

    gains = [gain(*trial) for trial in trials]
    if not gains or max(gains) < _MARGIN:
        return None
    side = trials[gains.index(max(gains))][0]
    return side if _sides_disagree(u, v, side) else None


def _most_promising(sides: Tensor, v: Tensor, whole: Screen) -> Tensor:
    """The distinct splits among `sides` (m, n), the one that a step fits best first."""
    sides = (sides ^ sides[:, :1]).unique(dim=0)
    sides = sides[sides.any(1)]
    return sides[_step_size(sides, v, whole).argsort(descending=True)]


def _sides_disagree(u: Tensor, v: Tensor, side: Tensor) -> bool:
    """Whether, where the two sides are closest, the fit of each misses the other's sample by far.

    The evidence also favours a split where a smooth g is just livelier on one side. That side's fit covers the other.
    """
    apart = distances(u, u).masked_fill(~(side[:, None] & ~side), torch.inf)
    own, other = divmod(int(apart.argmin()), len(u))
    box, missed = torch.tensor([0.0, 1.0], dtype=F64).expand(u.shape[1], 2), []
    for members, across in ((side, other), (~side, own)):
        model = GaussianProcess().fit(u[members], v[members], box)
        missed.append((model.predict(u[across]) - v[across]).abs() > _MISS * model.error_bound(u[across]))
    return bool((missed[0] & missed[1]).any())


def _step_size(sides: Tensor, v: Tensor, whole: Screen) -> Tensor:
    """For each split (m, n), the square of a step fitted to it over that step's variance, summed over the outputs."""
    ones = whole.root.sum(1, keepdim=True)
    ones = ones / ones.norm(dim=-1, keepdim=True)
    steps, data = (part - (part @ ones.mT) * ones for part in (sides.to(F64) @ whole.root, v.T[:, None] @ whole.root))
    return ((steps * data).sum(-1).square() / steps.square().sum(-1).clamp(min=1e-300)).sum(0)


def _branches(u: Tensor) -> Tensor:
    """What each cut of the samples' spanning tree takes off. The tree follows the trajectory, however that bends."""
    tree = minimum_spanning_tree((distances(u, u) + 1).numpy())
    order, parents = breadth_first_order(tree, 0, directed=False)
    below = torch.eye(len(u), dtype=torch.bool)
    for node in order[:0:-1]:
        below[parents[node]] |= below[node]
    return below


def _half_spaces(u: Tensor) -> Tensor:
    """Splits by planes, since a trajectory may cross one jump many times."""
    n_z = u.shape[1]
    oblique = torch.randn(24 * min(n_z - 1, 3), n_z, dtype=F64, generator=torch.Generator().manual_seed(0))
    heights = torch.cat([torch.eye(n_z, dtype=F64), oblique]) @ u.T
    return (heights[:, None] > heights[..., None]).flatten(0, 1)
