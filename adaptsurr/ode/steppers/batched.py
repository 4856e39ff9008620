"""Many Dormand-Prince steps at once, each from a start of its own, as multiple shooting needs them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.ode.steppers.dormand_prince import BUMP_WEIGHTS, ERROR_WEIGHTS
from adaptsurr.ode.steppers.step import inside
from adaptsurr.ode.steppers.torchdiffeq_step import Rhs, unit_step

_BUMP_WEIGHTS = torch.tensor(BUMP_WEIGHTS)
_ERROR_WEIGHTS = torch.tensor(ERROR_WEIGHTS)


class BatchedSteps(NamedTuple):
    """K steps. Each field is (n_s, K, n_x), and the slopes and the bump are as in `Step`."""

    rise: Tensor  # x1 − x0
    slope0: Tensor
    slope1: Tensor
    bump: Tensor
    error: Tensor  # the estimate of the local error


def batched_steps(rhs: Rhs, knots: Tensor, x0: Tensor) -> BatchedSteps:
    """Take one step over each interval between the knots (K + 1,), from the states x0 (n_s, K, n_x)."""
    start = knots[:-1]
    end = knots[1:]
    lengths = (end - start)[:, None]
    earliest, latest = inside(start, end)
    slopes = []

    def on_unit_interval(s: Tensor, rise: Tensor) -> Tensor:
        t = start.lerp(end, s).clamp(earliest, latest)
        slopes.append(rhs(t.expand(len(x0), -1), x0 + rise))
        return lengths * slopes[-1]

    rise = unit_step(on_unit_interval, torch.zeros_like(x0))
    stages = torch.stack(slopes, -1)
    return BatchedSteps(
        rise=rise,
        slope0=slopes[0],
        slope1=slopes[-1],
        bump=stages @ _BUMP_WEIGHTS,
        error=lengths * (stages @ _ERROR_WEIGHTS),
    )
