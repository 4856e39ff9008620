"""How much better than the reported optimum the true one could be."""

from __future__ import annotations

import math
from typing import NamedTuple


class Gap(NamedTuple):
    """Its parts, in the objective's own unit. One that is not known is infinite."""

    surrogate: float = math.inf  # what g could gain anywhere within ε
    grid: float = 0.0  # what the controls could gain on a finer grid
    solver: float = 0.0  # what the optimiser left

    @property
    def total(self) -> float:
        return float(sum(self))
