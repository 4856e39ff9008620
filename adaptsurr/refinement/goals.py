"""One round's bound, for either goal, with the ODE solved only as accurately as that bound needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.analysis.analysis import Analysis
from adaptsurr.analysis.metric import q_norm
from adaptsurr.analysis.replay import Replay, replay_qoi, replay_trajectory
from adaptsurr.analysis.trajectory_bound import worst_trajectory
from adaptsurr.integration.solution import TIGHTEST, Solution, integrate
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.problem import Problem
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.options import Options

LOOSEST = 1e-3
LEAST_WORK = 4000  # calls of the right-hand side that any solve may make
_REPLAY_WORK = 10  # times that of the solve itself
_PANELS = 128


@dataclass(frozen=True)
class Assessment:
    """Arrays of shape (n_s, m) have a column for each QoI, or one for the trajectory's norm."""

    analysis: Analysis
    model: CalibratedModel
    options: Options
    value: Tensor
    model_bound: Tensor
    solver_error: Tensor
    sensitivity: Tensor  # |w| dt at the Radau points: (n_s, N, 3, n_g, m)
    worst_signs: Tensor | None  # of the trajectory's worst case

    @property
    def solution(self) -> Solution:
        return self.analysis._solution

    @property
    def bound(self) -> Tensor:
        return self.model_bound + self.solver_error

    @property
    def tolerance(self) -> Tensor:
        return self.options.atol + self.options.rtol * self.value.abs()

    def integral(self, epsilon: Tensor) -> Tensor:
        """∫ |w|ᵀε dt for another ε, which broadcasts to (n_s, N, 3, n_g)."""
        return (self.sensitivity * epsilon[..., None]).sum((1, 2, 3))

    def total(self, where: Tensor | bool = True) -> Tensor:
        """The bound if g were off by its whole size, at the Radau points (n_s, N, 3, 1) that are `where`."""
        return self.integral(where * self.model.size_at(self.solution.g))

    def urgency(self) -> Tensor:
        """The sensitivities as one (n_s, N, 3, n_g), led by the member and QoI furthest from its tolerance."""
        excess = self.model_bound / torch.maximum(self.tolerance, 1e-12 * self.model_bound).clamp(min=1e-300)
        weight = (excess / excess.max()) ** 2 / self.model_bound
        return (self.sensitivity * weight.nan_to_num(0, 0)[:, None, None, None]).sum(-1)

    def replay(self) -> Replay:
        """The nonlinear change under the worst case."""
        work = max(LEAST_WORK, _REPLAY_WORK * self.solution.work)
        if self.worst_signs is None:
            return replay_qoi(self.solution, math.inf, work, 1.25 * self.bound)
        matrices = self.analysis._matrices(self.options.Q)
        return replay_trajectory(self.solution, self.worst_signs, matrices, work)

    def public(self, values: Tensor) -> Any:
        return self.analysis._public(values, qoi_axis=1)

    def solver_excess(self) -> float:
        """The solver's error over its allowance: a small share of the bound and, once that is met, of x."""
        allowed = torch.maximum(0.1 * self.model_bound, 0.02 * self.tolerance)
        excess = (self.solver_error / allowed).nan_to_num(0).max().item()
        if (self.model_bound <= self.tolerance).all():
            drift = self.solution.correction.abs().amax(1) / self.solution.x.abs().amax(1)
            excess = max(excess, drift.nan_to_num(0).max().item() / 1e-2)
        return excess

    def next_ode_tolerance(self) -> float:
        """One that should leave the solver at a third of its allowance, in half decades so that units do not matter."""
        wanted = self.solution.tolerance / min(max(3 * self.solver_excess(), 0.1), 1e4)
        return min(max(10 ** (math.floor(2 * math.log10(wanted) + 0.5) / 2), TIGHTEST), LOOSEST)


def assess(problem: Problem, model: CalibratedModel, options: Options, ode_tolerance: float, work: float) -> Assessment:
    system = System(problem, model)
    options.check_lengths(system.n_g, system.n_q)
    assessment = _assess(integrate(system, ode_tolerance, panels=_PANELS, work=work), options)
    while assessment.solver_excess() > 1 and assessment.solution.tolerance > TIGHTEST:
        previous, like, tolerance = assessment, assessment.solution, assessment.next_ode_tolerance()
        # Both solvers are of order five. Far more work than that explains is spent on the model's roughness.
        allowed = max(work, 4 * like.work * (like.tolerance / tolerance) ** 0.2)
        try:
            assessment = _assess(integrate(system, tolerance, panels=_PANELS, like=like, work=allowed), options)
        except SolveFailed as error:
            if not error.out_of_work:
                raise
            break
        if assessment.solver_excess() > 0.7 * previous.solver_excess():
            break  # roundoff or chaos, which no tolerance mends
    return assessment


def _assess(solution: Solution, options: Options) -> Assessment:
    analysis, model = Analysis(solution), solution.system.model.model
    assert isinstance(model, CalibratedModel)
    if options.goal == "qoi":
        sensitivity = solution.adjoint.masses.abs()
        return Assessment(
            analysis, model, options, solution.qoi, analysis._bounds, solution.qoi_error, sensitivity, None
        )
    matrices = analysis._matrices(options.Q)
    size, drift = (q_norm(x, matrices, solution.mesh.node_weights)[:, None] for x in (solution.x, solution.correction))
    worst = worst_trajectory(solution, matrices, math.inf, precision=1e-4)
    error = drift + solution.tolerance * size
    return Assessment(
        analysis, model, options, size, worst.upper[:, None], error, worst.masses.abs()[..., None], worst.s
    )
