"""Values that stand in for g where it is not yet known: at the start, and while g's own inputs are read.

The FMU needs some value then, although the result must not depend on it. It may be undefined at the obvious one, as
x / g is at 0, or sqrt(g − x) is below x. So others are tried.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from adaptsurr.errors import InputError
from adaptsurr.statement.fmu.description import FmuVariable, entry_count, entry_labels
from adaptsurr.statement.fmu.instance import Instance, Refusal

# Changes of g, as multiples of its own size, that are tried in turn: near and far, on both sides.
_SHIFTS = (1.0, -1.0, 1e3, -1e3)


def shifted_values(g: np.ndarray) -> list[np.ndarray]:
    """Return other values to try where the FMU is undefined at g."""
    size = np.where(g == 0, 1.0, abs(g))  # a zero has no size of its own, and would not move
    return [g + factor * size for factor in _SHIFTS]


def find_start(instance: Instance) -> None:
    """Set the instance's `start`. g's outputs keep their start values, unless the FMU is defined only at others.

    If it initialises but has no rates at any value that is tried, the start values are kept. If it does not initialise
    with them either, raise an InputError.
    """
    failure = None
    try:
        instance.start = instance.initialise()
    except Refusal as refusal:
        failure = refusal
    if failure is None and instance.is_defined_at(instance.start):
        return

    given = instance.start.g if failure is None else declared_start_values(instance.outputs)
    for g in shifted_values(given):
        with suppress(Refusal):
            instance.start = instance.initialise(g)
            if instance.is_defined_at(instance.start):
                return

    if failure is not None:
        raise InputError(f"{failure} {advice_on_start_values(instance.outputs)}") from failure
    instance.start = instance.initialise(given)  # back from the values that were tried


def advice_on_start_values(outputs: list[FmuVariable]) -> str:
    """Return what a user can do if no stand-in is found."""
    return (
        f"If it is undefined at the start values of {entry_labels(outputs)}, give typical ones in start_values: "
        "they are used wherever g is not yet known."
    )


def declared_start_values(outputs: list[FmuVariable]) -> np.ndarray:
    """Return the start values in the description, for an FMU that cannot be asked. One may stand for a whole array."""
    parts = []
    for variable in outputs:
        words = str(variable.start or 0).split()
        parts.append(np.resize(np.array(words, dtype=float), entry_count(variable)))
    return np.concatenate(parts)
