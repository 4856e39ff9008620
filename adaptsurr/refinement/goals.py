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
from adaptsurr.model import Model
from adaptsurr.problem import Problem
from adaptsurr.refinement.options import Options

LOOSEST = 1e-3
_PANELS = 128


@dataclass(frozen=True)
class Assessment:
    """Arrays of shape (n_s, m) have a column for each QoI, or one for the trajectory's norm."""

    analysis: Analysis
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

    def urgency(self) -> Tensor:
        """The sensitivities as one (n_s, N, 3, n_g), led by the member and QoI furthest from its tolerance."""
        excess = self.model_bound / torch.maximum(self.tolerance, 1e-12 * self.model_bound).clamp(min=1e-300)
        weight = (excess / excess.max()) ** 2 / self.model_bound
        return (self.sensitivity * weight.nan_to_num(0, 0)[:, None, None, None]).sum(-1)

    def replay(self, gain: float = 1.0) -> Replay:
        """The nonlinear change under the worst case."""
        if self.worst_signs is None:
            return replay_qoi(self.solution, math.inf, gain)
        matrices = self.analysis._matrices(self.options.Q)
        return replay_trajectory(self.solution, gain * self.worst_signs, matrices)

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


def assess(problem: Problem, model: Model, options: Options, ode_tolerance: float) -> Assessment:
    system = System(problem, model)
    options.check_lengths(system.n_g, system.n_q)
    assessment = _assess(integrate(system, ode_tolerance, panels=_PANELS), options)
    while assessment.solver_excess() > 1 and assessment.solution.tolerance > TIGHTEST:
        previous = assessment
        tighter = integrate(system, previous.next_ode_tolerance(), panels=_PANELS, like=previous.solution)
        assessment = _assess(tighter, options)
        if assessment.solver_excess() > 0.7 * previous.solver_excess():
            break  # roundoff or chaos, which no tolerance mends
    return assessment


def _assess(solution: Solution, options: Options) -> Assessment:
    analysis = Analysis(solution)
    if options.goal == "qoi":
        sensitivity = solution.adjoint.masses.abs()
        return Assessment(analysis, options, solution.qoi, analysis._bounds, solution.qoi_error, sensitivity, None)
    matrices = analysis._matrices(options.Q)
    size, drift = (q_norm(x, matrices, solution.mesh.node_weights)[:, None] for x in (solution.x, solution.correction))
    worst = worst_trajectory(solution, matrices, math.inf, precision=1e-4)
    error = drift + solution.tolerance * size
    return Assessment(analysis, options, size, worst.upper[:, None], error, worst.masses.abs()[..., None], worst.s)
