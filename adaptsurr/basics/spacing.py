"""Ways to spread points or indices over a range, and to divide a range into parts."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

EIGHTHS = torch.linspace(0, 1, 9, dtype=torch.float64)  # 0, 1/8, ..., 1: the trials of one pass of a batched search


def evenly_spaced(n: int, most: int) -> Tensor:
    """Return at most `most` indices that are spread evenly over range(n). Two or more include both its ends."""
    return torch.linspace(0, n - 1, min(n, most), dtype=torch.float64).round().long()


def slices_of(sizes: Sequence[int]) -> list[slice]:
    """Return the slice that each part takes when parts of these sizes are laid end to end."""
    edges = accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def subdivided(edges: Tensor, counts: Tensor) -> Tensor:
    """Return the edges after interval i of `edges` (n + 1, ...) is cut into counts[i] equal parts."""
    interval = torch.repeat_interleave(counts)  # that each new part lies in
    first_part = counts.cumsum(0) - counts
    position = torch.arange(len(interval), dtype=torch.float64) - first_part[interval]  # within its interval

    along_first_axis = (-1,) + (1,) * (edges.dim() - 1)
    position = position.reshape(along_first_axis)
    n_parts = counts[interval].reshape(along_first_axis)
    starts = edges[interval] + edges.diff(dim=0)[interval] * position / n_parts
    return torch.cat([starts, edges[-1:]])


def golden_fractions(indices: np.ndarray) -> np.ndarray:
    """Return the fractional parts of these multiples of the golden ratio.

    They are a low-discrepancy sequence: they fill [0, 1) evenly, and keep step with no period.
    """
    return (indices * (5**0.5 - 1) / 2) % 1
