"""A term's path: the points at which a solved model used it, with their weights in the answers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, TINY

_MOST_POINTS = 6000  # that are kept from many sites. More do not change the choice of queries
_GOLDEN = 0.618034  # its multiples fill [0, 1) evenly, and keep step with no period


class Path(NamedTuple):
    """m points in the order in which the model passes them, for one member and site after another."""

    z: Tensor  # (m, n_z)
    g: Tensor  # ĝ (m, n_g)
    epsilon: Tensor  # (m, n_g)
    weights: Tensor  # not negative, such that the bound is about Σ weights · ε: (m, n_g)
    measure: Tensor  # how much of the path each point stands for, such as its dt: (m,)

    @classmethod
    def joined(cls, paths: Sequence[Path]) -> Path:
        """Put paths end to end."""
        return cls(*(torch.cat(arrays) for arrays in zip(*paths, strict=True)))


def pooled_path(by_site: Path) -> Path:
    """Make one list of points from arrays that have the axes (n_s, P, sites) in the place of m.

    Many sites times many points lie on a thin set of g's inputs, so a sample of them is enough.
    """
    # These are views, so nothing is copied before the points are chosen.
    site_after_site = Path(*(array.movedim(2, 1) for array in by_site))
    n_sites = by_site.z.shape[2]
    if n_sites > 1 and by_site.measure.numel() > _MOST_POINTS:
        return _importance_sample(site_after_site)
    return Path(*(array.flatten(0, 2) for array in site_after_site))


def _importance_sample(path: Path) -> Path:
    """Draw points by stratified importance sampling, and rescale their weights so that the sums stay the same.

    `path` has the axes (n_s, sites, P) in the place of m. The points with each input's least and largest value are
    always kept, so that the sample leaves the domain if the path does.
    """
    importance = _importance(path)
    cumulative = importance.cumsum(0)
    total = cumulative[-1]

    # Each draw has its own offset in its stratum, since a regular step could keep time with the sites.
    strata = torch.arange(_MOST_POINTS, dtype=F64)
    offsets = strata * _GOLDEN % 1
    draws = torch.searchsorted(cumulative, (strata + offsets) / _MOST_POINTS * total).clamp(max=len(cumulative) - 1)
    extremes = torch.tensor([index for one_input in path.z.unbind(-1) for index in _extremes(one_input)])
    kept, place_in_kept = torch.cat([draws, extremes]).unique(return_inverse=True)

    times_drawn = torch.bincount(place_in_kept[:_MOST_POINTS], minlength=len(kept))
    stands_for = (times_drawn * total / (_MOST_POINTS * importance[kept])).nan_to_num(0, 0).clamp(min=1)
    index = tuple(torch.from_numpy(axis) for axis in np.unravel_index(kept.numpy(), path.measure.shape))
    sample = Path(*(array[index] for array in path))
    return sample._replace(weights=stands_for[:, None] * sample.weights, measure=stands_for * sample.measure)


def _importance(path: Path) -> Tensor:
    """Return each point's share of the measure, plus its shares of the weights and of the bound: (m,).

    The last two are averaged over the outputs.
    """
    n_g = path.g.shape[-1]
    importance = path.measure / path.measure.sum().clamp(min=TINY)
    for weights, epsilon in zip(path.weights.unbind(-1), path.epsilon.unbind(-1), strict=True):
        for amount in (weights, weights * epsilon):
            importance.add_(amount, alpha=1 / (n_g * max(amount.sum().item(), TINY)))
    return torch.from_numpy(importance.numpy().ravel())


def _extremes(values: Tensor) -> list[int]:
    """Return the flat indices of the first least and the first largest of values (n_s, sites, P), without a copy."""
    by_site = values.numpy()
    _, n_sites, n_points = by_site.shape
    indices = []
    for extreme, place_of_extreme in ((np.min, np.argmin), (np.max, np.argmax)):
        row = int(place_of_extreme(extreme(by_site, axis=2)))
        along_the_path = by_site[divmod(row, n_sites)]
        indices.append(row * n_points + int(place_of_extreme(along_the_path)))
    return indices
