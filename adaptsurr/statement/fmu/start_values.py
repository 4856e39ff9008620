"""A user's start values for an FMU, checked and put in the form that FMPy takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from adaptsurr.errors import InputError, unknown_name
from adaptsurr.statement.fmu.description import FmuVariable, entry_count

# NumPy's names for the integer types whose own names do not give their size, as FMI 3's Int8 to UInt64 do.
_UNSIZED_INTEGERS = {"Integer": "int32", "Enumeration": "int64"}


def checked_start_values(variables: Mapping[str, FmuVariable], given: Mapping[str, Any]) -> dict[str, Any]:
    """Check each value against its variable, and return them as FMPy takes them.

    A structural parameter may set the dimension of an array, so this also updates the `shape` of the `variables`.
    """
    for name in given:
        if not isinstance(name, str) or name not in variables:
            raise unknown_name("FMU variable", name, variables)

    scalars = {
        name: _checked_scalar(variables[name], value) for name, value in given.items() if not variables[name].shape
    }
    for variable in variables.values():
        if variable.dimensions:
            variable.shape = tuple(_length(dimension, scalars) for dimension in variable.dimensions)
    arrays = {name: _checked_array(variables[name], value) for name, value in given.items() if variables[name].shape}
    return scalars | arrays


def with_outputs(start_values: Mapping[str, Any], outputs: list[FmuVariable], g: np.ndarray) -> dict[str, Any]:
    """Return the start values, with g's outputs set to these values (n_g,)."""
    combined = dict(start_values)
    entries = iter(g.tolist())
    for variable in outputs:
        values = [next(entries) for _ in range(entry_count(variable))]
        combined[variable.name] = values if variable.shape else values[0]
    return combined


def is_structural(variable: FmuVariable) -> bool:
    """Return whether this is a structural parameter of FMI 3, which can be set in Configuration Mode only."""
    return bool(variable.causality == "structuralParameter")


def _length(dimension: Any, scalars: Mapping[str, Any]) -> int:
    """Return the length of an array's dimension, which is either fixed or the value of a parameter."""
    if dimension.start is not None:
        return int(dimension.start)
    parameter = dimension.variable
    return int(scalars.get(parameter.name, parameter.start))


def _checked_array(variable: FmuVariable, value: Any) -> list[Any]:
    """Return an array's entries row by row, as the standard lays them out. The value may be nested, flat or text."""
    entries = np.array(value.split() if isinstance(value, str) else value, dtype=object)
    flat_shape = (entry_count(variable),)
    if entries.shape not in (variable.shape, flat_shape):
        raise InputError(
            f"The start value of {variable.name} must have the shape {variable.shape}; got {value!r:.100}."
        )
    return [_checked_scalar(variable, entry) for entry in entries.ravel()]


def _checked_scalar(variable: FmuVariable, value: Any) -> Any:
    """Return one entry, checked if it is an integer. FMPy would cut 2.7 down to 2, and wrap one that is too large."""
    is_integer = "Int" in variable.type or variable.type == "Enumeration"
    if not is_integer:
        return value
    limits = np.iinfo(_UNSIZED_INTEGERS.get(variable.type, variable.type.lower()))
    try:
        whole = int(value)
        is_exact = isinstance(value, str) or whole == value  # int() takes only text that is a whole number
        fits = is_exact and limits.min <= whole <= limits.max
    except (TypeError, ValueError, OverflowError):
        fits = False
    if not fits:
        raise InputError(
            f"The start value of {variable.name} must be a whole number that fits its type, {variable.type}; got "
            f"{value!r:.100}."
        )
    return whole
