"""What reruns have shown of a program, and when each part of that is measured again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptsurr.programs.replay import jitter
from adaptsurr.programs.responses import LARGEST_STEP, Effort
from adaptsurr.programs.solved import SolvedProgram
from adaptsurr.programs.weights import SURVEY, Weights, thorough_effort

_JITTER_SHOWS = 0.02  # share of the tolerance. Less adds little to the bound, even through all the cells' responses
# An adaptive solver jitters less under smaller changes of g. So jitter that matters is measured again as ε falls.
_JITTER_MATTERS = 0.25  # share of the tolerance
_EPSILON_FALLEN = 0.5  # share of the bound at which the jitter was measured
_JITTER_KEEPS = 3  # samples: enough for the queries that confirm a bound, in which ĝ hardly changes


@dataclass
class Measurements:
    """The weights and the jitter of one run. The check before a stop improves them for the next round.

    Attributes:
        jitter: The program's own (n_q,). Zero until it is first measured.
        bound_at_jitter: The surrogates' bound at that time (n_q,).
        samples_at_jitter: The samples of all terms at that time, or None if it was never measured.
    """

    weights: Weights
    jitter: np.ndarray
    bound_at_jitter: np.ndarray
    samples_at_jitter: int | None = None

    @classmethod
    def for_round(
        cls, solved: SolvedProgram, tolerance: np.ndarray, n_samples: int, stored: dict[str, Any] | None
    ) -> Measurements:
        """Reuse what `to_json` wrote in the last round, and measure what is missing or out of date."""
        surveys = [SURVEY] * len(solved.paths)
        measurements = cls._reused(solved, stored or {})
        if measurements is None:
            zeros = np.zeros_like(solved.answers)
            measurements = cls(Weights.measured(solved, LARGEST_STEP, surveys, n_samples), zeros, zeros)
        elif measurements.weights.are_stale(solved, n_samples):
            measurements._measure_weights(solved, tolerance, surveys, n_samples)
        if measurements._jitter_is_due(solved, tolerance):
            measurements._measure_jitter(solved, n_samples)
        return measurements

    def measure_thoroughly(self, solved: SolvedProgram, tolerance: np.ndarray, n_samples: Sequence[int]) -> None:
        """Measure the weights in fine cells, and the jitter unless that was just done. `n_samples` is by term."""
        total = sum(n_samples)
        if self.samples_at_jitter is None or total - self.samples_at_jitter > _JITTER_KEEPS:
            self._measure_jitter(solved, total)
        self._measure_weights(solved, tolerance, [thorough_effort(n) for n in n_samples], total)

    def to_json(self) -> dict[str, Any]:
        return {
            "weights": self.weights.to_json(),
            "jitter": self.jitter.tolist(),
            "bound_at_jitter": self.bound_at_jitter.tolist(),
            "samples_at_jitter": self.samples_at_jitter,
        }

    @classmethod
    def _reused(cls, solved: SolvedProgram, stored: dict[str, Any]) -> Measurements | None:
        weights = Weights.reused(solved, stored["weights"]) if "weights" in stored else None
        if weights is None:
            return None
        return cls(
            weights, np.array(stored["jitter"]), np.array(stored["bound_at_jitter"]), stored["samples_at_jitter"]
        )

    def _jitter_is_due(self, solved: SolvedProgram, tolerance: np.ndarray) -> bool:
        """It is first needed when the bound is met: a confirming query must not be blamed for the answers' jitter."""
        bound = self.weights.bound(solved)
        if self.samples_at_jitter is None:
            return bool((bound <= tolerance).all())
        matters = self.jitter > _JITTER_MATTERS * tolerance
        return bool((matters & (bound < _EPSILON_FALLEN * self.bound_at_jitter)).any())

    def _measure_jitter(self, solved: SolvedProgram, n_samples: int) -> None:
        self.jitter = jitter(solved, self.weights.cover)
        self.bound_at_jitter = self.weights.bound(solved)
        self.samples_at_jitter = n_samples

    def _measure_weights(
        self, solved: SolvedProgram, tolerance: np.ndarray, efforts: Sequence[Effort], n_samples: int
    ) -> None:
        """A smaller step keeps a sensitive program to first order, but magnifies jitter, which must be known first."""
        jitters = bool((self.jitter > _JITTER_SHOWS * tolerance).any())
        is_smooth = self.samples_at_jitter is not None and not jitters
        step = self.weights.step_for(solved, tolerance) if is_smooth else LARGEST_STEP
        self.weights = Weights.measured(solved, step, efforts, n_samples, jitters)
