"""A user's functions, as the lower layers call them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from adaptsurr._functions import Function
from adaptsurr.errors import InputError
from adaptsurr.form import TermForm


@dataclass(frozen=True)
class Convention:
    """How one problem's functions take their arguments."""

    terms: tuple[TermForm, ...] = ()

    def of_state(self, name: str, function: Callable[..., Any]) -> Function:
        """For a function of (t, x)."""
        return Function(name, _callable(name, function))

    def of_g(self, name: str, function: Callable[..., Any]) -> Function:
        """For a function of (t, x, g). The result takes a flat array for each term."""
        plain = self.terms[0].name is None and not self.terms[0].has_sites
        return self.of_state(name, function if plain else _Packing(_callable(name, function), self.terms))


@dataclass(frozen=True)
class _Packing:
    function: Callable[..., Any]
    terms: tuple[TermForm, ...]

    def __call__(self, t: Any, x: Any, *outputs: Any) -> Any:
        pairs = zip(self.terms, outputs, strict=False)
        g = {term.name: flat.reshape(term.sites, -1) if term.has_sites else flat for term, flat in pairs}
        return self.function(t, x, g.get(None, g), *outputs[len(self.terms) :])


def _callable(name: str, function: Any) -> Callable[..., Any]:
    if not callable(function):
        raise InputError(f"{name} must be a function; got {function!r:.100}.")
    return function
