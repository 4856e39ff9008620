"""The steps away from a stationary point, with which it is tested for an optimum."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from adaptsurr.basics.tensors import golden_fractions

_SIZE = 0.05  # share of each variable's range: beyond the flat part of an inflection, and still local


class Perturbation(NamedTuple):
    """With mixed signs, a variable at a bound stays there or leaves it. Moving `together`, all leave their bounds."""

    size: float
    together: bool = False

    def steps(self, count: int) -> np.ndarray:
        """From half the size to the whole. They are incommensurate, and so on no plane of symmetry."""
        fractions = golden_fractions(np.arange(1, count + 1))
        steps = np.where(fractions > 0.5, fractions, fractions - 1)
        return self.size * (abs(steps) if self.together else steps)

    def within(self, values: Any, low: float, high: float) -> np.ndarray:
        """The moved values, brought back between their bounds."""
        nearest = np.clip(values, low, high)
        return np.clip(2 * nearest - values, low, high) if self.together else nearest


OPPOSED = Perturbation(_SIZE), Perturbation(-_SIZE)
TOGETHER = Perturbation(_SIZE, together=True), Perturbation(-_SIZE, together=True)
