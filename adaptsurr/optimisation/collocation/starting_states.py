"""States for collocation to start from: the integrator's, for as long as they can be believed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from adaptsurr.errors import SolveFailed
from adaptsurr.ode.forward import solve
from adaptsurr.ode.multiple_shooting import solve_from
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory
from adaptsurr.optimisation.collocation.grid_trajectory import FIRST_INTERVALS, GridTrajectory
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.scales import ranges_for_trial_run
from adaptsurr.sensitivity.solution import solver_accuracy

# For the integrator. Its states are only a start, so they are not worth much work.
_TOLERANCE = 1e-3
_MOST_WORK = 20_000  # calls of the right-hand side

_FINE_GRID = 2 * FIRST_INTERVALS  # nodes, beyond which Newton's method is worth trying even from states at rest
_FAR_OUTSIDE = 0.1  # share of the domain's width beyond which a start's states are not believed


def with_integrated_states(start: GridTrajectory, family: OdeFamily, models: Sequence[Any]) -> GridTrajectory:
    """Return the start with the states that its variables give.

    From the time when the inputs are far outside their domain or the solve fails, the states are held. If it fails at
    once, the start keeps its own.
    """
    form = family.standard_form(start.as_problem(family))
    system = OdeSystem(replace(form, state_ranges=ranges_for_trial_run(form.x0)), models)
    trajectory = _integrate_while_possible(system, start)
    if trajectory is None:
        return start
    t = trajectory.times(torch.tensor(start.real_times(start.nodes_and_middles)))
    last_believed = _last_time_inside(system, trajectory, t)
    return start._replace(x=trajectory.states(t.minimum(last_believed)).numpy())


def _integrate_while_possible(system: OdeSystem, start: GridTrajectory) -> Trajectory | None:
    """Return the solution, or as much of it as there was before a failure. None if there was nothing."""
    accuracy = solver_accuracy(system, _TOLERANCE, None, _MOST_WORK)
    try:
        by_newton = None
        if len(start.grid) > _FINE_GRID:
            by_newton = solve_from(start.as_integrator_guess(), system, accuracy)
        return by_newton or solve(system, accuracy)
    except SolveFailed as failure:
        return failure.solved


def _last_time_inside(system: OdeSystem, trajectory: Trajectory, t: Tensor) -> Tensor:
    """Return each member's last time (n_s, 1) of t (n_s, m) before any input is far outside its domain."""
    inputs = system.surrogates.split_inputs(system.inputs(t, trajectory.states(t)))
    inside = torch.ones_like(t, dtype=torch.bool)
    for term, z in zip(system.form.terms, inputs, strict=True):
        low, high = term.domain.T
        distance = (z - z.clamp(low, high)).abs()
        inside &= (distance <= _FAR_OUTSIDE * (high - low)).all((2, 3))
    n_inside = inside.cummin(1).values.sum(1, keepdim=True)
    return t.gather(1, (n_inside - 1).clamp(min=0))  # t0, if even that is outside
