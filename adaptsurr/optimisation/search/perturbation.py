"""The steps away from a stationary point, with which it is tested for an optimum."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from adaptsurr.basics.spacing import golden_fractions

_SIZE = 0.05  # share of each variable's range: beyond the flat part of an inflection, and still local


class Perturbation(NamedTuple):
    """A step in all the variables at once.

    Attributes:
        size: The longest step, as a share of a variable's range. Its sign reverses all the steps.
        same_sign: Whether all variables move the same way, and are reflected at their bounds, so that all leave a
            bound that they are at. Otherwise the signs are mixed, and such a variable either stays or leaves.
    """

    size: float
    same_sign: bool = False

    def steps(self, count: int) -> np.ndarray:
        """Return steps of between half the size and the whole. They are incommensurate, so on no plane of symmetry."""
        fractions = golden_fractions(np.arange(1, count + 1))
        steps = np.where(fractions > 0.5, fractions, fractions - 1)
        return self.size * (abs(steps) if self.same_sign else steps)

    def within_bounds(self, moved: Any, low: float, high: float) -> np.ndarray:
        """Bring the moved values back between their bounds."""
        clipped = np.clip(moved, low, high)
        if not self.same_sign:
            return clipped
        reflected = 2 * clipped - moved
        return np.clip(reflected, low, high)


ALL_UP = Perturbation(_SIZE, same_sign=True)
ALL_DOWN = Perturbation(-_SIZE, same_sign=True)
SAME_SIGN = (ALL_UP, ALL_DOWN)
MIXED_SIGNS = (Perturbation(_SIZE), Perturbation(-_SIZE))
