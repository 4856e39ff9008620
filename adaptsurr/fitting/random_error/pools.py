"""Samples that lie close together, pooled into their means, so that a fit's cost does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.distances import farthest_point_indices, index_of_nearest

_MOST_POOLS = 64  # along a path, the mean then curves too little within a pool to bias it


@dataclass(frozen=True)
class Pools:
    """A partition of n samples into m pools.

    Attributes:
        of_sample: Each sample's pool (n,).
        counts: The samples in each pool (m,).
    """

    of_sample: Tensor
    counts: Tensor

    @classmethod
    def of(cls, unit_points: Tensor, is_query: Tensor) -> Pools:
        """Pool points (n, n_z). The loop's queries have pools of their own, which are finer than a large table's."""
        of_sample = torch.zeros(len(unit_points), dtype=torch.long)
        n_pools = 0
        for members in (is_query, ~is_query):
            points = unit_points[members]
            if len(points):
                centres = points[farthest_point_indices(points, _MOST_POOLS)]
                of_sample[members] = n_pools + index_of_nearest(points, centres)
                n_pools += len(centres)
        _, of_sample, counts = of_sample.unique(return_inverse=True, return_counts=True)
        return cls(of_sample, counts.to(unit_points.dtype))

    def sums(self, values: Tensor) -> Tensor:
        """Add up values (n, k) by pool (m, k)."""
        return values.new_zeros(len(self.counts), values.shape[1]).index_add_(0, self.of_sample, values)

    def means(self, values: Tensor) -> Tensor:
        return self.sums(values) / self.counts[:, None]
