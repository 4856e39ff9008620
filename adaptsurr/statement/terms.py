"""The expensive functions of a problem."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from adaptsurr.derivatives.function import Function
from adaptsurr.errors import InputError
from adaptsurr.statement.form import TermForm
from adaptsurr.statement.values import domain_of, labels_of, scales_of


@dataclass(frozen=True, eq=False)
class Term:
    """One of several simulators. `cost` is the price of a call, in any unit. The rest are as in `Problem`."""

    inputs: Callable[..., Any]
    domain: Any = None
    cost: float = 1.0
    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None
    input_scales: Sequence[str] | None = None
    output_scales: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cost, Real) or not 0 < self.cost < math.inf:
            raise InputError(f"A term's cost must be a positive number; got {self.cost!r}.")


def named_terms(terms: Any) -> dict[str | None, Term]:
    if not isinstance(terms, Mapping) or not terms or not all(isinstance(term, Term) for term in terms.values()):
        raise InputError(f"terms must be a dict of adaptsurr.Term by name; got {terms!r:.100}.")
    for name in terms:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w -]*", name):
            raise InputError(f"A term's name is part of a file's, so use letters, digits, _ and -; got {name!r}.")
    if len({name.casefold() for name in terms}) < len(terms):
        raise InputError(f"The names of terms must differ by more than their case; got {list(terms)}.")
    return dict(terms)


def term_form(name: str | None, term: Term, inputs: Function, t0: Tensor, x0: Tensor) -> TermForm:
    z0 = inputs.at(t0, x0)
    if z0.dim() > 2 or z0.numel() == 0:
        raise InputError(f"{inputs.name} must return (n_z,), or (n_sites, n_z); got shape {tuple(z0.shape)}.")
    sites = len(z0) if z0.dim() == 2 else 1
    try:
        labels, outputs = labels_of("input_names", term.input_names, z0.numel() // sites, "z"), None
        if term.output_names is not None:
            outputs = labels_of("output_names", term.output_names, len(term.output_names), "g")
            if shared := set(map(str.casefold, outputs)) & set(map(str.casefold, labels)):
                raise InputError(f"input_names and output_names must differ; both have {sorted(shared)}.")
        names = None if term.input_names is None else labels
        scales = scales_of("input", term.input_scales, names, len(labels)) or ("auto",) * len(labels)
        output_scales = scales_of("output", term.output_scales, outputs, len(outputs) if outputs else None)
        domain = None if term.domain is None else domain_of(term.domain, names, scales)
    except InputError as error:
        shape = f" {inputs.name} returns shape {tuple(z0.shape)}; with sites, give it a row for each."
        raise InputError(f"{f'Term {name}: ' if name else ''}{error}{shape * (z0.numel() > 6 or sites > 1)}") from None
    return TermForm(
        name=name,
        inputs=inputs,
        sites=sites,
        has_sites=z0.dim() == 2,
        domain=domain,
        input_labels=labels,
        input_names=names,
        output_names=outputs or None,
        input_scales=scales,
        asked_output_scales=output_scales,
        cost=term.cost,
    )
