"""The goal "trajectory": the bound is on the norm ‖δx‖_Q of an ODE's whole trajectory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.analysis.analysis import Analysis, TrajectoryBound
from adaptsurr.basics.tensors import F64
from adaptsurr.bounds.replay import replay_trajectory
from adaptsurr.bounds.state_norm import q_norm, weight_matrices, weights_on_mesh
from adaptsurr.bounds.trajectory_bound import worst_trajectory
from adaptsurr.descriptions.answers import Answer, AnswerLayout
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.error_bounds.replay import Replay
from adaptsurr.refinement.stopping.messages import sizes
from adaptsurr.sensitivity.solution import Solution
from adaptsurr.statement.form import StandardForm
from adaptsurr.systems.ode_assessment import ERROR_NORM, OdeAssessment, term_sensitivities
from adaptsurr.systems.ode_model import OdeModel

_PRECISION = 1e-4  # of the search for the worst case. The upper bound is valid at any precision
_TIMES_CHECKED = 101  # at which a Q that depends on time is checked before the first query


@dataclass(frozen=True, kw_only=True)
class TrajectoryAssessment(OdeAssessment):
    """The norm ‖x‖_Q of a solved ODE as its one answer, with the bound on ‖δx‖_Q.

    Attributes:
        matrices: Q on the mesh.
        worst_signs: δ/ε of the worst case, on each interval (n_s, N, G).
    """

    matrices: Tensor
    worst_signs: Tensor

    def replay(self, shares: Sequence[Tensor] | None = None) -> Replay:
        signs = self.worst_signs[:, :, None] * self.stacked(shares)
        found = replay_trajectory(self.solution, signs, self.matrices, self.replay_work)
        return Replay(found.change, failure=found.failure)

    def converged_message(self, bound: Tensor) -> str:
        return f"The bound {sizes(self, bound)} is within the tolerance {sizes(self, self.tolerance)}."

    def reported_qoi(self) -> Any:
        """Report the problem's QoI if it has one, and otherwise ‖x‖_Q."""
        solution = self.solution
        form = solution.system.form
        values = solution.fill_missed(solution.qoi, math.nan) if form.has_qoi else self.value
        return form.answer_layout.to_user(values, qoi_axis=1)


class OdeTrajectoryModel(OdeModel):
    """An ODE whose trajectory is bounded, in the norm with the weight Q: a matrix, a function of t, or None for I."""

    goal = "trajectory"

    def __init__(self, form: StandardForm, Q: Any = None) -> None:
        super().__init__(form)
        self.Q = Q
        self.answers = AnswerLayout(names=(self.goal,), labels=(self.goal,), is_ensemble=form.is_ensemble)
        # The mesh evaluates Q just inside the span, so Q need not be valid at the ends themselves.
        inner_times = torch.linspace(*form.t_span, _TIMES_CHECKED, dtype=F64)[1:-1]
        weight_matrices(Q, form.user_time(inner_times), form.x0.shape[1])  # raises if Q is no valid weight

    def check(self, n_outputs: Sequence[int | None]) -> int:
        super().check(n_outputs)
        return 1  # the norm is the only answer that is bounded

    def assess(self, solution: Solution, target: Target) -> TrajectoryAssessment:
        matrices = weights_on_mesh(self.Q, solution)
        norm = q_norm(solution.x, matrices, solution.mesh.node_weights)[:, None]
        correction = q_norm(solution.correction, matrices, solution.mesh.node_weights)[:, None]
        worst = worst_trajectory(solution, matrices, ERROR_NORM, precision=_PRECISION)
        return TrajectoryAssessment(
            value=norm,
            terms=term_sensitivities(solution, worst.sensitivity[..., None]),
            surrogate_bound=worst.upper[:, None],
            solver_error=correction + solution.tolerance * norm,  # never less than the solver's tolerance allows
            layout=self.answers,
            target=target,
            work=solution.work,
            solution=solution,
            matrices=matrices,
            worst_signs=worst.s,
        )

    def named_answers(self, assessment: OdeAssessment, bound: Tensor) -> dict[str, Answer]:
        """The run's bound is on the trajectory, so each answer gets its own first-order bound."""
        return Analysis(assessment.solution).answers

    def trajectory_bound(self, analysis: Analysis) -> TrajectoryBound:
        return analysis.trajectory_bound(self.Q)
