"""Where collocation needs more nodes: for the forcing before a solve, and for the solution after one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from adaptsurr.basics.tensors import golden_fractions, subdivided
from adaptsurr.optimisation.schedule import Schedule

MOST_INTERVALS = 2000  # beyond these a round takes minutes
_SAMPLES = 4096  # times at which the forcing is looked at, over the whole span
_FEWEST_SAMPLES = 5  # in one interval
_MISFIT = 0.03  # share of its swing by which a parabola may miss the forcing. A sine needs about four to a period
_FAINTEST = 1e-4  # share of a function's whole range under which its swing in time does not count
_MOST_HALVINGS = 7  # a jump in the forcing is never resolved, so the halving must end
_CONTROLS_SHARE = 0.9  # of the controls' estimated error, which the intervals that are halved hold together
_STATES_SHARE = 0.5  # the same for the states', whose error falls much faster

Functions = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The problem's functions at times (K, m), with the states and variables of one time (K,) for each row.

The result (r, K, m, n) has n values for each of r members and settings of the variables.
"""


def resolving(grid: np.ndarray, functions: Functions) -> np.ndarray:
    """The grid, halved until a parabola on each interval follows the functions' own dependence on time.

    Comparing two grids cannot show this, since a periodic forcing may alias on both.
    """
    for _ in range(_MOST_HALVINGS):
        unresolved = _misfits(grid, functions) > _MISFIT
        if not unresolved.any() or len(grid) + unresolved.sum() > MOST_INTERVALS:
            break
        grid = divided(grid, 1 + unresolved)
    return grid


def least_accurate(fine: Schedule, parts: int) -> np.ndarray:
    """Which intervals hold most of a grid's error, from the solution with each of them in so many `parts`.

    A line misses a control by its second difference, which costs about its square. A cubic misses a state by its
    fourth difference.
    """
    lengths = np.diff(fine.grid[::parts])
    bends = np.pad(np.diff(fine.u, 2, axis=0) ** 2, ((1, 0), (0, 0))).sum(1)
    in_controls = lengths * bends.reshape(-1, parts)[:, 1:].sum(1)  # the first of each is at a node already

    ranges = np.ptp(fine.x, axis=(0, 1))
    x = fine.x / np.where(ranges > 0, ranges, 1)
    starts = 2 * parts * np.arange(len(lengths))
    fourth = abs(np.diff(x, 4, axis=1)).max((0, 2))
    in_states = lengths * np.maximum(fourth[starts], fourth[starts + 2 * parts - 4])
    return _largest(in_controls, _CONTROLS_SHARE) | _largest(in_states, _STATES_SHARE)


def divided(grid: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    """The grid with each interval in its number of equal parts."""
    counts = np.broadcast_to(parts, len(grid) - 1)
    return subdivided(torch.tensor(grid), torch.tensor(counts)).numpy()


def _misfits(grid: np.ndarray, functions: Functions) -> np.ndarray:
    """For each interval, the worst miss of the parabola through its ends and middle, over that function's swing."""
    count = max(_SAMPLES // (len(grid) - 1), _FEWEST_SAMPLES)
    between = golden_fractions(np.arange(1, count + 1))
    shares = np.concatenate([[1e-9, 0.5, 1 - 1e-9], between])  # the ends are just inside any jump at a node
    lengths = np.diff(grid)
    values = functions(grid[:-1, None] + lengths[:, None] * shares, grid[:-1] + lengths / 2)
    values = np.nan_to_num(values, posinf=0, neginf=0)

    changes = values - values[:, :, 1:2]
    to_parabola = np.vander(between, 3) @ np.linalg.inv(np.vander(shares[:3]))
    misses = abs(changes[:, :, 3:] - to_parabola @ changes[:, :, :3]).max(2)
    swing = _swing(grid, functions, changes)
    rounding = 1e3 * np.spacing(abs(values).max((0, 1, 2)))
    counts = swing > np.maximum(_FAINTEST * np.ptp(values, axis=(0, 1, 2)), rounding)
    return (misses * counts / np.where(counts, swing, 1)).max((0, 2))


def _swing(grid: np.ndarray, functions: Functions, changes: np.ndarray) -> np.ndarray:
    """How much time alone changes each function: within one interval, or over the span with all else held."""
    t = grid[0] + (grid[-1] - grid[0]) * (np.arange(1, 65) * 2**0.5 % 1)
    over_span = np.nan_to_num(functions(t[None], grid[len(grid) // 2][None]), posinf=0, neginf=0)
    return np.maximum(np.ptp(changes, axis=2).max((0, 1)), np.ptp(over_span, axis=2).max((0, 1))) / 2


def _largest(errors: np.ndarray, share: float) -> np.ndarray:
    """The fewest entries that make up this share of the sum."""
    order = np.argsort(-errors, kind="stable")
    chosen = np.zeros(len(errors), dtype=bool)
    chosen[order] = np.cumsum(errors[order]) - errors[order] < share * errors.sum()
    return chosen
