"""An estimate of the solver's error in each answer, from the residual ρ weighed by the adjoint λ.

The answers have been corrected by ∫ λᵀρ dt, so they are usually far better than this. The estimate is the size of that
correction, with no cancellation between the solver's steps, plus allowances for what the correction cannot see.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.mesh.mesh import Mesh
from adaptsurr.sensitivity.solution.accuracy import ORIGIN_ROUNDING

_ROUNDING = 100 * ROUNDOFF  # share of an answer or an integral that is allowed for the rounding of its many terms
_STEPPED_OVER = 100  # times one step's tolerance. A solver that had seen such a residual would have cut its step
_MOST_NEW_STOPS = 64  # from one solve. Each costs the next solve a step


def solver_error(
    linearisation: Linearisation,
    adjoint: Adjoint,
    qoi: Tensor,
    cost_dt: Tensor,
    *,
    step_error: Tensor,
    unresolved_error: Tensor,
) -> Tensor:
    """Return the estimate (n_s, n_q).

    Args:
        linearisation: Of the trajectory.
        adjoint: Of the answers.
        qoi: The answers (n_s, n_q).
        cost_dt: The running costs times the quadrature weights (n_s, N, 3, n_q).
        step_error: The `one_step_error`, which allows for a kink that falls between the points of the residual.
        unresolved_error: The allowance for states below their absolute tolerance (n_s, n_q).
    """
    error = _size_of_correction(linearisation, adjoint) + step_error + unresolved_error + _ROUNDING * qoi.abs()
    of_integrals = linearisation.mesh.quadrature_error + _ROUNDING * cost_dt.abs().sum((1, 2))
    integrals = _integral_answers(linearisation.system)
    error[:, integrals] += of_integrals[:, : len(integrals)]
    return error


def one_step_error(system: OdeSystem, adjoint: Adjoint, x: Tensor, tolerance: float) -> Tensor:
    """Return the most that one step's full tolerance does to each answer (n_s, n_q). The states x are at the nodes."""
    origin = system.form.origin[:, None]
    state_error = (x - origin).abs_().mul_(tolerance).add_(ORIGIN_ROUNDING * origin.abs())
    effects = adjoint.states[:, :, : system.n_x].abs().mul_(state_error[..., None])
    return effects.sum(2).amax(1)


def times_stepped_over(adjoint: Adjoint, mesh: Mesh, step_error: Tensor) -> list[float]:
    """Return the middles of the intervals whose residual is so large that the solver must have missed something."""
    # An answer with no `step_error` gives nothing to compare with, so it asks for no stop.
    excess = (adjoint.residual_effects.abs() / step_error[:, None]).nan_to_num(0, 0).amax((0, 2))
    worst = excess.topk(min(_MOST_NEW_STOPS, len(excess)))
    return mesh.midpoints[worst.indices[worst.values > _STEPPED_OVER]].tolist()


def _size_of_correction(linearisation: Linearisation, adjoint: Adjoint) -> Tensor:
    """Return the sum over the solver's steps of |∫ λᵀρ dt|: (n_s, n_q)."""
    knots = linearisation.trajectory.knots
    step_of_interval = torch.searchsorted(knots[1:-1], linearisation.mesh.midpoints)
    n_s, _, n_q = adjoint.residual_effects.shape
    by_step = torch.zeros(n_s, len(knots), n_q, dtype=F64)
    by_step.index_add_(1, step_of_interval, adjoint.residual_effects)
    return by_step.abs().sum(1)


def _integral_answers(system: OdeSystem) -> list[int]:
    """Return the indices of the answers that integrate a running cost, in the order of those costs."""
    if not system.form.columns:  # the problem has plain QoIs alone
        return list(range(system.n_q))
    return [i for i, column in enumerate(system.form.columns) if column.kind == "integral"]
