"""What a user may choose: parameters, and controls that change over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import as_float64
from adaptsurr.derivatives.numpy_function import as_given, inside_numpy
from adaptsurr.errors import InputError
from adaptsurr.statement.control import Control


@dataclass(frozen=True, eq=False)
class Variable:
    """`value` is what `refine` runs and where `optimize` starts. With `control`, it may change over time."""

    value: float | Control
    bounds: tuple[float, float]
    control: bool = False

    def __post_init__(self) -> None:
        bounds = as_float64(self.bounds, "A variable's bounds")
        if bounds.shape != (2,) or bounds[0] > bounds[1]:
            raise InputError(f"A variable's bounds must be (low, high); got {self.bounds!r}.")
        object.__setattr__(self, "bounds", tuple(bounds.tolist()))
        if isinstance(self.value, Control):
            if not self.control or self.value.values.dim() != 1:
                raise InputError("A Control as a variable's value needs control=True, and one number at each time.")
        elif (number := as_float64(self.value, "A variable's value")).dim():
            raise InputError(f"A variable's value must be one number or a Control; got {self.value!r:.100}.")
        else:
            object.__setattr__(self, "value", number.item())


class Values:
    """u(t): the variables' values in the dict's order."""

    def __init__(self, variables: Any) -> None:
        if not isinstance(variables, Mapping) or not variables or not all(isinstance(name, str) for name in variables):
            raise InputError(f"variables must be a dict of adaptsurr.Variable by name; got {variables!r:.100}.")
        for name, variable in variables.items():
            if not isinstance(variable, Variable):
                raise InputError(f"The variable {name} must be an adaptsurr.Variable(value, bounds); got {variable!r}.")
            value, (low, high) = variable.value, variable.bounds
            for number in value.values.tolist() if isinstance(value, Control) else [value]:
                if not low <= number <= high:
                    raise InputError(f"The variable {name} has the value {number:g}, outside its bounds {(low, high)}.")
        self.names = tuple(variables)
        self._values = [variable.value for variable in variables.values()]
        self.breakpoints = [t for value in self._values if isinstance(value, Control) for t in value.breakpoints]
        held = [value for value in self._values if isinstance(value, Control) and value.kind == "held"]
        self.jumps = [t for value in held for t in value.breakpoints]
        self._together = _in_one_table(self._values)

    def __call__(self, t: Tensor | float) -> Any:
        if self._together is not None and not inside_numpy():
            return self._together(t)
        return as_given([value(t) if isinstance(value, Control) else value for value in self._values])


def _in_one_table(values: list[float | Control]) -> Control | None:
    """For one lookup in place of one for each control. None unless there are controls, all of one kind on one grid."""
    controls = [value for value in values if isinstance(value, Control)]
    if not controls:
        return None
    times, kind = controls[0].times, controls[0].kind
    if any(control.kind != kind or not control.times.equal(times) for control in controls):
        return None
    columns = [value.values if isinstance(value, Control) else torch.full_like(times, value) for value in values]
    return Control(times, torch.stack(columns, 1), kind)
