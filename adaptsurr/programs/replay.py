"""Reruns under the worst errors within ε, and under small random ones that show the program's own jitter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from adaptsurr.programs.cells import Blend, Cell, largest
from adaptsurr.programs.responses import LARGEST_STEP
from adaptsurr.programs.solved import SolvedProgram, on_the_scale, within_epsilon
from adaptsurr.programs.term_path import TermPath

# The multiples of ε at which jitter is sampled. They go well beyond the true error, so that a switch of the solver's
# steps which that error could cause is very likely met. They are irregular, so as not to keep time with a rounding.
_JITTER_LINE = np.array([-8.0, -5.3, -2.9, -1.1, 0.9, 3.1, 5.1, 7.7])
# A parabola through a step takes up part of it, so the residuals' range is smaller than the step.
_JITTER_OVER_RANGE = 1.5

_WEIGHTLESS = 1e-4  # of the mean weight. Less is only the tail of a neighbouring cell, or a solver's rounding
_MOST_OPPOSING = 4  # patterns, at two reruns each. They tell 16 neighbouring cells apart

Cover = Sequence[Sequence[Cell]]
"""For each term, cells that cover its path."""


def replay(
    solved: SolvedProgram, cover: Cover, weights: Sequence[np.ndarray], shares: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    """Return the largest change of each answer (n_q,) under errors of the size of ε, in the program itself.

    Args:
        solved: The run on the surrogates.
        cover: The errors have one sign in each of these cells.
        weights: For each term, w at its path's points (m, n_g, n_q), which gives those signs.
        shares: For each term, the share of ε to use at those points (m, n_g). The default is all of it.

    Raises:
        SolveFailed: If the program fails under one of the errors.
    """
    cover = list(map(_with_weightless_cells_split, cover, weights, solved.paths))
    change = np.zeros_like(solved.answers)
    for signs in _sign_patterns(cover, weights):
        for direction in (1, -1):
            perturbations = {}
            for k, (cells, path) in enumerate(zip(cover, solved.paths, strict=True)):
                share = np.array([cell.mean(shares[k], path) for cell in cells]) if shares else 1.0
                perturbations[k] = within_epsilon(Blend(cells, direction * share * signs[k], path), path)
            change = np.maximum(change, np.abs(solved.change_under(perturbations)))
    return change


def _with_weightless_cells_split(cells: Sequence[Cell], weights: np.ndarray, path: TermPath) -> list[Cell]:
    """Split the cells on which no answer depends, as finely as the opposing signs can tell apart. It needs no rerun."""
    weightless = np.atleast_1d(is_weightless(_cell_sums(cells, weights)).all(-1))
    with_weight = [cell for cell, has_none in zip(cells, weightless, strict=True) if not has_none]
    without = [cell for cell in cells if cell not in with_weight]
    while len(without) < 2**_MOST_OPPOSING and (cell := largest(without, path)):
        without.remove(cell)
        without += cell.halves(path)
    return with_weight + without


def _sign_patterns(cover: Cover, weights: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Yield signs (n_cells, n_g) for each term: each answer's worst case, and then some that no weight suggests.

    The others push the program towards a branch or threshold that first order cannot see. A pattern that only mirrors
    an earlier one is left out.
    """
    sums = [_cell_sums(cells, of_term) for cells, of_term in zip(cover, weights, strict=True)]
    flat = np.concatenate([of_term.reshape(-1, of_term.shape[-1]) for of_term in sums])  # (all cells and outputs, n_q)
    shapes = [of_term.shape[:2] for of_term in sums]

    worst_cases = list(np.where(flat < 0, -1.0, 1.0).T)
    patterns = [*worst_cases, np.ones(len(flat)), _alternating_outputs(shapes), *_opposing(is_weightless(flat))]
    seen = set()
    for pattern in patterns:
        first_sign = pattern[np.flatnonzero(pattern)[0]]
        key = (pattern * first_sign + 0.0).tobytes()  # adding zero turns −0 into 0
        if key not in seen:
            seen.add(key)
            ends = np.cumsum([n_cells * n_g for n_cells, n_g in shapes])
            yield [signs.reshape(shape) for signs, shape in zip(np.split(pattern, ends[:-1]), shapes, strict=True)]


def is_weightless(weights: np.ndarray) -> np.ndarray:
    """Say for weights (..., n_q) whether no answer depends on each entry (...), to first order."""
    sizes = np.abs(weights)
    return (sizes <= _WEIGHTLESS * sizes.reshape(-1, sizes.shape[-1]).mean(0)).all(-1)


def _cell_sums(cells: Sequence[Cell], weights: np.ndarray) -> np.ndarray:
    return np.array([weights[cell.members].sum(0) for cell in cells])


def _alternating_outputs(shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Return opposite signs for neighbouring outputs, counted over all terms, since their errors may cancel."""
    signs = []
    first_output = 0
    for n_cells, n_g in shapes:
        signs.append(np.tile((-1.0) ** (first_output + np.arange(n_g)), n_cells))
        first_output += n_g
    return np.concatenate(signs)


def _opposing(chosen: np.ndarray) -> Iterator[np.ndarray]:
    """Yield patterns in which any two of the chosen entries have opposite signs at least once, and the rest none.

    A program may compare g at two places, which errors of one sign leave alone. The signs are the binary digits of the
    entries' ranks, so n entries need only log₂ n patterns.
    """
    ranks = np.cumsum(chosen) - 1
    for digit in range(min(max(int(chosen.sum()) - 1, 0).bit_length(), _MOST_OPPOSING)):
        yield chosen * (-1.0) ** (ranks >> digit & 1)


def jitter(solved: SolvedProgram, cover: Cover) -> np.ndarray:
    """Return the size (n_q,) of the part of the answers that is no smooth function of g.

    An adaptive solver's steps and a root finder's last iterate switch as g changes, and some programs draw random
    numbers. The answers are sampled along a line through ĝ in a random direction of the size of ε. What a parabola
    does not explain is jitter, as in Moré and Wild, Estimating computational noise (2011).

    Raises:
        SolveFailed: If the program fails on that line.
    """
    random = np.random.default_rng(0)
    largest_size = LARGEST_STEP / np.abs(_JITTER_LINE).max()  # where ε is large, the line would not be straight
    directions = []
    for cells, path in zip(cover, solved.paths, strict=True):
        sizes = np.array([cell.mean(path.relative_epsilon, path) for cell in cells]).clip(max=largest_size)
        directions.append(sizes * random.choice([-1.0, 1.0], sizes.shape))

    changes = [np.zeros_like(solved.answers)]
    for multiple in _JITTER_LINE:
        terms = enumerate(zip(cover, directions, solved.paths, strict=True))
        line = {
            k: on_the_scale(Blend(cells, multiple * direction, path), path) for k, (cells, direction, path) in terms
        }
        changes.append(solved.change_under(line))

    parabolas = np.vander([0.0, *_JITTER_LINE], 3)
    residuals = changes - parabolas @ np.linalg.lstsq(parabolas, changes, rcond=None)[0]
    rounding = np.spacing(np.abs(solved.answers))
    return _JITTER_OVER_RANGE * (np.ptp(residuals, axis=0) + rounding)
