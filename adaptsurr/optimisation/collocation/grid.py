"""Where collocation needs more nodes: for the forcing before a solve, and for the solution after one.

The forcing is the problem's functions' own dependence on time, with the states and variables held. A function's swing
is half the range over which time alone moves it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from adaptsurr.basics.spacing import golden_fractions, subdivided
from adaptsurr.optimisation.collocation.grid_trajectory import GridTrajectory

MOST_INTERVALS = 2000  # beyond these a round takes minutes
_SAMPLES = 4096  # times at which the forcing is looked at, over the whole span. A pulse between two of them is missed
_FEWEST_SAMPLES = 5  # in one interval, so that a parabola cannot meet them all by chance
_SWING_SAMPLES = 64  # times over the whole span that measure the swing, of which only the size matters
_JUST_INSIDE = 1e-9  # share of an interval by which its ends are moved in, to stay on one side of a jump at a node
_MISFIT = 0.03  # share of its swing by which a parabola may miss the forcing. A sine needs about four to a period
_LEAST_SWING = 1e-4  # share of a function's whole range under which its swing in time does not count
_ROUNDING_ULPS = 1e3  # a swing within this many units in the last place may be the function's own rounding
_MOST_HALVINGS = 7  # a jump in the forcing is never resolved, so the halving must end
_CONTROLS_SHARE = 0.9  # of the controls' estimated error, which the intervals that are halved hold together
_STATES_SHARE = 0.5  # the same for the states', whose error falls much faster

FunctionsOfTime = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The problem's functions at times (K, m). For each row, the states and variables are held as at one time (K,).

The result (r, K, m, n) has n values for each of r members and settings of the variables.
"""


def resolving_forcing(grid: np.ndarray, functions: FunctionsOfTime) -> np.ndarray:
    """Return the grid, with intervals halved until a parabola on each follows the forcing, or a limit is reached.

    Comparing two grids cannot show this, since a periodic forcing may alias on both.
    """
    for _ in range(_MOST_HALVINGS):
        unresolved = _parabola_misfits(grid, functions) > _MISFIT
        if not unresolved.any() or len(grid) + unresolved.sum() > MOST_INTERVALS:
            break
        grid = halved(grid, unresolved)
    return grid


def least_accurate_intervals(fine: GridTrajectory, parts: int) -> np.ndarray:
    """Return which intervals (K,) hold most of a grid's error, from the solution with each of them in so many `parts`.

    A line misses a control by its second difference, which costs about its square. A cubic misses a state by its
    fourth difference.
    """
    lengths = np.diff(fine.grid[::parts])

    # The first bend of each interval is at a node of the coarse grid, which can follow it already.
    squared_bends = np.pad(np.diff(fine.u, 2, axis=0) ** 2, ((1, 0), (0, 0))).sum(1)
    error_of_controls = lengths * squared_bends.reshape(-1, parts)[:, 1:].sum(1)

    # Each interval has 2 · parts + 1 values of a state. Take the fourth differences of its first five and last five.
    ranges = np.ptp(fine.x, axis=(0, 1))
    x = fine.x / np.where(ranges > 0, ranges, 1)  # a state at rest has no range to divide by
    fourth_differences = abs(np.diff(x, 4, axis=1)).max((0, 2))
    first = 2 * parts * np.arange(len(lengths))
    last = first + 2 * parts - 4
    error_of_states = lengths * np.maximum(fourth_differences[first], fourth_differences[last])
    return _bulk(error_of_controls, _CONTROLS_SHARE) | _bulk(error_of_states, _STATES_SHARE)


def divided(grid: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    """Return the grid with each interval in its number of equal parts."""
    counts = np.broadcast_to(parts, len(grid) - 1)
    return subdivided(torch.tensor(grid), torch.tensor(counts)).numpy()


def halved(grid: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Return the grid with a new node in the middle of each interval that is marked in `which` (K,)."""
    return divided(grid, np.where(which, 2, 1))


def _parabola_misfits(grid: np.ndarray, functions: FunctionsOfTime) -> np.ndarray:
    """Return each interval's worst miss by the parabola through its ends and middle, over that function's swing."""
    lengths = np.diff(grid)
    n_tests = max(_SAMPLES // len(lengths), _FEWEST_SAMPLES)
    fitted_at = np.array([_JUST_INSIDE, 0.5, 1 - _JUST_INSIDE])
    tested_at = golden_fractions(np.arange(1, n_tests + 1))
    times = grid[:-1, None] + lengths[:, None] * np.concatenate([fitted_at, tested_at])
    middles = grid[:-1] + lengths / 2
    values = _finite(functions(times, middles))

    changes = values - values[:, :, 1:2]  # from the middle
    fitted, tested = np.split(changes, [len(fitted_at)], axis=2)
    interpolation = np.vander(tested_at, len(fitted_at)) @ np.linalg.inv(np.vander(fitted_at))
    misses = abs(tested - interpolation @ fitted).max(2)

    swing = _swing(grid, functions, changes)
    rounding = _ROUNDING_ULPS * np.spacing(abs(values).max((0, 1, 2)))
    is_forced = swing > np.maximum(_LEAST_SWING * np.ptp(values, axis=(0, 1, 2)), rounding)
    return (misses * is_forced / np.where(is_forced, swing, 1)).max((0, 2))


def _swing(grid: np.ndarray, functions: FunctionsOfTime, changes: np.ndarray) -> np.ndarray:
    """Return each function's swing (n,): the larger of that within one interval, and that over the whole span."""
    shares = np.arange(1, _SWING_SAMPLES + 1) * 2**0.5 % 1  # multiples of √2 keep step with no period
    times = grid[0] + (grid[-1] - grid[0]) * shares
    held_at = grid[len(grid) // 2]
    over_span = _finite(functions(times[None], held_at[None]))
    return np.maximum(np.ptp(changes, axis=2).max((0, 1)), np.ptp(over_span, axis=2).max((0, 1))) / 2


def _finite(values: np.ndarray) -> np.ndarray:
    """Put zero where a function has no value, since one NaN would hide its misfit on all intervals."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def _bulk(errors: np.ndarray, share: float) -> np.ndarray:
    """Mark the fewest entries that make up this share of the sum (Dörfler's marking)."""
    order = np.argsort(-errors, kind="stable")
    sum_of_larger = np.cumsum(errors[order]) - errors[order]
    marked = np.zeros(len(errors), dtype=bool)
    marked[order] = sum_of_larger < share * errors.sum()
    return marked
