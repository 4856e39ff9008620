"""Finite differences with a search for the step, for a function that has no other derivative.

No one step suits a trace species, a state with a large offset, and a function that is noisy. So the first step is in
proportion to each value, which suits a quantity over many decades. Further steps are taken only at the points that need
them. Each step gives two one-sided quotients, and each entry keeps the step whose quotients agree best.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.derivatives.differences import Quotient, central, finite_peak

# A value's own scale is its size, but a large offset is no measure of how fast the function bends.
_RANGES_IN_SCALE = 100  # so it is at most this many times the range over the points,
_LEAST_SHARE_OF_VALUE = 1e-3  # and at least this share of the value, or rounding would take too much of the step
_UNDERFLOWING = 1e-60  # of the wide scale. A value below it counts as zero, and takes no step of its own

# An entry's wide scale is one, since other terms are often of that order, unless its peak is larger or far smaller.
_PEAKS_IN_WIDE_SCALE = 1e4  # the most that it exceeds the peak by, for a quantity in tiny units
_ROUNDING_NOISE = 1e-14  # a peak below this shows no unit at all
_SMALL = 1e-3  # of the wide scale. The own step of a smaller value may be lost beside the other terms

_STEP_RATIO = 300.0  # of one step to the next. It is large, so that one more step on each side is enough
_DISAGREEMENT = 1e-3  # of an entry's peak. Quotients that differ by more are worth the calls of another step
_NOISY_SHARE = 0.25  # of the points. If more disagree, the function is noisy, and the others may agree by chance
_NOISE_PENALTY = 1e-2  # of each slope, which is then added to its spread, so that a longer step can win
_NEARLY_LINEAR = 1e-4  # spread over slope, under which a longer step has no truncation error that matters
_USABLE = 0.1  # spread over slope, above which an estimate replaces no other


def searched_differences(quotient: Quotient, argument: Tensor, relative_step: float) -> Tensor:
    """Return the Jacobian's entries by an argument (n, n_in). `quotient` must give NaN where a step is zero."""
    x = argument.reshape(len(argument), -1)
    wide_scale = _wide_scale(x)
    own_step = relative_step * _own_scale(x) * (x.abs() > _UNDERFLOWING * wide_scale)
    best = _Estimate.two_sided(quotient, _representable(own_step, x))

    is_small = x.abs() < _SMALL * wide_scale
    if is_small.any():
        best = _with_wide_step(best, quotient, x, relative_step * wide_scale * is_small)

    # Quotients disagree where the function bends, which a shorter step cures, or is noisy, which a longer one does.
    allowed_spread = _DISAGREEMENT * finite_peak(best.slope)
    unsure = _points_with_any((best.spread > allowed_spread) | best.slope.isnan())
    if unsure.any():
        shorter = _Estimate.two_sided(quotient, _representable(own_step * unsure / _STEP_RATIO, x))
        best = best.improved_by(shorter, is_longer=False)

    unsure = _points_with_any(best.spread > allowed_spread)
    if unsure.any():
        if unsure.double().mean() > _NOISY_SHARE:
            unsure = torch.ones_like(unsure)
            best = _Estimate(best.slope, best.spread + _NOISE_PENALTY * best.slope.abs())
        longer = _Estimate.two_sided(quotient, own_step * unsure * _STEP_RATIO)
        best = best.improved_by(longer, is_longer=True)
    return best.slope


class _Estimate(NamedTuple):
    slope: Tensor
    spread: Tensor  # between its two quotients; NaN if there is only one

    @classmethod
    def two_sided(cls, quotient: Quotient, step: Tensor) -> _Estimate:
        up = quotient(step)
        down = quotient(-step)
        return cls(central(up, down), (up - down).abs())

    @classmethod
    def one_sided(cls, quotient: Quotient, step: Tensor) -> _Estimate:
        """Use Richardson extrapolation from one and two steps, which is of second order."""
        near = quotient(step)
        far = quotient(2 * step)
        return cls(2 * near - far, (near - far).abs())

    def filled_by(self, other: _Estimate) -> _Estimate:
        """Take the other estimate where this one has no value."""
        return self._replaced(self.slope.isnan(), other)

    def improved_by(self, other: _Estimate, *, is_longer: bool) -> _Estimate:
        """Take the other estimate where its quotients agree better.

        A longer step has less rounding, so it also wins wherever the function is nearly linear over it, and where
        the slope so far is zero, as when rounding has swallowed the shorter step.
        """
        size = other.slope.abs()
        is_better = (other.spread < self.spread) | self.slope.isnan()
        if is_longer:
            is_better |= (self.slope == 0) | (other.spread < _NEARLY_LINEAR * size)
        return self._replaced(is_better & (other.spread < _USABLE * size), other)

    def _replaced(self, where: Tensor, other: _Estimate) -> _Estimate:
        return _Estimate(torch.where(where, other.slope, self.slope), torch.where(where, other.spread, self.spread))


def _with_wide_step(best: _Estimate, quotient: Quotient, x: Tensor, wide_step: Tensor) -> _Estimate:
    """Improve the estimate at small values, by a wide step that leads away from zero and so never crosses it."""
    away_from_zero = wide_step * torch.where(x < 0, -1.0, 1.0)
    wide = _Estimate.one_sided(quotient, away_from_zero)
    refused_at_zero = _points_with_any(wide.slope.isnan() & best.slope.isnan()) & (x == 0)
    if refused_at_zero.any():
        wide = wide.filled_by(_Estimate.one_sided(quotient, -away_from_zero * refused_at_zero))
    best = best.improved_by(wide, is_longer=True)
    # At zero, a slope that depends on the step is that of a jump or a power, and is taken as zero.
    zero_where_defined = 0 * wide.slope
    return best.filled_by(_Estimate(zero_where_defined, zero_where_defined))


def _own_scale(x: Tensor) -> Tensor:
    size = x.abs()
    # An entry that is the same at all the points, or NaN at one, has no range. Its size alone is then its scale.
    by_range = (_RANGES_IN_SCALE * (x.amax(0) - x.amin(0))).nan_to_num(0)
    return torch.where(by_range > 0, by_range.clamp(_LEAST_SHARE_OF_VALUE * size, size), size)


def _wide_scale(x: Tensor) -> Tensor:
    peak = finite_peak(x)
    towards_one = (_PEAKS_IN_WIDE_SCALE * peak).clamp(max=1)
    return torch.where(peak > _ROUNDING_NOISE, torch.maximum(peak, towards_one), 1.0)


def _representable(step: Tensor, x: Tensor) -> Tensor:
    """Return the step that x really takes once it is rounded. Beside a large offset, the two differ."""
    return (x + step) - x


def _points_with_any(entries: Tensor) -> Tensor:
    """Say at which points any of the entries is true: (n, ...) -> (n, 1)."""
    return entries.flatten(1).any(1, keepdim=True)
