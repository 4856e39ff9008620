"""Optimising the variables of a user's program, by rerunning it.

Measuring the answers' weights takes many reruns, so a trial's bound carries measured weights over to its own points,
and takes ε there. The weights change with the variables too. So they are measured at the optimum, and again wherever
the search for a better one within ε starts or ends away from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adaptsurr.errors import SolveFailed
from adaptsurr.optimisation.search.edges import Edge, edges_of
from adaptsurr.optimisation.search.method import Formulation, LocalSolution, OptimisticOptimum
from adaptsurr.optimisation.search.scales import Scales, Units, trial_settings
from adaptsurr.optimisation.shooting.differences import jitter_beside, step_above
from adaptsurr.optimisation.shooting.rerun_simulator import Reruns, RerunSimulation, RerunSimulator
from adaptsurr.optimisation.shooting.shooting_method import ShootingMethod
from adaptsurr.optimisation.shooting.simulation import UnitBox
from adaptsurr.optimisation.specification import Specification
from adaptsurr.programs.fast_surrogate import FastSurrogate
from adaptsurr.programs.solved import LEAST_CALLS
from adaptsurr.programs.weights import SURVEY, Weights
from adaptsurr.systems.program_model import ProgramAssessment, ProgramModel

_NEARBY = 0.02  # share of each range within which measured weights serve, and a failure is beside the optimum
_MOST_MEASUREMENTS = 4  # in one optimistic solve. One that still moves on after them has not found its optimum
_MATTERS = 0.1  # share of an answer's accuracy from which what g does beyond an edge, or jitter, matters


class RerunShooting(ShootingMethod[RerunSimulator, RerunSimulation]):
    """The shooting method for a program.

    Attributes:
        call_limit: The calls of g that any trial may make. The model sets it before each solve.
        assessment: That of the present optimum. The model sets it after each solve.
    """

    def __init__(self, specification: Specification, model: ProgramModel, box: UnitBox) -> None:
        super().__init__(specification, edges_of(model.terms))
        self.call_limit: float = LEAST_CALLS
        self.assessment: ProgramAssessment | None = None
        self._model = model
        self._box = box
        self._reruns = Reruns(model, box, (), self.call_limit)
        self._jitter: np.ndarray | None = None  # of the answers as the variables move (n_q,), once it is measured

    def use_surrogates(self, models: Sequence[Any]) -> None:
        super().use_surrogates(models)
        surrogates = list(map(FastSurrogate, models, self._model.terms))
        self._reruns = Reruns(self._model, self._box, surrogates, self.call_limit)
        self._jitter = None

    def starts(self) -> list[np.ndarray]:
        starts = [self._box.guess, *trial_settings(len(self._box.guess))]
        runs = [run for run in map(self._simulate, starts) if run is not None]
        if runs:
            self._scales = self._scales_of(runs)
        return starts

    def solve(self, start: np.ndarray, formulation: Formulation, warm: bool) -> LocalSolution:
        """A point beside the result may be better by the objective's jitter, so that is left to gain too."""
        try:
            found = super().solve(start, formulation, warm)
        except SolveFailed as failure:
            return LocalSolution(start, formulation, str(failure).rstrip("."))
        return replace(found, remaining_gain=found.remaining_gain + self._objective_jitter)

    def optimistic_optimum(self, best: LocalSolution, start: np.ndarray) -> OptimisticOptimum | None:
        assert self.assessment is not None  # the optimum is assessed before it is judged
        self._reruns.weights = [self.assessment.measurements.weights]
        measured_at = [best.point]
        try:
            for _ in range(_MOST_MEASUREMENTS):
                if not _is_near(start, measured_at):
                    self._reruns.weights.append(self._weights_at(start, self.assessment))
                    measured_at.append(start)
                optimum, start = self._optimistic_descent(best, start)
                if optimum is None or _is_near(start, measured_at):
                    return optimum
                if self._specification.is_far_beyond_tolerance(optimum.gain, best.objective):
                    return optimum
        except SolveFailed:
            return None
        return None

    def note(self, point: np.ndarray) -> str:
        sentences = []
        how = next((how for p, how in reversed(self._reruns.failures) if _is_near(p, [point])), None)
        if how is not None:
            sentences.append(f"Just beside these variables the program {how}, which may limit the optimum.")
        if self.assessment is not None:
            tolerance = self.assessment.tolerance[0, self._specification.objective].item()
            if self._objective_jitter > _MATTERS * tolerance:
                sentences.append(
                    f"The objective jitters by {self._objective_jitter:.2g} as the variables move, which is part of "
                    "the gap. Tighter tolerances in the program's solver would lower it."
                )
        return " ".join(sentences)

    @property
    def _objective_jitter(self) -> float:
        return 0.0 if self._jitter is None else float(self._jitter[self._specification.objective])

    def _new_simulator(self) -> RerunSimulator:
        return RerunSimulator(self._reruns, self._enforced_edges)

    def _scales_of(self, runs: Sequence[RerunSimulation]) -> Scales:
        return Scales.of_answers([self._answers(run) for run in runs])

    def _prepare(self, first: RerunSimulation, units: Units) -> None:
        """Set the step from the jitter at a round's first start, which is the last optimum if there is one."""
        if self._jitter is not None:
            return
        columns = self._specification.used_columns
        self._jitter = jitter_beside(self._reruns.answers, first.p, columns)
        if self._jitter is not None:
            change = np.maximum(units.unit, self._scales.change if self._scales else 0)
            self._reruns.step = step_above((self._jitter / change)[columns].max())

    def _matters_beyond(self, run: RerunSimulation, edge: Edge) -> bool:
        """Rerun with g in doubt beyond the edge. A solver's rejected trials go there too, and must limit nothing."""
        surrogate = self._reruns.surrogates[edge.term]

        def doubt(z: np.ndarray, g: np.ndarray) -> np.ndarray:
            is_beyond = edge.side * (z[..., [edge.input]] - edge.limit) > 0
            whole = np.ones_like(g)
            return is_beyond * (surrogate.error(z, g, whole, True) - surrogate.error(z, g, whole, False))

        try:
            change = self._reruns.solved_at(run.p).change_under({edge.term: doubt})
        except SolveFailed:
            return True
        negligible = np.maximum(_MATTERS * self._units(run).accuracy, 0 if self._jitter is None else self._jitter)
        return bool((abs(change) > negligible)[self._specification.used_columns].any())

    def _weights_at(self, p: np.ndarray, at_optimum: ProgramAssessment) -> Weights:
        solved = self._reruns.solved_at(p)
        tolerance = self._specification.tolerance(torch.from_numpy(solved.answers)).numpy()
        step = at_optimum.measurements.weights.step_for(at_optimum.solved, tolerance)
        return Weights.measured(solved, step, [SURVEY] * len(solved.paths), sum(at_optimum.n_samples))


def _is_near(p: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    return any(abs(p - other).max() <= _NEARBY for other in others)
