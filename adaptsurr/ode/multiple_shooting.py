"""The forward solve, where a path near the solution is known: all steps at once, joined by Newton's method.

A call of the dynamics costs about the same for a thousand points as for one. So this is many times faster than stepping
through a control with hundreds of pieces. The steps and their error control are those of the ordinary solver.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics import recurrences
from adaptsurr.basics.tensors import F64, ROUNDOFF, subdivided
from adaptsurr.ode.steppers.step import STAGES, Accuracy, batched_steps, quartic
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trajectory import Trajectory

_ITERATIONS = 12  # a path that needs more was not near, or crosses a jump that only stepping resolves
_GAP = 0.2  # share of a step's tolerance by which it may miss the start of the next
_AIMED_ERROR = 0.4  # share of the tolerance for a step that is cut, so that it need not be cut again
_MOST_PARTS = 8  # into which a step is cut at once, since its error may be that of a poor start
_ORDER = 5
_FEWEST_STEPS = 128  # a step in NumPy costs half a millisecond, and the usual few iterations here cost 60 ms


class Guess(NamedTuple):
    """A path near the solution."""

    knots: Tensor  # where steps should end: (m,)
    states: Callable[[Tensor], Tensor]  # (n_s, ...) -> (n_s, ..., n_x)


def solve_from(guess: Guess, system: OdeSystem, accuracy: Accuracy) -> Trajectory | None:
    """None if this method does not suit the problem, is the slower one, or does not converge."""
    form = system.form
    if form.events or form.stiff or form.large or _stepping_is_faster(guess, system):
        return None
    return solve_by_newton(guess, system, accuracy)


def _stepping_is_faster(guess: Guess, system: OdeSystem) -> bool:
    """A step costs several times as much for an ensemble, which stays in torch, and in a replay, which needs ε."""
    if system.n_s > 1 or system.offset is not None:
        return False
    steps = len(guess.knots) + len(system.form.breakpoints)  # the stepper starts afresh at each breakpoint
    return steps < _FEWEST_STEPS


def solve_by_newton(guess: Guess, system: OdeSystem, accuracy: Accuracy) -> Trajectory | None:
    """None if it does not converge. Stepping then finds the cause."""
    form = system.form
    knots = _first_knots(guess, system, accuracy)
    x = guess.states(knots.expand(system.n_s, -1)).clone()
    x[:, 0] = form.x0
    origin = form.origin[:, None]

    for _ in range(_ITERATIONS):
        work = STAGES * (len(knots) - 1)
        if work > accuracy.work or not x.isfinite().all():
            return None
        steps = batched_steps(lambda t, states: system.dynamics(t, states, system.g(t, states)), knots, x[:, :-1])
        gaps = steps.rise - x.diff(dim=1)
        size = (x - origin).abs()
        tolerance = accuracy.atol[:, None] + accuracy.rtol * torch.maximum(size[:, :-1], size[:, 1:])
        errors = (steps.error.abs() / tolerance).amax((0, 2))
        if not errors.isfinite().all():
            return None

        polynomials = quartic(knots.diff()[:, None], x[:, :-1], x[:, 1:], steps.slope0, steps.slope1, steps.bump)
        ends = knots[-1].repeat(system.n_s)
        path = Trajectory(knots, polynomials, ends, torch.zeros_like(ends, dtype=torch.bool), work)
        if errors.max() <= 1 and (gaps.abs() <= _GAP * tolerance + 2 * ROUNDOFF * x[:, 1:].abs()).all():
            return path

        correction = _newton_step(system, path, gaps, tolerance.amax(1))
        if correction is None:
            return None
        parts = torch.where(errors > 1, (errors / _AIMED_ERROR) ** (1 / _ORDER), 1.0).ceil().clamp(max=_MOST_PARTS)
        knots = subdivided(knots, parts.long())
        x = path.states(knots.expand(system.n_s, -1)) + subdivided(correction.transpose(0, 1), parts.long()).transpose(
            0, 1
        )
    return None


def _first_knots(guess: Guess, system: OdeSystem, accuracy: Accuracy) -> Tensor:
    """The guess's own, less those that only rounding keeps apart from a time at which a step must end."""
    t0, tf = system.form.t_span
    needed = torch.tensor([t0, tf, *system.form.breakpoints, *accuracy.stops], dtype=F64).unique()
    own = guess.knots[(guess.knots > t0) & (guess.knots < tf)]
    after = torch.searchsorted(needed, own)
    apart = torch.minimum(needed[after] - own, own - needed[after - 1]) > 1e3 * ROUNDOFF * max(abs(t0), abs(tf))
    knots = torch.cat([needed, own[apart]]).unique()
    return subdivided(knots, (knots.diff() / accuracy.max_step - 1e-9).ceil().long().clamp(min=1))


def _newton_step(system: OdeSystem, path: Trajectory, gaps: Tensor, scale: Tensor) -> Tensor | None:
    """The changes δ of the states at the knots with δ[k + 1] = Φ[k] δ[k] + gaps[k], from δ[0] = 0.

    Φ is the exponential of the Jacobian at each step's middle. It is taken in units of `scale` (n_s, n_x), since an
    exponential is inaccurate where the states' units are decades apart.
    """
    n_x, lengths = system.n_x, path.knots.diff()
    middles = (path.knots[:-1] + lengths / 2).expand(system.n_s, -1)
    jacobians = system.jacobians(middles, path.states(middles)).a[..., :n_x, :n_x]
    exponents = lengths[:, None, None] * jacobians * (scale[:, None] / scale[..., None])[:, None]
    if not exponents.isfinite().all():
        return None
    transitions = torch.linalg.matrix_exp(exponents.contiguous())
    sources = torch.nn.functional.pad(gaps / scale[:, None], (0, 0, 1, 0))
    return recurrences.sweep(recurrences.band(transitions), sources[..., None], backward=False)[..., 0] * scale[:, None]
