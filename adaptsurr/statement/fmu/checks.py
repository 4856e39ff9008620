"""Trials that show, before any query, whether an FMU is a plain function of the time, the states and g.

Each raises an InputError if it is not. `refuse_memory` must come first, since the others use the anchor that it sets.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.description import FmuVariable, entry_labels
from adaptsurr.statement.fmu.functions import Fmu
from adaptsurr.statement.fmu.instance import Instance, Point, Refusal

_TRIAL_POINTS = 12  # each costs a few calls, and together they cover the span
_NUDGE = 1e-3  # of each state: off the start, where a product may be zero, yet where the FMU is likely to be defined
# Changes of g for the trial starts, in its own size. The small stay within a narrow range, the large pass a saturation.
_START_SHIFTS = (0.01, -0.01, 1.0, -1.0, 1e3, -1e3)
# Changes of the states for an anchor. The farther it is from the start, the surer an iteration has to move from it.
_ANCHOR_SHIFTS = (0.1, -0.1, 0.01, -0.01, _NUDGE, -_NUDGE)

# Relative differences between two evaluations that should agree.
_ROUNDING = 1e-12  # up to here, the order of the calls plays no part
_DEPENDENCE = 1e-9  # well above rounding, and below any tolerance that an answer can reach
_CONVERGED_ITERATION = 1e-6  # what a well converged iteration within the FMU may leave
_LOOSEST_ITERATION = 1e-3  # more than this is no iteration's tolerance


def refuse_memory(instance: Instance) -> None:
    """Refuse an FMU whose rates depend on its earlier calls, as with a delay. The adjoint visits times in any order.

    An iteration that starts from its last solution also depends on the order, but only within its tolerance, and no
    longer once every call follows one at the same point. Such an FMU is given that point as its anchor.
    """
    points = _trial_points(instance)
    forward = instance.rates_at_each(points)
    backward = _rates_in_reverse_order(instance, points)
    remembers = _differ(forward, backward, _LOOSEST_ITERATION)

    iterates = not remembers and _differ(forward, backward, _ROUNDING)
    if iterates:
        instance.anchor = _find_anchor(instance)
        backward = _rates_in_reverse_order(instance, points)  # again, now with the anchor

    # A delay may keep only the steps that are completed.
    if remembers or _differ(instance.step_through(points), backward, _CONVERGED_ITERATION):
        raise InputError(
            f"{instance.name} remembers its earlier calls, as a delay does. Its rates must follow from the time, the "
            "states and the inputs alone. If it solves equations by iteration, export it with a tighter tolerance for "
            f"them.{instance.advice_on_program}"
        )


def refuse_start_from_g(instance: Instance) -> None:
    """Refuse an FMU whose initialisation uses g. The bounds take the start as fixed, and would miss that error."""
    description = instance.description
    moved_states, rates_moved = _effects_of_starting_g(instance)
    for state in description.states:
        if description.start_depends_on(state, instance.outputs):
            moved_states.add(state.name)

    outputs = instance.output_labels
    if moved_states:
        raise InputError(
            f"{instance.name} works out the initial value of {', '.join(sorted(moved_states))} from g's outputs "
            f"{outputs}, as a start in steady state does. The bound would miss that part of g's error. Export it with "
            "a fixed start value for each such state, as with Modelica's fixed=true, which start_values can then set."
            f"{instance.advice_on_program}"
        )
    if rates_moved:
        raise InputError(
            f"{instance.name} keeps something that it works out at the start from g's outputs {outputs}, such as a "
            "parameter. The bound would miss that part of g's error. Export it with a fixed value for that."
            f"{instance.advice_on_program}"
        )


def refuse_algebraic_loops(fmu: Fmu, inputs: list[FmuVariable]) -> None:
    """Refuse inputs of g that depend directly on its outputs, since they must be known before g is."""
    instance = fmu.instance
    for variable in inputs:
        is_declared = instance.description.value_depends_on(variable, instance.outputs)
        if is_declared or _changes_with_g(fmu, variable):
            raise algebraic_loop(variable, instance.outputs)


def algebraic_loop(variable: FmuVariable, outputs: list[FmuVariable]) -> InputError:
    """Return the error for an input of g that depends directly on its outputs."""
    return InputError(
        f"{variable.name} is an input of g, and depends directly on g's outputs {entry_labels(outputs)}: an "
        "algebraic loop. Choose inputs that follow from the time and the states alone."
    )


def _effects_of_starting_g(instance: Instance) -> tuple[set[str], bool]:
    """Initialise the FMU with other values of g, and then return it to its start.

    Returns:
        The labels of the states whose initial value changed, and whether the rates at fixed points changed.
    """
    start = instance.start
    state_labels = np.array(entry_labels(instance.description.states))
    # An FMU with an anchor iterates, so its rates may differ by the iteration's tolerance without depending on g.
    rate_tolerance = _DEPENDENCE if instance.anchor is None else _LOOSEST_ITERATION
    points = _trial_points(instance)
    instance.initialise(start.g)  # so that the rates to compare with come from a new instance too
    rates = instance.rates_at_each(points)

    # Unequal shares, so that the changes of two outputs do not cancel.
    shares = np.random.default_rng(0).uniform(0.5, 1, len(start.g))
    shift = _nonzero(start.g) * shares
    moved_states = set()
    rates_moved = False
    for factor in _START_SHIFTS:
        with suppress(Refusal):
            other_start = instance.initialise(start.g + factor * shift)
            has_moved = abs(other_start.x - start.x) > _DEPENDENCE * abs(start.x)
            moved_states.update(state_labels[has_moved].tolist())
            rates_moved |= _differ(rates, instance.rates_at_each(points), rate_tolerance)
    instance.restart()
    return moved_states, rates_moved


def _changes_with_g(fmu: Fmu, variable: FmuVariable) -> bool:
    """Return whether a variable changes at any trial point when only g does."""
    tolerance = _DEPENDENCE if fmu.instance.anchor is None else _CONVERGED_ITERATION
    for t, x, g in _trial_points(fmu.instance):
        with suppress(Refusal):
            with_trial_g = fmu.read([variable], t, x, g)
            with_stand_in = fmu.read_without_g([variable], t, x)
            if (abs(with_trial_g - with_stand_in) > tolerance * abs(with_stand_in)).any():
                return True
    return False


def _rates_in_reverse_order(instance: Instance, points: list[Point]) -> np.ndarray:
    """Evaluate the last point first, and return the rates in the points' own order."""
    return instance.rates_at_each(points[::-1])[::-1]


