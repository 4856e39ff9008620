"""Derivatives of a function on the unit box by finite differences, with a step that suits its jitter.

The jitter is estimated, and the step chosen, as in Moré and Wild, Estimating derivatives of noisy simulations (2012).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptsurr.errors import SolveFailed
from adaptsurr.optimisation.search.perturbation import ALL_UP

Function = Callable[[np.ndarray], np.ndarray | None]
"""Maps a point (n_p,) to values (m,), or to None where it fails."""

# Where the jitter is sampled, as shares of the line's length. They are irregular, so as not to keep time with a
# rounding. The line starts beside the point, since an optimum may be at a corner, which would pass for jitter.
_LINE = np.array([0.13, 0.24, 0.39, 0.47, 0.62, 0.71, 0.89, 1.0])
_LENGTHS = (0.01, 0.1)  # of that line, as shares of each range. The second is for values that move in coarse steps
_DEGREE = 3  # of the polynomial that stands for the smooth part
_JITTER_OVER_RANGE = 2.0  # a polynomial through a step leaves about half of it as the range of the residuals

# Steps, as shares of each range.
LEAST_STEP = 1e-6  # below which a surrogate's own rounding would show
_LARGEST_STEP = 0.05  # beyond which a difference is no longer local
_ONE_SIDED = 1e-4  # up to which a one-sided difference moves an optimum too little to matter, and saves half the runs


def jitter_beside(function: Function, p: np.ndarray, watched: list[int]) -> np.ndarray | None:
    """Return the size (m,) of the part of the values that is no smooth function of p. None if too many runs fail.

    The line is made longer if one of the `watched` values does not move along it.
    """
    direction = np.where(p < 0.5, 1, -1) * ALL_UP.steps(len(p)) / ALL_UP.size
    jitter = None
    for length in _LENGTHS:
        found = {share: function(p + share * length * direction) for share in _LINE}
        shares = [share for share, values in found.items() if values is not None]
        if len(shares) <= _DEGREE + 2:  # a polynomial would explain nearly anything
            break
        values = np.array([found[share] for share in shares])
        changes = values - values[0]
        cubics = np.vander(shares, _DEGREE + 1)
        residuals = changes - cubics @ np.linalg.lstsq(cubics, changes, rcond=None)[0]
        on_this_line = _JITTER_OVER_RANGE * (np.ptp(residuals, axis=0) + np.spacing(abs(values[0])))
        if jitter is None:
            jitter = on_this_line
            is_flat = ~changes.any(0)
        else:
            jitter = np.where(is_flat, on_this_line, jitter)
        if not is_flat[watched].any():
            break
    return jitter


def step_above(relative_jitter: float) -> float:
    """Return the step for values whose jitter is this share of how far they change over the box.

    The error of the slope then costs an optimum about as much as the jitter itself does.
    """
    return float(np.clip(2 * np.sqrt(relative_jitter), LEAST_STEP, _LARGEST_STEP))


def gradients(function: Function, p: np.ndarray, step: float, is_free: np.ndarray) -> np.ndarray:
    """Return the derivatives (m, n_p) at a point where the function has values. They are zero unless `is_free`.

    Raises:
        SolveFailed: If the function fails on both sides of p.
    """
    at_p = function(p)
    assert at_p is not None
    slopes = np.zeros((len(at_p), len(p)))
    for j in np.flatnonzero(is_free).tolist():
        slopes[:, j] = _slope(function, p, j, step, at_p)
    return slopes


def _slope(function: Function, p: np.ndarray, j: int, step: float, at_p: np.ndarray) -> np.ndarray:
    """Return the slope at p of the line or the parabola through p and its neighbours along axis j.

    At a bound, or beside a failure, both neighbours are on one side.
    """
    n_wanted = 1 if step <= _ONE_SIDED else 2
    secants = {}
    for offset in (step, -step, 2 * step, -2 * step):
        beside = p.copy()
        beside[j] += offset
        values = function(beside) if 0 <= beside[j] <= 1 else None
        if values is not None:
            secants[offset] = (values - at_p) / offset
        if len(secants) == n_wanted:
            break
    if not secants:
        raise SolveFailed("the program fails on both sides of a point, so it has no slope there")
    if len(secants) == 1:
        return next(iter(secants.values()))
    (a, secant_a), (b, secant_b) = secants.items()
    return (b * secant_a - a * secant_b) / (b - a)
