"""The rules of finite differences, whatever the layout of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

STEP = 6e-6  # the cube root of the float64 roundoff, which balances truncation and rounding in central differences
_SHARE_OF_PEAK = 1e-2  # that is added to each value's size, so that a value which passes through zero keeps a step
_NOISE_LEVEL = 1e-9  # an entry that stays below it may be only rounding, and its step would vanish beside other terms
_JUMP_RATIO = 100  # a one-sided quotient so many times the other has crossed a jump. Curvature alone gives far less

Quotient = Callable[[Tensor], Tensor]
"""From a step for each point and argument (n, n_in), it gives the one-sided quotient of each entry of the Jacobian."""


def step_scale(points: Tensor) -> Tensor:
    """Return the size (n, n_in) against which a step in each entry of these n points is measured."""
    size = points.reshape(len(points), -1).abs()
    peak = size.amax(0)
    return torch.where(peak > _NOISE_LEVEL, size + _SHARE_OF_PEAK * peak, 1.0)


def central(up: Tensor, down: Tensor) -> Tensor:
    """Return the mean of two one-sided quotients, or one alone where the other lies across a jump or has no value."""
    up_is_spoilt = (up.abs() > _JUMP_RATIO * down.abs()) | up.isnan()
    down_is_spoilt = (down.abs() > _JUMP_RATIO * up.abs()) | down.isnan()
    mean_or_up = torch.where(down_is_spoilt, up, (up + down) / 2)
    return torch.where(up_is_spoilt, down, mean_or_up)


def finite_peak(values: Tensor) -> Tensor:
    """Return the largest finite magnitude over the points, which are the first axis."""
    return values.nan_to_num(0, 0, 0).abs().amax(0)
