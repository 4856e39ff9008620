"""The weights of a program's answers from round to round: reused while they serve, and measured afresh when not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptsurr.basics.tensors import TINY
from adaptsurr.programs.cells import cover
from adaptsurr.programs.remembered import RememberedResponses
from adaptsurr.programs.replay import Cover
from adaptsurr.programs.responses import LARGEST_STEP, Effort, Response, measure, point_weights
from adaptsurr.programs.solved import SolvedProgram

# Weights that only guide the queries need few cells. The bound that a run claims is measured thoroughly.
SURVEY = Effort(least_cells=4, most_cells=12)
_FEWEST_CELLS = 8  # of a thorough measurement
_MOST_COVERING = 48  # a large table has more samples near the path than are worth a cell each
_ROOM_TO_SPLIT = 3  # times the covering cells

# Weights are measured again once the samples have grown by both of these, since ĝ has then changed for good.
_SAMPLE_GROWTH = 1.5
_NEW_SAMPLES = 3
# So are they if every answer has moved by this share. One of the two runs may have failed in silence.
_ANSWER_MOVED = 0.15

# The step is cut for a program that is so sensitive that the largest would be far from first order.
_LARGEST_RESPONSE = 100.0  # tolerances, of all cells together. Jitter within the tolerance is then 1% of it
_LEAST_STEP = 1e-7  # of the scale, below which a surrogate's own rounding would show


def thorough_effort(n_samples: int) -> Effort:
    """Ask for as many cells as the term has samples.

    The true error keeps one sign between two samples. So cells that fine bound it, even if w changes sign inside them.
    """
    covering = min(max(n_samples, _FEWEST_CELLS), _MOST_COVERING)
    return Effort(covering, _ROOM_TO_SPLIT * covering)


@dataclass(frozen=True)
class Weights:
    """The derivatives of a program's answers by g, along one run.

    Attributes:
        at_points: For each term, w at its path's points (m, n_g, n_q).
        cover: For each term, the cells in which a replay keeps one sign.
        remembered: For each term, the cells from which they came.
        n_samples: The samples of all terms together when those were measured.
        answers: The program's at that time (n_q,).
    """

    at_points: list[np.ndarray]
    cover: Cover
    remembered: list[RememberedResponses]
    n_samples: int
    answers: np.ndarray

    @classmethod
    def measured(
        cls, solved: SolvedProgram, step: float, efforts: Sequence[Effort], n_samples: int, jitters: bool = False
    ) -> Weights:
        by_term: list[list[Response]] = measure(solved, step, efforts, jitters)
        return cls(
            at_points=[point_weights(responses, solved) for responses in by_term],
            cover=[[response.cell for response in responses] for responses in by_term],
            remembered=list(map(RememberedResponses.of, by_term, solved.paths)),
            n_samples=n_samples,
            answers=solved.answers,
        )

    @classmethod
    def reused(cls, solved: SolvedProgram, stored: dict[str, Any]) -> Weights | None:
        """Carry what `to_json` wrote over to this run's paths. Return None if it was for other answers."""
        remembered = [RememberedResponses.from_json(term) for term in stored["terms"]]
        shapes = [(path.g.shape[1], len(solved.answers)) for path in solved.paths]
        if [term.weights.shape[1:] for term in remembered] != shapes:
            return None
        pairs = list(zip(remembered, solved.paths, strict=True))
        return cls(
            at_points=[term.point_weights(path) for term, path in pairs],
            cover=[cover(k, path, len(term.radii)) for k, (term, path) in enumerate(pairs)],
            remembered=remembered,
            n_samples=stored["n_samples"],
            answers=np.array(stored["answers"]),
        )

    def to_json(self) -> dict[str, Any]:
        terms = [term.to_json() for term in self.remembered]
        return {"terms": terms, "n_samples": self.n_samples, "answers": self.answers.tolist()}

    def are_stale(self, solved: SolvedProgram, n_samples: int) -> bool:
        """Say whether the surrogates or the paths have changed too much since these weights were measured."""
        if n_samples >= max(_SAMPLE_GROWTH * self.n_samples, self.n_samples + _NEW_SAMPLES):
            return True
        moved = np.abs(solved.answers - self.answers)
        if (moved > _ANSWER_MOVED * np.maximum(np.abs(solved.answers), np.abs(self.answers))).all():
            return True
        return not all(term.cover_path(path) for term, path in zip(self.remembered, solved.paths, strict=True))

    def away_from_zero(self, solved: SolvedProgram) -> Weights:
        """Share each cell's weight among its points in proportion to the sizes of their inputs.

        Only a cell's sum is measured, and an adaptive solver crowds its first calls into tiny steps. With an even
        share, those would make an input that rises from zero seem to matter over many decades.
        """
        at_points = []
        for weights, cells, path in zip(self.at_points, self.cover, solved.paths, strict=True):
            factors = np.ones(len(path.z))
            for cell in cells:
                sizes = np.abs(path.z[cell.members])
                relative_sizes = (sizes + TINY) / (sizes.max(0) + TINY)
                factors[cell.members] = relative_sizes.prod(1)
                factors[cell.members] /= max(cell.mean(factors, path), TINY)
            at_points.append(weights * factors[:, None, None])
        return replace(self, at_points=at_points)

    def bound(self, solved: SolvedProgram) -> np.ndarray:
        """Return Σ |w| ε (n_q,)."""
        return self._effect_of([path.epsilon for path in solved.paths])

    def step_for(self, solved: SolvedProgram, tolerance: np.ndarray) -> float:
        """Return the step, as a share of the terms' scales, with which to measure again."""
        response = self._effect_of([path.scale(path.g) for path in solved.paths])
        steps = _LARGEST_RESPONSE * tolerance / response.clip(min=TINY)
        return float(np.clip(steps[tolerance > 0].min(initial=LARGEST_STEP), _LEAST_STEP, LARGEST_STEP))

    def _effect_of(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self.at_points, errors, strict=True)
        return np.sum([np.einsum("mgq,mg->q", np.abs(weights), error) for weights, error in pairs], axis=0)
