"""Trials that show, before any query, whether an FMU is a plain function of the time, the states and g."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.instance import Fmu, Point, Refusal, labels

_TRIALS = 12  # each costs a few calls, and together they cover the span
_NUDGE = 1e-3  # of each state: off the start, where a product may be zero, yet where the FMU is likely to be defined
# Changes of g for the trial starts, in its own size. The small stay within a narrow range, the large pass a saturation.
_START_SHIFTS = (0.01, -0.01, 1.0, -1.0, 1e3, -1e3)
# Changes of the states for an anchor. The farther it is from the start, the surer an iteration has to move from it.
_ANCHOR_SHIFTS = (0.1, -0.1, 0.01, -0.01, _NUDGE, -_NUDGE)

# Relative differences between two evaluations that should agree.
_ROUNDING = 1e-12  # up to here, the order of the calls plays no part
_DEPENDENCE = 1e-9  # well above rounding, and below any tolerance that an answer can reach
_MEMORY = 1e-6  # what a well converged iteration within the FMU may leave
_LOOSEST_ITERATION = 1e-3  # more than this is no iteration's tolerance


def refuse_start_from_g(fmu: Fmu) -> None:
    """The bounds take the start as fixed, so g's error must have no way into it."""
    moved = {state.name for state in fmu.states if fmu.declared_causes(state, initially=True)}
    points = _trials(fmu)
    fmu.restart(fmu.g0)
    rates = fmu.sweep(points)
    rates_moved = False
    # Unequal shares, so that the changes of two outputs do not cancel.
    shift = _size(fmu.g0) * np.random.default_rng(0).uniform(0.5, 1, len(fmu.g0))
    for factor in _START_SHIFTS:
        with suppress(Refusal):
            x0 = fmu.restart(fmu.g0 + factor * shift)
            changed = abs(x0 - fmu.x0) > _DEPENDENCE * abs(fmu.x0)
            moved.update(np.array(labels(fmu.states))[changed].tolist())
            rates_moved |= _differ(rates, fmu.sweep(points), _LOOSEST_ITERATION if fmu.anchor else _DEPENDENCE)
    fmu.restart()
    outputs = labels(fmu.outputs)
    if moved:
        raise InputError(
            f"{fmu.name} works out the initial value of {', '.join(sorted(moved))} from g's outputs {outputs}, as a "
            "start in steady state does. The bound would miss that part of g's error. Export it with a fixed start "
            "value for each such state, as with Modelica's fixed=true, which start_values can then set."
        )
    if rates_moved:
        raise InputError(
            f"{fmu.name} keeps something that it works out at the start from g's outputs {outputs}, such as a "
            "parameter. The bound would miss that part of g's error. Export it with a fixed value for that."
        )


def refuse_loops(fmu: Fmu, read: list[Any]) -> None:
    """g's inputs must be known before g is."""
    for variable in read:
        direct = bool(fmu.declared_causes(variable))
        for t, x, g in _trials(fmu):
            with suppress(Refusal):
                moved = fmu.read([variable], t, x, g)
                still = fmu.read([variable], t, x)
                tolerance = _MEMORY if fmu.anchor else _DEPENDENCE
                direct |= bool((abs(moved - still) > tolerance * abs(still)).any())
        if direct:
            raise InputError(
                f"{variable.name} is an input of g, and depends directly on g's outputs {labels(fmu.outputs)}: an "
                "algebraic loop. Choose inputs that follow from the time and the states alone."
            )


def refuse_memory(fmu: Fmu) -> None:
    """The adjoint visits the times in any order, which a delay does not survive.

    An iteration that starts from its last solution also depends on the order, but only within its tolerance, and no
    longer once every call follows one at the same point. Such an FMU is given that point as its anchor.
    """
    points = _trials(fmu)
    forward = fmu.sweep(points)
    backward = fmu.sweep(points[::-1])[::-1]
    remembers = _differ(forward, backward, _LOOSEST_ITERATION)
    if not remembers and _differ(forward, backward, _ROUNDING):
        fmu.anchor = _anchor(fmu)
        backward = fmu.sweep(points[::-1])[::-1]
    if remembers or _differ(fmu.step_through(points), backward, _MEMORY):
        raise InputError(
            f"{fmu.name} remembers its earlier calls, as a delay does. Its rates must follow from the time, the states "
            "and the inputs alone. If it solves equations by iteration, export it with a tighter tolerance for them."
        )


def _anchor(fmu: Fmu) -> Point | None:
    """A point away from the start at which the FMU is defined."""
    for factor in _ANCHOR_SHIFTS:
        point = fmu.t_span[0], fmu.x0 + factor * _size(fmu.x0), fmu.g0
        if np.isfinite(fmu.sweep([point])).all():
            return point
    return None


def _trials(fmu: Fmu) -> list[Point]:
    """Points beside the start, over the whole span, in order of increasing time."""
    random = np.random.default_rng(0)
    points = []
    for t in np.linspace(min(fmu.t_span), max(fmu.t_span), _TRIALS).tolist():
        x = fmu.x0 + _NUDGE * _size(fmu.x0) * random.uniform(-1, 1, fmu.n_x)
        g = fmu.g0 + _size(fmu.g0) * random.random()
        points.append((t, x, g))
    return points


def _size(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, 1.0, values)


def _differ(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    """Relative to each column's largest value. A refused point, which is NaN, counts for nothing."""
    scale = np.where(np.isfinite(first), abs(first), 0).max(0)
    with np.errstate(invalid="ignore"):
        return bool((abs(first - second) > tolerance * scale).any())
