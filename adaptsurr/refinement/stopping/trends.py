"""What the run's history says. One round's bad news may be only a poor surrogate's.

The history has a checkpoint for each query, so a round with a batch of k queries counts k times.
"""

from __future__ import annotations

import math
from itertools import takewhile

from torch import Tensor

from adaptsurr.refinement.terms.checkpoint import Checkpoint, Outlook

STREAK = 3  # queries through which bad news must last before it is believed
PATIENCE = 10  # queries without real progress, after which a run gives up
ACCURATE = 1e-2  # a relative ε below which the solved path is taken to be about right
REAL_PROGRESS = 0.5  # a bound must fall to this share. Less than that comes and goes with the calibration


def streak(history: list[Checkpoint], outlook: Outlook) -> int:
    """Count the latest queries in a row that were asked with this outlook."""
    return sum(1 for _ in takewhile(lambda checkpoint: checkpoint.outlook == outlook, reversed(history)))


def is_improving(bound: Tensor, history: list[Checkpoint], window: int) -> bool:
    """Say whether the best of the last `window` bounds, the present one included, beats the best of the window before.

    A run that is too short to tell counts as improving.
    """
    totals = [sum(past.bound) if len(past.bound) == bound.numel() else math.inf for past in history]
    totals.append(bound.sum().item())
    recent = totals[-window:]
    earlier = totals[:-window][-window:]
    return not earlier or min(recent) < REAL_PROGRESS * min(earlier)
