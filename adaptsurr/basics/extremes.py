"""Lowest points of a function of time, for many rows at once."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from adaptsurr.basics.tensors import EIGHTHS


def local_minima(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Indices (n_s, ≤ count) of the lowest finite local minima of each row, and which are real and not filling."""
    padded = torch.nn.functional.pad(values, (1, 1), value=torch.inf)
    dip = (values < padded[:, :-2]) & (values <= padded[:, 2:])
    lowest = torch.where(dip, values, torch.inf).topk(min(count, max(int(dip.sum(1).max()), 1)), largest=False)
    return lowest.indices, lowest.values.isfinite()


def zoom(function: Callable[[Tensor], Tensor], t: Tensor, at: Tensor, passes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Close in from the samples `at` (n_s, m) of t (n_s, n). Returns the times, the values and the brackets' widths."""
    low, high = (t.gather(1, (at + shift).clamp(0, t.shape[1] - 1))[..., None] for shift in (-1, 1))
    for _ in range(passes):  # each keeps a quarter
        trials = low.lerp(high, EIGHTHS)
        values, lowest = function(trials).nan_to_num(torch.inf).min(-1, keepdim=True)
        low, high = (trials.gather(2, (lowest + shift).clamp(0, 8)) for shift in (-1, 1))
    return trials.gather(2, lowest)[..., 0], values[..., 0], (high - low)[..., 0]
