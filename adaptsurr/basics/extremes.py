"""Local minima of functions of time, found for many rows at once: first among samples, and then between them."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from adaptsurr.basics.spacing import EIGHTHS


def local_minima(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Find up to `count` of the lowest finite local minima in each row of `values` (n_s, n). An end may be one.

    Returns:
        Their indices (n_s, m), lowest first, with 1 ≤ m ≤ count. Rows that have fewer than m minima are padded, so a
        mask (n_s, m) follows, which is true for the real ones.
    """
    padded = torch.nn.functional.pad(values, (1, 1), value=torch.inf)
    is_minimum = (values < padded[:, :-2]) & (values <= padded[:, 2:])  # a flat bottom counts once, at its start
    most_in_a_row = max(int(is_minimum.sum(1).max()), 1)
    minima = torch.where(is_minimum, values, torch.inf)
    lowest = minima.topk(min(count, most_in_a_row), largest=False)
    return lowest.indices, lowest.values.isfinite()


def locate_minima(
    function: Callable[[Tensor], Tensor], t: Tensor, at: Tensor, passes: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Locate the minima near some samples by a grid search, which starts between each sample's two neighbours.

    Each pass cuts the bracket into eighths and keeps the two beside the lowest value, so it shrinks to a quarter.

    Args:
        function: Maps times (n_s, m, k) to values of the same shape. NaN counts as infinite.
        t: The sampled times (n_s, n).
        at: The indices (n_s, m) into t of the samples to start from.
        passes: At least one.

    Returns:
        The minima's times, their values, and the widths of the last brackets: (n_s, m) each.
    """
    low, high = _neighbours(t, at)
    low = low[..., None]
    high = high[..., None]
    for _ in range(passes):
        trials = low.lerp(high, EIGHTHS)
        values, lowest = function(trials).nan_to_num(torch.inf).min(-1, keepdim=True)
        low, high = _neighbours(trials, lowest)
    times = trials.gather(-1, lowest)
    return times[..., 0], values[..., 0], (high - low)[..., 0]


def _neighbours(times: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the times before and after those at `indices` on the last axis. An end is its own outer neighbour."""
    last = times.shape[-1] - 1
    before = times.gather(-1, (indices - 1).clamp(0, last))
    after = times.gather(-1, (indices + 1).clamp(0, last))
    return before, after
