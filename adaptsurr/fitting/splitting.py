"""Which samples lie on which side of a jump or a corner of g.

A set of samples is split in two, and each part again, for as long as a split passes these steps:

1. Many splits are proposed, by planes and by cuts of the samples' minimum spanning tree. A split is a mask (n,) of
   the samples on one side.
2. They are ranked by how well a step across them explains what one smooth fit cannot, which needs no new fit.
3. The best few are screened side by side. One must have clearly more evidence than the whole set.
4. Each side's fit must miss the other side's nearest sample by far.

Here u are the inputs in unit coordinates, and v the standardised outputs.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import cdist
from torch import Tensor

from adaptsurr.basics.tensors import F64, TINY
from adaptsurr.fitting.screening import ScreeningFit, screen
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.scaling import output_spread

# What guards against a split where g is smooth. Higher values would find a true jump later.
_FEWEST_SAMPLES = 7  # in a set that is worth splitting. Fewer fit two smooth pieces whatever g is
_EVIDENCE_MARGIN = 4.0  # in log evidence, beyond the price of choosing among so many splits
_FAR_MISS = 3.0  # times ε

# What limits the time. Higher values would find more intricate jumps.
_MOST_PIECES = 8
_MOST_SCREENED_SPLITS = 3  # of those with one cut
_MOST_CUTS = 4  # that make up one split
_PLANES_PER_DIMENSION = 24  # oblique directions, for each input after the first
_MOST_OBLIQUE_PLANES = 72


class _Split(NamedTuple):
    side: np.ndarray  # the mask of the samples on one side: (n,)
    n_cuts: int  # that it took to make


def label_pieces(u: Tensor, y: Tensor) -> Tensor:
    """Return the piece of each sample (n,), counted from 0, for inputs u (n, n_z) and outputs y (n, n_g).

    All are 0 unless the evidence clearly favours separate fits.
    """
    inputs = u.numpy()
    v = ((y - y.mean(0)) / output_spread(y)).numpy()
    labels = np.zeros(len(u), dtype=np.int64)
    n_pieces = 1
    piece = 0  # those before it cannot be split any further
    while piece < n_pieces < _MOST_PIECES:
        members = np.flatnonzero(labels == piece)
        side = _best_split(inputs[members], v[members])
        if side is None:
            piece += 1
        else:
            labels[members[side]] = n_pieces
            n_pieces += 1
    return torch.from_numpy(labels)


def _best_split(u: np.ndarray, v: np.ndarray) -> np.ndarray | None:
    """Return the mask of one side of the best split, or None if one smooth fit will do."""
    if len(u) < _FEWEST_SAMPLES:
        return None
    unsplit = screen(u, v)
    splits = _promising_splits(u, v, unsplit)
    gains = [_evidence_gain(u, v, split, unsplit) for split in splits]
    if not gains or max(gains) < _EVIDENCE_MARGIN:
        return None
    side = splits[gains.index(max(gains))].side
    return side if _sides_disagree(u, v, side) else None


def _promising_splits(u: np.ndarray, v: np.ndarray, unsplit: ScreeningFit) -> list[_Split]:
    """Return the best few splits with one cut, and what further cuts make of the very best."""
    branches = _tree_branches(u)
    ranked = _ranked(np.concatenate([branches, _half_spaces(u)]), v, unsplit)
    splits = [_Split(side, n_cuts=1) for side in ranked[:_MOST_SCREENED_SPLITS]]
    if not splits:
        return []

    # Once the brackets are narrow, no random plane passes through all of them. Further cuts of the tree do: each
    # moves a branch, or a single sample, to the other side.
    single_samples = np.eye(len(u), dtype=bool)
    side = splits[0].side
    for n_cuts in range(2, _MOST_CUTS + 1):
        variants = np.concatenate([side[None], side ^ branches, side ^ single_samples])
        best = _ranked(variants, v, unsplit)[0]
        is_same_split = (best == side).all() or (best != side).all()
        if is_same_split:
            break
        side = best
        splits.append(_Split(side, n_cuts))
    return splits


def _evidence_gain(u: np.ndarray, v: np.ndarray, split: _Split, unsplit: ScreeningFit) -> float:
    """Return the log evidence that separate fits gain, less log n for each cut, which had about n places to choose."""
    side = split.side
    separate = screen(u[side], v[side]).log_evidence + screen(u[~side], v[~side]).log_evidence
    return (separate - unsplit.log_evidence).sum().item() - split.n_cuts * math.log(len(u))


def _ranked(sides: np.ndarray, v: np.ndarray, unsplit: ScreeningFit) -> np.ndarray:
    """Return the distinct splits among `sides` (k, n), beginning with the one that a step fits best."""
    sides = sides ^ sides[:, :1]  # a mask and its complement are one split, so take that without the first sample
    packed = np.ascontiguousarray(np.packbits(sides, axis=1))
    as_strings = packed.view(f"S{packed.shape[1]}")[:, 0]  # which sort faster than rows do
    _, distinct = np.unique(as_strings, return_index=True)
    sides = sides[distinct]
    sides = sides[sides.any(1)]
    return sides[np.argsort(-_step_significance(sides, v, unsplit), kind="stable")]


def _step_significance(sides: np.ndarray, v: np.ndarray, unsplit: ScreeningFit) -> np.ndarray:
    """Return, for each split (k, n), the square of a step fitted across it, over that step's variance.

    The step is fitted beside a constant by generalised least squares, under the covariance of the unsplit fit. The
    result (k,) is summed over the outputs.
    """
    ones = unsplit.root.sum(1, keepdims=True)
    ones = ones / np.linalg.norm(ones, axis=-1, keepdims=True)

    def whitened_without_constant(rows: np.ndarray) -> np.ndarray:
        whitened = rows @ unsplit.root
        return whitened - (whitened @ ones.transpose(0, 2, 1)) * ones

    steps = whitened_without_constant(sides.astype(float))  # (n_g, k, n)
    outputs = whitened_without_constant(v.T[:, None])  # (n_g, 1, n)
    # The floor avoids 0 / 0 for a step that cannot be told from the constant.
    significance = (steps * outputs).sum(-1) ** 2 / np.maximum((steps**2).sum(-1), TINY)
    return significance.sum(0)


def _sides_disagree(u: np.ndarray, v: np.ndarray, side: np.ndarray) -> bool:
    """Return whether, where the two sides are closest, the fit of each misses the other's sample by far.

    The evidence also favours a split where a smooth g is just livelier on one side. That side's fit covers the other.
    """
    distances_across = np.where(side[:, None] & ~side, cdist(u, u), np.inf)
    closest_on_side, closest_off_side = divmod(int(distances_across.argmin()), len(u))
    tests = [(side, closest_off_side), (~side, closest_on_side)]
    if side.sum() > (~side).sum():
        tests.reverse()  # the smaller side is the cheaper to fit, and with its wider ε the likelier to settle it

    unit_box = torch.tensor([0.0, 1.0], dtype=F64).expand(u.shape[1], 2)
    always_missed = np.ones(v.shape[1], dtype=bool)  # for each output
    for members, target in tests:
        model = GaussianProcess().fit(torch.from_numpy(u[members]), torch.from_numpy(v[members]), unit_box)
        point = torch.from_numpy(u[target])
        error = np.abs(model.predict(point).numpy() - v[target])
        always_missed &= error > _FAR_MISS * model.error_bound(point).numpy()
        if not always_missed.any():
            return False
    return True


def _tree_branches(u: np.ndarray) -> np.ndarray:
    """Return the branch (n, n) that hangs from each sample in the spanning tree, which follows any trajectory."""
    tree = minimum_spanning_tree(cdist(u, u) + 1)  # SciPy would take a distance of zero for no edge
    order, parents = breadth_first_order(tree, 0, directed=False)
    branches = np.eye(len(u), dtype=bool)
    for node in reversed(order[1:]):
        branches[parents[node]] |= branches[node]
    return branches


def _half_spaces(u: np.ndarray) -> np.ndarray:
    """Return the splits (k, n) by planes through each sample, since a trajectory may cross one jump many times."""
    heights = _plane_normals(u.shape[1]) @ u.T
    return (heights[:, None] > heights[..., None]).reshape(-1, len(u))


@cache
def _plane_normals(n_z: int) -> np.ndarray:
    """Return the axes, and some oblique directions that are the same in every run."""
    n_oblique = min(_PLANES_PER_DIMENSION * (n_z - 1), _MOST_OBLIQUE_PLANES)
    oblique = torch.randn(n_oblique, n_z, dtype=F64, generator=torch.Generator().manual_seed(0))
    return np.concatenate([np.eye(n_z), oblique.numpy()])
