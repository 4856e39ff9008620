"""An accepted step with its dense output, and the accuracy that is asked of it.

Whatever the method, the state within a step of length h is a quartic in the fraction s = (t − t0) / h. It is the cubic
Hermite interpolant of the values and slopes at the ends, plus bump · h · s²(1 − s)², which changes none of those.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF

N_COEFFICIENTS = 5  # of a quartic
_END_MARGIN = 16 * ROUNDOFF  # of a time. It covers the rounding in a user's own arithmetic on t, as in t % 1 < 0.4


class Step(NamedTuple):
    """An accepted step from t0 to t1. Its tensors are (n_s, n_x)."""

    t0: float
    t1: float
    x0: Tensor
    x1: Tensor
    slope0: Tensor
    slope1: Tensor
    bump: Tensor

    @property
    def length(self) -> float:
        return self.t1 - self.t0

    @property
    def vectors(self) -> tuple[Tensor, ...]:
        """The tensors that define the quartic, in the order in which `quartic` takes them."""
        return self.x0, self.x1, self.slope0, self.slope1, self.bump

    def coefficients(self) -> Tensor:
        """Return the coefficients of s⁰ to s⁴: (n_s, 5, n_x)."""
        return quartic(self.length, *self.vectors)

    def until(self, time: float) -> Step:
        """Return the step that follows the same polynomial, and ends at an earlier time."""
        coefficients = self.coefficients()
        exponents = torch.arange(N_COEFFICIENTS, dtype=F64)
        s = (time - self.t0) / self.length
        x = s**exponents @ coefficients
        slope = (exponents[1:] * s ** exponents[:-1]) @ coefficients[:, 1:] / self.length
        return self._replace(t1=time, x1=x, slope1=slope, bump=self.bump * s**3)


def quartic(h: Tensor | float, x0: Tensor, x1: Tensor, slope0: Tensor, slope1: Tensor, bump: Tensor) -> Tensor:
    """Return the coefficients of s⁰ to s⁴ for steps of length h: (..., n_x) each -> (..., 5, n_x)."""
    return torch.stack(quartic_coefficients(h, x0, x1, slope0, slope1, bump), -2)


def quartic_coefficients(h: Any, x0: Any, x1: Any, slope0: Any, slope1: Any, bump: Any) -> list[Any]:
    """Return the same coefficients as a list, for tensors or NumPy arrays alike."""
    rise = x1 - x0
    tangent0 = h * slope0
    tangent1 = h * slope1
    fourth = h * bump
    second = 3 * rise - 2 * tangent0 - tangent1 + fourth
    third = tangent0 + tangent1 - 2 * (rise + fourth)
    return [x0, tangent0, second, third, fourth]


class Accuracy(NamedTuple):
    """What is asked of a solve. Each step's error must be within atol + rtol·|x − origin|."""

    rtol: float
    atol: Tensor  # (n_s, n_x)
    max_step: float
    stops: tuple[float, ...]  # times at which a step must end
    work: float  # the most calls of the right-hand side. Jacobians and events count as several calls each
    origin: Tensor | None = None  # (n_s, n_x), or None for zero


def inside(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Return the interval less a few roundoffs, so that nothing evaluated in it sees the other side of a jump."""
    size_near_zero = (end - start).clamp(max=1.0)
    earliest = start + _END_MARGIN * torch.maximum(start.abs(), size_near_zero)
    latest = end - _END_MARGIN * torch.maximum(end.abs(), size_near_zero)
    return earliest, latest