def _find_anchor(instance: Instance) -> Point | None:
    """Return a point away from the start at which the FMU is defined, or None."""
    start = instance.start
    for factor in _ANCHOR_SHIFTS:
        point = Point(start.t, start.x + factor * _nonzero(start.x), start.g)
        if instance.is_defined_at(point):
            return point
    return None


def _trial_points(instance: Instance) -> list[Point]:
    """Return points beside the start, over the whole span, in order of increasing time."""
    start = instance.start
    random = np.random.default_rng(0)
    points = []
    for t in np.linspace(min(instance.t_span), max(instance.t_span), _TRIAL_POINTS).tolist():
        x = start.x + _NUDGE * _nonzero(start.x) * random.uniform(-1, 1, instance.n_x)
        g = start.g + _nonzero(start.g) * random.random()
        points.append(Point(t, x, g))
    return points


def _nonzero(values: np.ndarray) -> np.ndarray:
    """Return the values with 1 in place of 0, as a scale for changes of them."""
    return np.where(values == 0, 1.0, values)


def _differ(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    """Return whether two tables of rates differ, relative to each column's largest value.

    A refused point, which is NaN, counts for nothing.
    """
    scale = np.where(np.isfinite(first), abs(first), 0).max(0)
    with np.errstate(invalid="ignore"):
        return bool((abs(first - second) > tolerance * scale).any())
