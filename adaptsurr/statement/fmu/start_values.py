"""A user's start values for an FMU, checked and put in the form that FMPy takes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from adaptsurr.errors import InputError, unknown_name

_C_INTEGER = "int32"  # FMI 2's Integer. FMI 3's types are named for their size.


def checked_start_values(variables: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Check each value against its variable, and resize the arrays whose dimensions the values set."""
    for name in given:
        if not isinstance(name, str) or name not in variables:
            raise unknown_name("FMU variable", name, variables)
    scalars = {name: _scalar(variables[name], value) for name, value in given.items() if not variables[name].shape}
    for variable in variables.values():
        if variable.dimensions:
            variable.shape = tuple(_length(dimension, scalars) for dimension in variable.dimensions)
    arrays = {name: _array(variables[name], value) for name, value in given.items() if variables[name].shape}
    return scalars | arrays


def is_structural(variable: Any) -> bool:
    """Such a parameter can be set in Configuration Mode only."""
    return bool(variable.causality == "structuralParameter")


def _length(dimension: Any, scalars: Mapping[str, Any]) -> int:
    if dimension.start is not None:
        return int(dimension.start)
    return int(scalars.get(dimension.variable.name, dimension.variable.start))


def _array(variable: Any, value: Any) -> list[Any]:
    """Flat, row by row, as the standard lays an array out."""
    entries = np.array(value.split() if isinstance(value, str) else value, dtype=object)
    if entries.shape not in (variable.shape, (math.prod(variable.shape),)):
        raise InputError(
            f"The start value of {variable.name} must have the shape {variable.shape}; got {value!r:.100}."
        )
    return [_scalar(variable, entry) for entry in entries.ravel()]


def _scalar(variable: Any, value: Any) -> Any:
    """FMPy would cut 2.7 down to 2, and wrap a number that is too large for its type."""
    if "Int" not in variable.type and variable.type != "Enumeration":
        return value
    limits = np.iinfo({"Integer": _C_INTEGER, "Enumeration": "int64"}.get(variable.type, variable.type.lower()))
    try:
        whole = int(value)
        fits = (isinstance(value, str) or whole == value) and limits.min <= whole <= limits.max
    except (TypeError, ValueError, OverflowError):
        fits = False
    if not fits:
        raise InputError(
            f"The start value of {variable.name} must be a whole number that fits its type, {variable.type}; got "
            f"{value!r:.100}."
        )
    return whole
