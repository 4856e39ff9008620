"""Solve and analyse the ODE, and do so again while a state that matters lies below its absolute tolerance."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from adaptsurr.errors import SolveFailed
from adaptsurr.ode.forward import solve
from adaptsurr.ode.heap import make_room_beside
from adaptsurr.ode.multiple_shooting import Guess, solve_from
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import MAX_WORK
from adaptsurr.sensitivity.backends import backend_for
from adaptsurr.sensitivity.solution.accuracy import solver_accuracy
from adaptsurr.sensitivity.solution.analysis import Attempt, Settings, analyse_trajectory
from adaptsurr.sensitivity.solution.record import Solution

_DEFAULT_PANELS = 128  # the fewest in the mesh. More resolve a bound's density better, and take longer
# An unresolved state gives no hint of its true size, so its absolute tolerance falls by many decades at a time.
_ATOL_REDUCTION = 1e-20
_LEAST_ATOL_FACTOR = 1e-50  # so each state costs three more solves at most, even if it truly reaches zero


def integrate(
    system: OdeSystem,
    tolerance: float,
    *,
    panels: int = _DEFAULT_PANELS,
    like: Solution | None = None,
    work: float = MAX_WORK,
) -> Solution:
    """Return the system's solution, with its answers, their adjoints and an estimate of the solver's error.

    Args:
        system: The ODE with its model of g.
        tolerance: The solver's relative tolerance.
        panels: The fewest panels in the mesh.
        like: A similar solution, from which this one starts.
        work: The most calls of the right-hand side for each solve.

    Raises:
        SolveFailed: If the solve breaks down or runs out of work, or an answer or its sensitivity is not finite.
    """
    by_differences = system.form.dynamics.is_numpy
    if like is None:
        guess = system.form.guess
        atol_factors = torch.ones_like(system.form.x0)
        # Differences take dozens of calls a point, which interpolation saves. But a trial cannot check that it is safe.
        interpolate = by_differences and not system.trial
    else:
        make_room_beside(like.trajectory)  # it stays in memory beside the new solution
        guess = Guess(like.trajectory.knots, like.trajectory.states)
        atol_factors = like.atol_factors
        interpolate = like.linearisation.interpolates
    backend = backend_for(system.form)

    def attempt_with(atol_factors: Tensor) -> Attempt:
        settings = Settings(
            backend=backend,
            accuracy=solver_accuracy(system, tolerance, like, work, atol_factors),
            atol_factors=atol_factors,
            panels=panels,
            by_differences=by_differences,
            interpolate=interpolate,
        )
        return _solve_and_analyse(system, guess, settings)

    attempt = attempt_with(atol_factors)
    while (attempt.unresolved & (atol_factors > _LEAST_ATOL_FACTOR)).any():
        lowered = torch.where(attempt.unresolved, _ATOL_REDUCTION * atol_factors, atol_factors)
        atol_factors = lowered.clamp(min=_LEAST_ATOL_FACTOR)
        try:
            attempt = attempt_with(atol_factors)
        except SolveFailed:  # the last attempt stands, and its error allows for the unresolved states
            break
    if isinstance(attempt.outcome, SolveFailed):
        raise attempt.outcome
    return attempt.outcome


def _solve_and_analyse(system: OdeSystem, guess: Guess | None, settings: Settings) -> Attempt:
    """Solve from the `guess` if there is one and that works, and otherwise step by step. Then analyse the result."""
    trajectory = None if guess is None else solve_from(guess, system, settings.accuracy)
    if trajectory is None:
        trajectory = solve(system, settings.accuracy)
    if system.offset:  # a replay is analysed beside two other solutions
        make_room_beside(trajectory)
    with np.errstate(all="ignore"):  # a poor surrogate may overflow a sweep, which is then reported as a failure
        return analyse_trajectory(system, trajectory, settings)
