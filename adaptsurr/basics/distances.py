"""Euclidean distances between sets of points, nearest neighbours, and subsets that are spread out."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

_CACHED_PAIRS = 2**16  # distances that are computed at once: few enough to stay in the processor's cache

# A k-d tree is used only beyond both of these limits.
_MOST_SCANNED_POINTS = 100  # among so few, a scan finds the nearest faster than a tree does
_MOST_SCANNED_PAIRS = 2**20  # so few are scanned too quickly for building a tree to pay

_COINCIDENT = 1e-14  # a squared distance in the unit box, up to which a point only repeats another
_TIE = 1e-6  # squared distances within this share of each other count as equal, so that rounding decides nothing


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the distance (m, n) between each of the points a (m, d) and each of b (n, d).

    The faster form |a|² + |b|² − 2 a·b would lose small distances to cancellation.
    """
    return torch.from_numpy(cdist(a.detach().numpy(), b.detach().numpy()))


def distance_to_nearest(a: Tensor, b: Tensor) -> Tensor:
    """Return the distance (m,) from each of the points a (m, d) to the nearest of b (n, d)."""
    tree_pays = len(b) > _MOST_SCANNED_POINTS and len(a) * len(b) > _MOST_SCANNED_PAIRS
    if tree_pays and a.isfinite().all() and b.isfinite().all():  # a k-d tree refuses what is not finite
        nearest, _ = KDTree(b.numpy()).query(a.numpy())
        return torch.from_numpy(nearest)
    others = b.detach().numpy()
    squares = [cdist(others, block, "sqeuclidean").min(0) for block in _cached_blocks(a, len(b))]
    return torch.from_numpy(np.concatenate(squares)).sqrt()


def index_of_nearest(a: Tensor, b: Tensor) -> Tensor:
    """Return, for each of the points a (m, d), the index of the nearest of b (n, d)."""
    others = b.detach().numpy()
    indices = [cdist(block, others, "sqeuclidean").argmin(1) for block in _cached_blocks(a, len(b))]
    return torch.from_numpy(np.concatenate(indices))


def farthest_point_indices(unit_points: Tensor, count: int) -> list[int]:
    """Return the indices of up to `count` of the points (n, d), by farthest-point sampling.

    It takes the first point, and then each time the one that is farthest from those taken, or the earliest of several
    that tie. It stops early once all the others repeat a point that is taken.
    """
    points = np.ascontiguousarray(unit_points.numpy())

    def squared_distances_from(index: int) -> np.ndarray:
        return cdist(points[index : index + 1], points, "sqeuclidean")[0]

    chosen = [0]
    to_chosen = squared_distances_from(0)
    while len(chosen) < count:
        farthest = to_chosen[to_chosen.argmax()]
        if not farthest > _COINCIDENT:
            break
        tied = to_chosen >= (1 - _TIE) * farthest
        chosen.append(int(tied.argmax()))
        np.minimum(to_chosen, squared_distances_from(chosen[-1]), out=to_chosen)
    return chosen


def _cached_blocks(points: Tensor, n_others: int) -> list[np.ndarray]:
    """Split the points into at least one block, so that each one's distances to `n_others` points fit in the cache."""
    rows = points.detach().numpy()
    size = max(_CACHED_PAIRS // n_others, 1)
    return [rows[start : start + size] for start in range(0, max(len(rows), 1), size)]
