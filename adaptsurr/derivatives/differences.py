"""The rules of finite differences, whatever the layout of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

STEP = 6e-6  # the cube root of the float64 roundoff, best for central differences
_LADDER = 300.0  # the ratio of one step to the next, where the first will not do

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


def searching(quotient: Quotient, argument: Tensor, step: float) -> Tensor:
    """Differences for a function that has no other derivative. `quotient` gives NaN where a step is zero.

    The first step is in proportion to each value, which suits a quantity over many decades. Further ones are taken
    only at the points that need them, and each entry keeps the one whose two quotients agree best.
    """
    x = argument.reshape(len(argument), -1)
    peak = x.abs().nan_to_num(0, 0, 0).amax(0)
    wide = torch.where(peak > 1e-14, torch.maximum(peak, (1e4 * peak).clamp(max=1)), 1.0)
    reach = (100 * (x.amax(0) - x.amin(0))).nan_to_num(0)  # a large offset is no measure of a state
    own = step * torch.where(reach > 0, reach.clamp(1e-3 * x.abs(), x.abs()), x.abs()) * (x.abs() > 1e-60 * wide)
    best = _Estimate.across(quotient, _representable(own, x))
    if (small := x.abs() < 1e-3 * wide).any():
        # A trace species' own step is lost beside the other terms. The wide one must not take it across zero.
        away = step * wide * small * torch.where(x < 0, -1.0, 1.0)
        other = _Estimate.beyond(quotient, away)
        if (refused := _at_points(other.value.isnan() & best.value.isnan()) & (x == 0)).any():
            other = other.or_else(_Estimate.beyond(quotient, -away * refused))
        best = best.or_better(other, wider=True)
        # At zero, a slope that depends on the step is that of a jump or a power.
        best = best.or_else(_Estimate(0 * other.value, 0 * other.value))
    typical = best.value.abs().nan_to_num(0, 0, 0).amax(0)
    if (unsure := _at_points((best.spread > 1e-3 * typical) | best.value.isnan())).any():  # it bends
        shorter = _Estimate.across(quotient, _representable(own * unsure / _LADDER, x))
        best = best.or_better(shorter, wider=False)
    if (unsure := _at_points(best.spread > 1e-3 * typical)).any():
        if unsure.double().mean() > 0.25:  # then quotients that agree may do so by chance
            unsure, best = unsure | True, best._replace(spread=best.spread + 1e-2 * best.value.abs())
        best = best.or_better(_Estimate.across(quotient, own * unsure * _LADDER), wider=True)  # it is noisy
    return best.value


def _representable(step: Tensor, x: Tensor) -> Tensor:
    """The step that x really takes once it is rounded. Beside a large offset, the two differ."""
    return (x + step) - x


class _Estimate(NamedTuple):
    value: Tensor
    spread: Tensor  # between its two quotients; NaN if there is only one

    @classmethod
    def across(cls, quotient: Quotient, step: Tensor) -> _Estimate:
        up, down = quotient(step), quotient(-step)
        return cls(central(up, down), (up - down).abs())

    @classmethod
    def beyond(cls, quotient: Quotient, step: Tensor) -> _Estimate:
        """On one side, to second order."""
        near, far = quotient(step), quotient(2 * step)
        return cls(2 * near - far, (near - far).abs())

    def or_else(self, other: _Estimate) -> _Estimate:
        return self._replaced(self.value.isnan(), other)

    def or_better(self, other: _Estimate, wider: bool) -> _Estimate:
        """A `wider` step has less rounding, so it wins wherever the function is nearly linear over it."""
        size = other.value.abs()
        better = (other.spread < self.spread) | self.value.isnan()
        if wider:
            better |= (self.value == 0) | (other.spread < 1e-4 * size)
        return self._replaced(better & (other.spread < 0.1 * size), other)

    def _replaced(self, where: Tensor, other: _Estimate) -> _Estimate:
        return _Estimate(torch.where(where, other.value, self.value), torch.where(where, other.spread, self.spread))


def _at_points(entries: Tensor) -> Tensor:
    """(n, ...) -> (n, 1)."""
    return entries.flatten(1).any(1, keepdim=True)
