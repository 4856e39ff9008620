"""How the variance of one call changes over the samples.

It is a power of the mean, times a smooth correction. No sample is weighted by its own error: errors that are estimated
go with their values, so such weights would bias the mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_POWERS = (0.0, 1.0, 2.0)  # of the mean: constant scatter, counts, and relative scatter
_LEAST_LEVEL = 1e-4  # of the largest mean, so that the weights stay within the precision of the fit
_BANDWIDTH = 0.2  # of the samples' extent. A narrower correction would follow single samples
_PRIOR_DEGREES = 10.0  # with which the power law resists the correction
_TRUST_IN_STATED = 40.0  # further degrees, if errors were stated. Then one outlier does not bend their shape
STATED_DEGREES = 5.0  # that a stated error is taken to have, as if it came from a few blocks


class Squares(NamedTuple):
    """Evidence of the variance in each pool: a sum of squares (m,), and its degrees of freedom (m,)."""

    sums: np.ndarray
    degrees: np.ndarray

    def factor(self, shape: np.ndarray) -> float:
        """Return the most likely c, if the variances are c · shape. It is zero if there is no evidence."""
        return float((self.sums / shape).sum() / self.degrees.sum()) if self.degrees.sum() > 0 else 0.0

    def log_likelihood(self, shape: np.ndarray) -> float:
        factor = self.factor(shape)
        return float(-self.degrees @ np.log(factor * shape) / 2) if factor > 0 else 0.0


def variance_shape(level: np.ndarray, distances: np.ndarray, residuals: Squares, stated: Squares) -> np.ndarray:
    """Return each pool's variance (m,), up to a common factor.

    Args:
        level: An upper estimate of the mean's size (m,). The mean itself would make a count of zero exact.
        distances: Those between the pools (m, m), as shares of their extent.
        residuals: The samples' squares about the fitted mean.
        stated: The squares of the errors that the simulator stated.
    """
    level = np.maximum(level / level.max(), _LEAST_LEVEL) if level.max() > 0 else np.ones_like(level)
    power = max(_POWERS, key=lambda p: residuals.log_likelihood(level**p) + stated.log_likelihood(level**p))
    shape = level**power
    nearness = np.exp(-((distances / _BANDWIDTH) ** 2) / 2)
    against_residuals = _PRIOR_DEGREES + _TRUST_IN_STATED * stated.degrees.any()
    for evidence, prior in ((stated, _PRIOR_DEGREES), (residuals, against_residuals)):
        if factor := evidence.factor(shape):
            seen = nearness @ (evidence.sums / (factor * shape))
            shape = shape * (prior + seen) / (prior + nearness @ evidence.degrees)
    return shape
