"""The ODE x' = f(t, x, g(z)), z = inputs(t, x), as the user writes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr._functions import Function
from adaptsurr._tensors import F64
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.form import Form, TermForm
from adaptsurr.statement.answers import QoI
from adaptsurr.statement.values import breakpoints_within, domain_of, initial_state, labels_of, scales_of, span


def _time_and_state(t: Tensor, x: Tensor) -> Tensor:
    return torch.cat([t[None], x])


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with one expensive term g. Every function takes one point, in float64 torch.

    Attributes:
        dynamics: f(t, x, g), with shapes (), (n_x,), (n_g,) -> (n_x,).
        x0: The initial state (n_x,), or (n_s, n_x) for an ensemble that shares one g.
        t_span: (t0, tf).
        inputs: z(t, x) -> (n_z,), what g depends on. The default is (t, *x).
        domain: One (low, high) for each input: where the true g may be called. Only refinement needs it.
        qoi: The quantity of interest. Only goal="trajectory" can do without it.
        breakpoints: Times at which the dynamics jump. Those outside `t_span` are dropped.
        event: e(t, x) -> scalar. The run ends at its first change of sign.
        stiff: Use an implicit solver.
        state_names, input_names, output_names: Labels for x, z and g in messages, tables and commands.
        input_scales, output_scales: For each input and output "auto" (the default), "linear" or "log". An input may
            also be "integer": a setting, which is whole in every query.
    """

    dynamics: Callable[[Tensor, Tensor, Tensor], Any]
    x0: Any
    t_span: tuple[float, float]
    inputs: Callable[[Tensor, Tensor], Any] = _time_and_state
    domain: Any = None
    qoi: QoI | None = None
    breakpoints: Sequence[float] = ()
    event: Callable[[Tensor, Tensor], Any] | None = None
    stiff: bool = False
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None
    input_scales: Sequence[str] | None = None
    output_scales: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.inputs is None:
            object.__setattr__(self, "inputs", _time_and_state)
        form = form_of(self)  # so that a fault shows where the problem is written
        x0 = form.x0 if form.is_ensemble else form.x0[0]
        tidy = {"x0": x0, "t_span": form.t_span, "breakpoints": form.breakpoints, "domain": form.terms[0].domain}
        for name, value in tidy.items():
            object.__setattr__(self, name, value)


def form_of(problem: Problem) -> Form:
    """The way in."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an adaptsurr.Problem; got {type(problem).__name__}.")
    x0, t_span, qoi = initial_state(problem.x0, problem.state_names), span(problem.t_span), problem.qoi
    if qoi is not None and not isinstance(qoi, QoI):
        raise InputError(f"qoi must be an adaptsurr.QoI(terminal=..., running=...); got {qoi!r:.100}.")

    def optional(name: str, function: Callable[..., Any] | None) -> Function | None:
        return None if function is None else Function(name, function)

    members = torch.atleast_2d(x0)
    return Form(
        problem=problem,
        x0=members,
        is_ensemble=x0.dim() == 2,
        t_span=t_span,
        breakpoints=breakpoints_within(problem.breakpoints, *t_span),
        stiff=problem.stiff,
        state_labels=labels_of("state_names", problem.state_names, x0.shape[-1], "x"),
        dynamics=Function("dynamics", problem.dynamics),
        terms=(_term(problem, torch.tensor(t_span[0], dtype=F64), members[0]),),
        terminal=optional("qoi.terminal", qoi.terminal if qoi else None),
        running=optional("qoi.running", qoi.running if qoi else None),
        event=optional("event", problem.event),
    )


def term_of(problem: Problem, name: str | None) -> TermForm:
    terms = {term.name: term for term in form_of(problem).terms}
    if name not in terms:
        raise unknown_name("term", name, map(str, terms))
    return terms[name]


def _term(problem: Problem, t0: Tensor, x0: Tensor) -> TermForm:
    inputs = Function("inputs", problem.inputs)
    z0 = inputs.at(t0, x0)
    if z0.dim() > 1 or z0.numel() == 0:
        raise InputError(f"inputs must return a vector (n_z,); got shape {tuple(z0.shape)}.")
    labels, outputs = labels_of("input_names", problem.input_names, z0.numel(), "z"), None
    if problem.output_names is not None:
        outputs = labels_of("output_names", problem.output_names, len(problem.output_names), "g")
        if shared := set(map(str.casefold, outputs)) & set(map(str.casefold, labels)):
            raise InputError(f"input_names and output_names must differ; both have {sorted(shared)}.")
    names = None if problem.input_names is None else labels
    scales = scales_of("input", problem.input_scales, names, len(labels)) or ("auto",) * len(labels)
    output_scales = scales_of("output", problem.output_scales, outputs, len(outputs) if outputs else None)
    domain = None if problem.domain is None else domain_of(problem.domain, names, scales)
    return TermForm(None, inputs, 1, False, domain, labels, names, outputs or None, scales, output_scales)
