"""Where the variables u come from, which a problem's functions take as their last argument.

In a plain solve they are known functions of time. An optimiser needs derivatives by them, and gets those by *lifting*
them into the state: the standard form's state is then (x, u), so that a derivative by the state includes that by u.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from adaptsurr.derivatives.calling import as_given
from adaptsurr.statement.array_libraries import ArrayLibrary
from adaptsurr.statement.variables import VariableValues

Lifted = Literal["", "constant", "free"]
"""Whether the variables are appended to the state, and how.

- "": They are not.
- "constant": They are, with the equation u' = 0. That is an ODE which can be solved, as shooting needs.
- "free": They are, but the dynamics give no rate for them. Collocation chooses their values at each node.
"""


class VariableSource:
    """The source of a problem that has no variables, and the base of the others.

    Attributes:
        argument_names: What the problem's functions take after their usual arguments.
        state_labels: The labels of the states that are appended to the user's.
        breakpoints: The times at which u has a jump or a corner.
        jumps: Those at which it has a jump.
    """

    argument_names: tuple[str, ...] = ()
    state_labels: tuple[str, ...] = ()
    breakpoints: Sequence[float] = ()
    jumps: Sequence[float] = ()

    def initial_states(self, x0: Tensor, t0: Tensor) -> Tensor:
        """Return the standard form's initial states, from the user's (n_s, n_x)."""
        return x0

    def states_and_variables(self, t: Any, x: Any) -> tuple[Any, Any]:
        """Return the user's x, and u or None, from the user's time and the standard form's state."""
        return x, None

    def for_all_states(self, value: Any, u: Any, *, is_rate: bool) -> Any:
        """Complete the rates of the user's states, or their values after a reset, with those of any appended ones."""
        return value


class _FunctionsOfTime(VariableSource):
    """The variables have their given values, u(t)."""

    argument_names = ("u",)

    def __init__(self, values: VariableValues) -> None:
        self._values = values
        self.breakpoints = values.breakpoints
        self.jumps = values.jumps

    def states_and_variables(self, t: Any, x: Any) -> tuple[Any, Any]:
        return x, self._values(t)


class _FreeStates(VariableSource):
    """The variables are the last entries of the state, and have no equation."""

    argument_names = ("u",)

    def __init__(self, values: VariableValues) -> None:
        self._values = values
        self.state_labels = values.names

    def initial_states(self, x0: Tensor, t0: Tensor) -> Tensor:
        u0 = self._values(t0).expand(len(x0), -1)
        return torch.cat([x0, u0], 1)

    def states_and_variables(self, t: Any, x: Any) -> tuple[Any, Any]:
        n_u = len(self.state_labels)
        return x[:-n_u], x[-n_u:]


class _ConstantStates(_FreeStates):
    """The variables are the last entries of the state. Their rate is zero, and a reset leaves them as they are."""

    def __init__(self, values: VariableValues, library: ArrayLibrary) -> None:
        super().__init__(values)
        self._concatenate = library.concatenate

    def for_all_states(self, value: Any, u: Any, *, is_rate: bool) -> Any:
        of_states = as_given(value).reshape(-1, *u.shape[1:])  # u has a second axis in a call at many points
        of_variables = u * 0.0 if is_rate else u  # zeros of u's shape, in either array library
        return self._concatenate([of_states, of_variables])


def variable_source(values: VariableValues | None, lifted: Lifted, library: ArrayLibrary) -> VariableSource:
    """Return the source for a problem with these variables, or with none."""
    if values is None:
        return VariableSource()
    if lifted == "constant":
        return _ConstantStates(values, library)
    if lifted == "free":
        return _FreeStates(values)
    return _FunctionsOfTime(values)
