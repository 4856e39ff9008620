"""The goal "qoi": the bound is on each answer of an ODE, from its adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.analysis.notes import named_answers
from adaptsurr.bounds.qoi_bound import binding_weights, bounds_with_competitors
from adaptsurr.bounds.replay import replay_qoi
from adaptsurr.descriptions.answers import Answer
from adaptsurr.errors import InputError
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.error_bounds.replay import Replay
from adaptsurr.sensitivity.solution import Solution
from adaptsurr.statement.form import StandardForm
from adaptsurr.systems.ode_assessment import ERROR_NORM, OdeAssessment, term_sensitivities
from adaptsurr.systems.ode_model import OdeModel

_AS_EXPECTED = 1.25  # times the bound. A rough replay that shows no more than this needs no accurate one


@dataclass(frozen=True, kw_only=True)
class AnswersAssessment(OdeAssessment):
    """The answers of a solved ODE, with their bounds."""

    @property
    def missing(self) -> Tensor:
        return self.solution.missed

    def replay(self, shares: Sequence[Tensor] | None = None) -> Replay:
        # The replayed errors never cancel, though the bound may count on it.
        expected = torch.maximum(self.bound, self.effect_of([term.epsilon for term in self.terms]))
        found = replay_qoi(self.solution, ERROR_NORM, self.replay_work, _AS_EXPECTED * expected, self.stacked(shares))
        solves = [term_sensitivities(solution, solution.adjoint.weights_dt) for solution in found.solutions]
        return Replay(found.change, solves, found.failure)


class OdeAnswersModel(OdeModel):
    """An ODE whose answers are bounded."""

    goal = "qoi"

    def __init__(self, form: StandardForm, Q: Any = None) -> None:
        if not form.has_qoi:
            raise InputError('The problem has no qoi. Give it one, or use goal="trajectory".')
        if Q is not None:
            raise InputError('Q weighs the trajectory\'s norm, so it needs goal="trajectory".')
        super().__init__(form)
        self.answers = form.answer_layout

    def assess(self, solution: Solution, target: Target) -> AnswersAssessment:
        target.check_count(solution.system.n_answers)

        def bound_of(weights_dt: Tensor) -> Tensor:
            return target.rule.bound(term_sensitivities(solution, weights_dt))

        return AnswersAssessment(
            value=solution.qoi,
            terms=term_sensitivities(solution, binding_weights(solution, ERROR_NORM)),
            surrogate_bound=bounds_with_competitors(solution, bound_of),
            solver_error=solution.qoi_error,
            layout=self.answers,
            target=target,
            work=solution.work,
            solution=solution,
        )

    def named_answers(self, assessment: OdeAssessment, bound: Tensor) -> dict[str, Answer]:
        return named_answers(assessment.solution, bound)
