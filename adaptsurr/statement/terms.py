"""The expensive functions of a problem as a user writes them, and their translation into the standard form."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.statement.calling import OF_STATE, FunctionWrapper
from adaptsurr.statement.form import TermForm
from adaptsurr.statement.term_spec import term_spec_fields

# More inputs than this may well be several sites' inputs in one flat vector, so an error then explains sites. With
# fewer, that hint would more often distract.
_MOST_USUAL_INPUTS = 6


@dataclass(frozen=True, eq=False)
class Term:
    """One of several expensive functions of a problem, each with its own simulator and surrogate.

    Give the Problem or Program a dict of them as `terms`. Its functions then receive g as a dict by the same names.

    Attributes:
        inputs: z(t, x) -> (n_z,), what this function depends on, or (n_sites, n_z) if it is used at several places.
            A `Program` passes its own inputs to g, so its terms have none.
        domain: One (low, high) for each input: where the simulator may be called. Only refinement needs it.
        cost: The price of one call, in any unit that the terms share.
        input_names: Labels for z in messages, tables and commands.
        output_names: Labels for the outputs.
        input_scales: For each input "auto" (the default), "linear", "log" or "integer".
        output_scales: For each output "auto" (the default), "linear" or "log".

    Raises:
        InputError: If the cost is not a positive number. The Problem checks the other fields.

    Example:
        >>> problem = asr.Problem(
        ...     lambda t, x, g: g["thrust"] - g["drag"],
        ...     x0=[0.0],
        ...     t_span=(0, 10),
        ...     terms={
        ...         "thrust": asr.Term(lambda t, x: [t], domain=[(0, 10)]),
        ...         "drag": asr.Term(lambda t, x: x, domain=[(0, 50)], cost=20),
        ...     },
        ... )
    """

    inputs: Callable[..., Any] | None = None
    domain: Any = None
    cost: float = 1.0
    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None
    input_scales: Sequence[str] | None = None
    output_scales: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cost, Real) or not 0 < self.cost < math.inf:
            raise InputError(f"A term's cost must be a positive number; got {self.cost!r}.")


def checked_terms(terms: Any) -> dict[str | None, Term]:
    """Check a Problem's `terms`. Their names go into those of files, on systems that may ignore letter case."""
    if not isinstance(terms, Mapping) or not terms or not all(isinstance(term, Term) for term in terms.values()):
        raise InputError(f"terms must be a dict of adaptsurr.Term by name; got {terms!r:.100}.")
    for name in terms:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w -]*", name):
            raise InputError(f"A term's name is part of a file's, so use letters, digits, _ and -; got {name!r}.")
    if len({name.casefold() for name in terms}) < len(terms):
        raise InputError(f"The names of terms must differ by more than their case; got {list(terms)}.")
    return dict(terms)


def term_form(name: str | None, term: Term, wrapper: FunctionWrapper, t0: Tensor, x0: Tensor) -> TermForm:
    """Return a term in standard form. One call of its `inputs` at (t0, x0) shows how many inputs and sites it has."""
    if term.inputs is None:
        raise InputError(f"The term {name} needs `inputs`: z(t, x), what it depends on.")
    inputs = wrapper.wrap(f"{name}.inputs" if name else "inputs", term.inputs, OF_STATE)
    z0 = inputs.at(t0, x0)
    if z0.dim() > 2 or z0.numel() == 0:
        raise InputError(f"{inputs.name} must return (n_z,), or (n_sites, n_z); got shape {tuple(z0.shape)}.")
    has_sites = z0.dim() == 2
    sites = len(z0) if has_sites else 1

    try:
        spec_fields = term_spec_fields(
            n_z=z0.numel() // sites,
            domain=term.domain,
            input_names=term.input_names,
            output_names=term.output_names,
            input_scales=term.input_scales,
            output_scales=term.output_scales,
        )
    except InputError as error:
        message = f"Term {name}: {error}" if name else str(error)
        if sites > 1 or z0.numel() > _MOST_USUAL_INPUTS:
            message += f" {inputs.name} returns shape {tuple(z0.shape)}; with sites, give it a row for each."
        raise InputError(message) from None
    return TermForm(name=name, cost=term.cost, inputs=inputs, sites=sites, has_sites=has_sites, **spec_fields)
