"""Which samples lie on which side of a jump or a corner of g."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.fitting.screening import Screen, screen
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.scaling import output_spread

_FEWEST = 7  # samples in a set that is worth splitting
_MOST_PIECES = 8
_TRIED = 3  # of the most promising splits
_MOST_CUTS = 4  # that make up one split
_MARGIN = 4.0  # in log evidence, beyond the price of choosing among so many splits
_MISS = 3.0  # times ε


def split(u: Tensor, y: Tensor) -> Tensor:
    """A label from 0 up for each sample (n,). They are all 0 unless the evidence clearly favours separate fits."""
    labels = np.zeros(len(u), dtype=np.int64)
    inputs = u.numpy()
    v = ((y - y.mean(0)) / output_spread(y)).numpy()
    todo = [0]
    while todo and labels.max() + 1 < _MOST_PIECES:
        members = np.flatnonzero(labels == todo[0])
        side = _best_side(inputs[members], v[members]) if len(members) >= _FEWEST else None
        if side is None:
            todo.pop(0)
        else:
            todo.append(int(labels.max()) + 1)
            labels[members[side]] = todo[-1]
    return torch.from_numpy(labels)


def _best_side(u: np.ndarray, v: np.ndarray) -> np.ndarray | None:
    whole, branches, singles = screen(u, v), _branches(u), np.eye(len(u), dtype=bool)
    sides = np.concatenate([branches, _half_spaces(u)])
    trials = [(side, 1) for side in _most_promising(sides, v, whole)[:_TRIED]]
    # Once the brackets are narrow, no random plane passes through all of them. Further cuts of the tree do.
    for cuts in range(2, _MOST_CUTS + 1) if trials else ():
        side = trials[0 if cuts == 2 else -1][0]
        better = _most_promising(np.concatenate([side[None], side ^ branches, side ^ singles]), v, whole)[0]
        if (better == side).all() or (better != side).all():
            break
        trials.append((better, cuts))

    def gain(side: np.ndarray, cuts: int) -> float:
        evidence = screen(u[side], v[side]).log + screen(u[~side], v[~side]).log - whole.log
        return evidence.sum().item() - cuts * math.log(len(u))

    gains = [gain(*trial) for trial in trials]
    if not gains or max(gains) < _MARGIN:
        return None
    side = trials[gains.index(max(gains))][0]
    return side if _sides_disagree(u, v, side) else None


def _most_promising(sides: np.ndarray, v: np.ndarray, whole: Screen) -> np.ndarray:
    """The distinct splits among `sides` (m, n), the one that a step fits best first."""
    sides = sides ^ sides[:, :1]
    packed = np.ascontiguousarray(np.packbits(sides, axis=1))
    _, distinct = np.unique(packed.view(f"S{packed.shape[1]}")[:, 0], return_index=True)  # strings sort fast
    sides = sides[distinct]
    sides = sides[sides.any(1)]
    return sides[np.argsort(-_step_size(sides, v, whole), kind="stable")]


def _sides_disagree(u: np.ndarray, v: np.ndarray, side: np.ndarray) -> bool:
    """Whether, where the two sides are closest, the fit of each misses the other's sample by far.

    The evidence also favours a split where a smooth g is just livelier on one side. That side's fit covers the other.
    """
    apart = np.where(side[:, None] & ~side, cdist(u, u), np.inf)
    own, other = divmod(int(apart.argmin()), len(u))
    box = torch.tensor([0.0, 1.0], dtype=F64).expand(u.shape[1], 2)
    missed = np.ones(v.shape[1], dtype=bool)
    # The smaller side is the cheaper to fit, and with its wider ε the likelier to settle the matter.
    for members, across in sorted([(side, other), (~side, own)], key=lambda pair: pair[0].sum()):
        model = GaussianProcess().fit(torch.from_numpy(u[members]), torch.from_numpy(v[members]), box)
        point = torch.from_numpy(u[across])
        missed &= np.abs(model.predict(point).numpy() - v[across]) > _MISS * model.error_bound(point).numpy()
        if not missed.any():
            return False
    return True


def _step_size(sides: np.ndarray, v: np.ndarray, whole: Screen) -> np.ndarray:
    """For each split (m, n), the square of a step fitted to it over that step's variance, summed over the outputs."""
    ones = whole.root.sum(1, keepdims=True)
    ones = ones / np.linalg.norm(ones, axis=-1, keepdims=True)
    steps, data = (
        part - (part @ ones.transpose(0, 2, 1)) * ones
        for part in (sides.astype(float) @ whole.root, v.T[:, None] @ whole.root)
    )
    return ((steps * data).sum(-1) ** 2 / np.maximum((steps**2).sum(-1), 1e-300)).sum(0)


def _branches(u: np.ndarray) -> np.ndarray:
    """What each cut of the samples' spanning tree takes off. The tree follows the trajectory, however that bends."""
    tree = minimum_spanning_tree(cdist(u, u) + 1)
    order, parents = breadth_first_order(tree, 0, directed=False)
    below = np.eye(len(u), dtype=bool)
    for node in order[:0:-1]:
        below[parents[node]] |= below[node]
    return below


def _half_spaces(u: np.ndarray) -> np.ndarray:
    """Splits by planes, since a trajectory may cross one jump many times."""
    heights = _normals(u.shape[1]) @ u.T
    return (heights[:, None] > heights[..., None]).reshape(-1, len(u))


@cache
def _normals(n_z: int) -> np.ndarray:
    """The axes, and some oblique directions that are the same in every run."""
    oblique = torch.randn(24 * min(n_z - 1, 3), n_z, dtype=F64, generator=torch.Generator().manual_seed(0))
    return np.concatenate([np.eye(n_z), oblique.numpy()])
