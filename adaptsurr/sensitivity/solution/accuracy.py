"""Turn one relative tolerance into all that a solver needs: absolute tolerances, a longest step, and stops."""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.tensors import ROUNDOFF
from adaptsurr.ode.pulses import flanks
from adaptsurr.ode.steppers.step import Accuracy
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import MAX_WORK
from adaptsurr.sensitivity.backends import TRACE_SHARE, backend_for
from adaptsurr.sensitivity.solution.record import Solution
from adaptsurr.statement.form import StandardForm

LOOSEST = 1e-3
"""Above this tolerance, a solve is hardly cheaper, and its estimate of its own error is unreliable."""
TIGHTEST = 1e-12
"""Below this tolerance, roundoff outweighs what the solver gains."""
ORIGIN_ROUNDING = 4 * ROUNDOFF
"""The share of a state's origin, from which it is measured, below which no step's error can be told from rounding."""

_RELATIVE_DOWN_TO = 1e-2  # share of a state's size, below which its tolerance is absolute. Less costs steps near zeros
_FEWEST_STEPS = 16  # so that a solver which starts at rest cannot stride over the whole span


def solver_accuracy(
    system: OdeSystem, tolerance: float, like: Solution | None, work: float, atol_factors: Tensor | None = None
) -> Accuracy:
    """Return the solver's settings for a relative `tolerance`, and at most `work` calls of the right-hand side.

    `like` is a similar solution, if there is one. It gives the states' sizes, the stops and, unless they are passed,
    the `atol_factors` (n_s, n_x) on the absolute tolerances.
    """
    form = system.form
    sizes = _state_sizes(form, like)
    if atol_factors is not None:
        sizes = sizes * atol_factors
    elif like is not None:
        sizes = sizes * like.atol_factors
    t0, tf = form.t_span
    return Accuracy(
        rtol=tolerance,
        atol=torch.maximum(_RELATIVE_DOWN_TO * tolerance * sizes, ORIGIN_ROUNDING * form.origin.abs()),
        max_step=min((tf - t0) / _FEWEST_STEPS, form.max_step),
        stops=like.stops if like else flanks(system),
        work=min(work, MAX_WORK),
        origin=form.origin if form.origin.any() else None,
    )


def _state_sizes(form: StandardForm, like: Solution | None) -> Tensor:
    """Return how far from its origin each state is expected to go (n_s, n_x)."""
    sizes = (form.x0 - form.origin).abs() if like is None else (like.x - form.origin[:, None]).abs().amax(1)
    if form.state_ranges is not None:
        return torch.where(sizes > 0, sizes, form.state_ranges)
    # A state that is zero gives no hint of its size, so it is taken to be a small share of the largest.
    largest = sizes.amax(-1, keepdim=True)
    share = backend_for(form).zero_site_share if form.terms[0].sites > 1 else TRACE_SHARE
    return torch.where(sizes > 0, sizes, share * torch.where(largest > 0, largest, 1.0))
