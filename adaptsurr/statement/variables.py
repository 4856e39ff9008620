"""What a user may choose: parameters, and controls that change over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import as_float64
from adaptsurr.derivatives.calling import as_given, inside_numpy
from adaptsurr.errors import InputError
from adaptsurr.statement.control import Control


@dataclass(frozen=True, eq=False)
class Variable:
    """A parameter or a control that `optimize` may choose.

    Give the Problem a dict of them as `variables`. Each of its functions then takes their values u, in the dict's
    order, as its last argument.

    Attributes:
        value: The value with which `refine` runs the problem, and from which `optimize` starts. It is a number, or for
            a control also a scalar `Control`. It must lie within the bounds.
        bounds: (low, high), both finite.
        control: Whether it may change over time. Otherwise it is a parameter, which is constant over the run.

    Raises:
        InputError: If the bounds or the value are not of these forms.

    Example:
        >>> mass = asr.Variable(2.0, bounds=(1, 5))
        >>> thrust = asr.Variable(asr.Control([0, 1], [0.0, 0.5]), bounds=(0, 1), control=True)
    """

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
            return
        number = as_float64(self.value, "A variable's value")
        if number.dim() != 0:
            raise InputError(f"A variable's value must be one number or a Control; got {self.value!r:.100}.")
        object.__setattr__(self, "value", number.item())


class VariableValues:
    """The function u(t), which gives the values of a Problem's n_u `variables` in the dict's order.

    Attributes:
        names: The variables' names.
        breakpoints: The times at which any of them has a jump or a corner.
        jumps: The times at which any of them has a jump.
    """

    def __init__(self, variables: Any) -> None:
        if not isinstance(variables, Mapping) or not variables or not all(isinstance(name, str) for name in variables):
            raise InputError(f"variables must be a dict of adaptsurr.Variable by name; got {variables!r:.100}.")
        for name, variable in variables.items():
            _check_variable(name, variable)

        self.names = tuple(variables)
        self._values = [variable.value for variable in variables.values()]
        controls = [value for value in self._values if isinstance(value, Control)]
        self.breakpoints = [t for control in controls for t in control.breakpoints]
        self.jumps = [t for control in controls if control.kind == "held" for t in control.breakpoints]
        self._joint_table = _joint_table(self._values)

    def __call__(self, t: Tensor | float) -> Any:
        """Return u (n_u,) at one time: a tensor, or an array within a function that is written for NumPy."""
        if self._joint_table is not None and not inside_numpy():
            return self._joint_table(t)
        return as_given([value(t) if isinstance(value, Control) else value for value in self._values])


def _check_variable(name: str, variable: Any) -> None:
    if not isinstance(variable, Variable):
        raise InputError(f"The variable {name} must be an adaptsurr.Variable(value, bounds); got {variable!r}.")
    low, high = variable.bounds
    numbers = variable.value.values.tolist() if isinstance(variable.value, Control) else [variable.value]
    for number in numbers:
        if not low <= number <= high:
            raise InputError(f"The variable {name} has the value {number:g}, outside its bounds {(low, high)}.")


def _joint_table(values: list[float | Control]) -> Control | None:
    """Return one Control with a column for each variable, so that a single lookup serves them all.

    Return None unless there are controls, and all are of one kind and on one grid.
    """
    controls = [value for value in values if isinstance(value, Control)]
    if not controls:
        return None
    times = controls[0].times
    kind = controls[0].kind
    if any(control.kind != kind or not control.times.equal(times) for control in controls):
        return None
    columns = [value.values if isinstance(value, Control) else torch.full_like(times, value) for value in values]
    return Control(times, torch.stack(columns, 1), kind)
