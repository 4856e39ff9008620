"""What the run's earlier rounds say. One round's bad news may be a poor surrogate's."""

from __future__ import annotations

import math
from itertools import takewhile

from torch import Tensor

from adaptsurr.refinement.forecast import Forecast, Outlook

STREAK = 3  # queries through which bad news must last before it is believed
PATIENCE = 10  # queries without real progress
SETTLED = 1e-2  # a relative ε below which the trajectory is taken to be about right


def streak(history: list[Forecast], outlook: Outlook) -> int:
    return sum(1 for _ in takewhile(lambda forecast: forecast.outlook == outlook, reversed(history)))


def progress(bound: Tensor, history: list[Forecast], queries: int) -> bool:
    """Whether the best bound of the last `queries` is under half of the best one before them."""
    bounds = [sum(f.bound) if len(f.bound) == bound.numel() else math.inf for f in history]
    recent = min([bound.sum().item(), *bounds[len(bounds) - queries + 1 :]])
    earlier = bounds[: max(len(bounds) - queries + 1, 0)][-queries:]
    return not earlier or recent < 0.5 * min(earlier)
