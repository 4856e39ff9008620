"""The rules of finite differences, whatever the layout of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

STEP = 6e-6  # the cube root of the float64 roundoff, best for central differences

Quotient = Callable[[Tensor], Tensor]
"""From a step for each point and argument (n, n_in), the difference quotient of each entry of the Jacobian."""


def step_scale(points: Tensor) -> Tensor:
    """The size against which a step is measured: (n, n_in)."""
    size = points.reshape(len(points), -1).abs()
    peak = size.amax(0)
    # Next to other terms of order one, a step in an entry that is only rounding noise would vanish.
    return torch.where(peak > 1e-9, size + 1e-2 * peak, 1.0)


def central(up: Tensor, down: Tensor) -> Tensor:
    """The mean of two one-sided quotients, but one alone where the other lies across a jump or has no value."""
    bad_up, bad_down = (up.abs() > 100 * down.abs()) | up.isnan(), (down.abs() > 100 * up.abs()) | down.isnan()
    return torch.where(bad_up, down, torch.where(bad_down, up, (up + down) / 2))


def contradicts(slopes: Tensor, claimed: Tensor, rounding: Tensor) -> bool:
    """Whether one-sided quotients, stacked on the first axis, agree with each other and not with what is claimed."""
    mean, spread = slopes.mean(0), slopes.amax(0) - slopes.amin(0)
    allowed = 2 * spread + 1e-4 * mean.abs() + rounding
    # NaN from autograd where the differences agree is the 0/0 in a branch that torch.where discards.
    return bool(((spread < 0.1 * mean.abs()) & ~((claimed - mean).abs() <= allowed)).any())
