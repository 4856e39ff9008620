"""A user's functions, as the lower layers call them: f(t, x, a flat array for each term), with t increasing."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.numpy_function import NumpyFunction, as_given
from adaptsurr.errors import InputError
from adaptsurr.statement.form import TermForm
from adaptsurr.statement.variables import Values

Role = Literal["", "dynamics", "running", "terminal", "reset"]
Lifted = Literal["", "constant", "free"]
"""Variables may follow the states in x. "constant" ones have a rate of zero, and "free" ones have no rate."""


@dataclass(frozen=True)
class Convention:
    """How one problem's functions take their arguments."""

    arrays: str
    values: Values | None = None
    lifted: Lifted = ""
    backward: bool = False
    terms: tuple[TermForm, ...] = ()

    def plain(self, name: str, function: Callable[..., Any]) -> Function:
        if self.arrays == "numpy":
            return NumpyFunction(name, function)
        wrapped = Function(name, function)
        wrapped.advice = ' If it is written for NumPy or SciPy, give the Problem arrays="numpy".'
        return wrapped

    def of_state(self, name: str, function: Callable[..., Any], role: Role = "") -> Function:
        """For a function of (t, x)."""
        return self._wrapped(name, function, role, packs=False)

    def of_g(self, name: str, function: Callable[..., Any], role: Role = "") -> Function:
        """For a function of (t, x, g)."""
        return self._wrapped(
            name, function, role, packs=self.terms[0].name is not None or self.terms[0].has_sites, takes_g=True
        )

    def _wrapped(self, name: str, function: Any, role: Role, packs: bool, takes_g: bool = False) -> Function:
        if not callable(function):
            raise InputError(f"{name} must be a function; got {function!r:.100}.")
        self._check_arguments(name, function, ["t"] * (role != "terminal") + ["x"] + ["g"] * takes_g)
        adapted = packs or self.values or self.backward or role == "terminal"
        return self.plain(name, _Adapter(function, self, role) if adapted else function)

    def _check_arguments(self, name: str, function: Any, arguments: list[str]) -> None:
        arguments = arguments + ["u"] * bool(self.values)
        try:
            with suppress(ValueError):  # compiled code may have no signature
                inspect.signature(function, follow_wrapped=False).bind(*arguments)
        except TypeError as error:
            raise InputError(f"{name} must take the arguments ({', '.join(arguments)}): {error}.") from None


@dataclass(frozen=True)
class _Adapter:
    function: Callable[..., Any]
    calls: Convention
    role: Role

    def __call__(self, t: Any, x: Any, *outputs: Any) -> Any:
        calls, rest = self.calls, []
        if calls.backward:
            t = 0.0 - t
        if outputs:
            pairs = zip(calls.terms, outputs, strict=True)
            g = {term.name: flat.reshape(term.sites, -1) if term.has_sites else flat for term, flat in pairs}
            rest.append(g.get(None, g))
        if calls.values:
            count = len(calls.values.names)
            x, u = (x[:-count], x[-count:]) if calls.lifted else (x, calls.values(t))
            rest.append(u)
        value = self.function(x, *rest) if self.role == "terminal" else self.function(t, x, *rest)
        if calls.lifted == "constant" and self.role in ("dynamics", "reset"):
            parts = [as_given(value).reshape(-1, *u.shape[1:]), u * (self.role == "reset")]
            value = np.concatenate(parts) if calls.arrays == "numpy" else torch.cat(parts)
        return -as_given(value) if calls.backward and self.role in ("dynamics", "running") else value
