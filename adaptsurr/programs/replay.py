"""Reruns under the worst errors within ε, and under small random ones that show the program's own jitter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from adaptsurr.programs.cells import Blend, Cell
from adaptsurr.programs.responses import LARGEST_STEP
from adaptsurr.programs.solved import SolvedProgram, on_the_scale, within_epsilon

# The multiples of ε at which jitter is sampled. They go well beyond the true error, so that a switch of the solver's
# steps which that error could cause is very likely met. They are irregular, so as not to keep time with a rounding.
_JITTER_LINE = np.array([-8.0, -5.3, -2.9, -1.1, 0.9, 3.1, 5.1, 7.7])
# A parabola through a step takes up part of it, so the residuals' range is smaller than the step.
_JITTER_OVER_RANGE = 1.5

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
    change = np.zeros_like(solved.answers)
    for signs in _sign_patterns(cover, weights):
        for direction in (1, -1):
            perturbations = {}
            for k, (cells, path) in enumerate(zip(cover, solved.paths, strict=True)):
                share = np.array([cell.mean(shares[k], path) for cell in cells]) if shares else 1.0
                perturbations[k] = within_epsilon(Blend(cells, direction * share * signs[k], path), path)
            change = np.maximum(change, np.abs(solved.change_under(perturbations)))
    return change


def _sign_patterns(cover: Cover, weights: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Yield signs (n_cells, n_g) for each term: each answer's worst case, and then some that no weight suggests.

    The others are one sign throughout, and opposite signs for neighbouring outputs. They push the program towards a
    branch or threshold that first order cannot see. A pattern that only mirrors an earlier one is left out.
    """
    sums = [
        np.array([of_term[cell.members].sum(0) for cell in cells])
        for cells, of_term in zip(cover, weights, strict=True)
    ]
    n_q = sums[0].shape[-1]
    patterns = [[np.where(of_term[..., q] < 0, -1.0, 1.0) for of_term in sums] for q in range(n_q)]
    patterns.append([np.ones(of_term.shape[:2]) for of_term in sums])
    first_outputs = np.cumsum([0, *(of_term.shape[1] for of_term in sums[:-1])])
    patterns.append(
        [
            np.ones(of_term.shape[:2]) * (-1.0) ** (first + np.arange(of_term.shape[1]))
            for first, of_term in zip(first_outputs, sums, strict=True)
        ]
    )

    seen = set()
    for pattern in patterns:
        flat = np.concatenate([signs.ravel() for signs in pattern])
        key = (flat * flat[0]).tobytes()
        if key not in seen:
            seen.add(key)
            yield pattern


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
