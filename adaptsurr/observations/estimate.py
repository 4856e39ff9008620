"""What a random simulator returns. A simulator's worker uses it, so it must not load torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean with its error bar. A simulator that returns one is taken to be random, as with `stochastic=True`.

    Attributes:
        value: The mean, in any form in which a simulator may return its outputs.
        error: Its standard error: one number, or one for each output. It is tested against the scatter of the values.

    Example:
        >>> import numpy as np
        >>> def truth(z, seed):
        ...     draws = np.random.default_rng(seed).normal(z[0], 1.0, size=100)
        ...     return asr.Estimate(draws.mean(), draws.std() / 10)
    """

    value: Any
    error: Any
