"""A user's functions, as the lower layers call them: f(t, x, a flat array for each term)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch

from adaptsurr._functions import Function, as_tensor
from adaptsurr.errors import InputError
from adaptsurr.form import TermForm
from adaptsurr.statement.variables import Values

Role = Literal["", "dynamics", "running", "terminal", "reset"]
Lifted = Literal["", "constant", "free"]
"""Variables may follow the states in x. "constant" ones have a rate of zero, and "free" ones have no rate."""


@dataclass(frozen=True)
class Convention:
    """How one problem's functions take their arguments."""

    values: Values | None = None
    lifted: Lifted = ""
    terms: tuple[TermForm, ...] = ()

    def of_state(self, name: str, function: Callable[..., Any], role: Role = "") -> Function:
        """For a function of (t, x)."""
        return self._wrapped(name, function, role, packs=False)

    def of_g(self, name: str, function: Callable[..., Any], role: Role = "") -> Function:
        """For a function of (t, x, g)."""
        return self._wrapped(name, function, role, packs=self.terms[0].name is not None or self.terms[0].has_sites)

    def _wrapped(self, name: str, function: Any, role: Role, packs: bool) -> Function:
        if not callable(function):
            raise InputError(f"{name} must be a function; got {function!r:.100}.")
        adapted = packs or self.values or role == "terminal"
        return Function(name, _Adapter(function, self, role) if adapted else function)


@dataclass(frozen=True)
class _Adapter:
    function: Callable[..., Any]
    calls: Convention
    role: Role

    def __call__(self, t: Any, x: Any, *outputs: Any) -> Any:
        calls, rest = self.calls, []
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
            value = torch.cat([as_tensor(value).reshape(-1), u * (self.role == "reset")])
        return value
