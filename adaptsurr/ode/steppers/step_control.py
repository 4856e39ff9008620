"""The control of the step's length that embedded Runge-Kutta pairs share.

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.
"""

from __future__ import annotations

import math

from adaptsurr.basics.tensors import ROUNDOFF

# The controller's factors on the step's length, which are torchdiffeq's.
_SAFETY = 0.9
_LARGEST_FACTOR = 10.0
_SMALLEST_FACTOR = 0.2

_SHORTEST_STEP = 8 * ROUNDOFF  # of |t|. The stages of a shorter step cannot all have different times
_SHORTEST_STEP_AT_ZERO = 1e-40  # of the time to go. It ends the shrinking at t = 0, where rounding never would


def step_factor(error: float, order: int) -> float:
    """Return the factor on the step's length after this error, in tolerances. An accepted step never shrinks."""
    if error == 0:
        return _LARGEST_FACTOR
    if math.isnan(error):
        return _SMALLEST_FACTOR
    smallest = 1.0 if error < 1 else _SMALLEST_FACTOR
    return min(max(_SAFETY / error ** (1 / order), smallest), _LARGEST_FACTOR)


def is_too_short(h: float, t: float, end: float) -> bool:
    """Say whether a step of length h from t is lost in rounding."""
    return h <= _SHORTEST_STEP * abs(t) + _SHORTEST_STEP_AT_ZERO * (end - t)
