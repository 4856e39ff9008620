"""The ODE x' = f(t, x, g(z)), z = inputs(t, x), as the user writes it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, as_float64
from adaptsurr.derivatives.function import Function
from adaptsurr.descriptions.terms import Terms
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.statement.answers import At, Peak, QoI, answer_fields
from adaptsurr.statement.calling import Convention, Lifted
from adaptsurr.statement.events import Event, event_forms
from adaptsurr.statement.fmu.problem_fields import fmu_fields
from adaptsurr.statement.form import StandardForm, TermForm
from adaptsurr.statement.terms import Term, named_terms, term_form
from adaptsurr.statement.values import breakpoints_within, initial_state, labels_of, longest_step, span
from adaptsurr.statement.variables import Values, Variable

_ARRAYS = ("torch", "numpy")


def _time_and_state(t: Any, x: Any, *_: Any) -> Any:
    return torch.cat([t[None], x]) if isinstance(x, Tensor) else np.append(t, x)


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with an expensive term g. Every function takes one point, in float64.

    Attributes:
        dynamics: f(t, x, g), with shapes (), (n_x,), (n_g,) -> (n_x,).
        x0: The initial state (n_x,), or (n_s, n_x) for an ensemble that shares one g.
        t_span: (t0, tf). It may decrease.
        inputs: z(t, x) -> (n_z,), what g depends on. The default is (t, *x). If it returns (n_sites, n_z), the one g is
            used at many places, and arrives as (n_sites, n_g).
        domain: One (low, high) for each input: where the true g may be called. Only refinement needs it.
        qoi: A `QoI`, `At` or `Peak`, or a dict of them by name. Only goal="trajectory" can do without it.
        breakpoints: Times at which the dynamics jump. Those outside `t_span` are dropped.
        event: An `Event`, a function as in SciPy, or a list of them. A function without `.terminal` ends the run.
        stiff: Use an implicit solver.
        state_names, input_names, output_names: Labels for x, z and g in messages, tables and commands.
        input_scales, output_scales: For each input and output "auto" (the default), "linear" or "log". An input may
            also be "integer": a setting, which is whole in every query.
        terms: Several simulators, each a `Term`, in place of `inputs` and `domain`. g is then a dict by their names.
        variables: Each a `Variable`. Every function then takes their values u as its last argument, and x0 may be a
            function of u.
        arrays: What the functions are written for: "torch", or "numpy", with a float t as for `solve_ivp`.
        max_step: The solver's longest step, for a pulse or a band of a state too narrow to be found by sampling.
    """

    dynamics: Callable[..., Any]
    x0: Any
    t_span: tuple[float, float]
    inputs: Callable[..., Any] = _time_and_state
    domain: Any = None
    qoi: QoI | At | Peak | Mapping[str, QoI | At | Peak] | None = None
    breakpoints: Sequence[float] = ()
    event: Callable[..., Any] | Event | Sequence[Callable[..., Any] | Event] | None = None
    stiff: bool = False
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None
    input_scales: Sequence[str] | None = None
    output_scales: Sequence[str] | None = None
    terms: Mapping[str, Term] | None = None
    variables: Mapping[str, Variable] | None = None
    arrays: str = "torch"
    max_step: float | None = None

    def __post_init__(self) -> None:
        if self.inputs is None:
            object.__setattr__(self, "inputs", _time_and_state)
        form = standard_form(self)  # so that a fault shows where the problem is written
        tidy = {"t_span": span(self.t_span), "domain": None if self.terms else form.terms[0].domain}
        if not callable(self.x0):
            tidy["x0"] = form.x0 if form.is_ensemble else form.x0[0]
        if self.variables is None:  # else the span may yet change
            tidy["breakpoints"] = tuple(sorted(map(form.clock, form.breakpoints)))
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_fmu(
        cls,
        path: str | os.PathLike[str],
        t_span: tuple[float, float],
        inputs: Sequence[str],
        outputs: Sequence[str],
        domain: Any,
        qoi: str | Sequence[str],
        stiff: bool = False,
        start_values: Mapping[str, Any] | None = None,
    ) -> Problem:
        """Read a Model Exchange FMU of FMI 2 or 3. This runs the FMU's code.

        Args:
            inputs: The FMU's variables that g reads.
            outputs: The FMU's inputs that g sets.
            qoi: A variable, for its final value, or a list of them for answers by name.
            start_values: Parameters and initial states, by name.
        """
        return cls(**fmu_fields(path, t_span, inputs, outputs, qoi, start_values), domain=domain, stiff=stiff)


def standard_form(problem: Problem, lifted: Lifted = "") -> StandardForm:
    """The way in."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an adaptsurr.Problem; got {type(problem).__name__}.")
    if problem.arrays not in _ARRAYS:
        raise unknown_name("arrays", problem.arrays, _ARRAYS)
    t_span, breakpoints = span(problem.t_span), as_float64(problem.breakpoints, "breakpoints").reshape(-1).tolist()
    values = None if problem.variables is None else Values(problem.variables)
    calls = Convention(problem.arrays, values, lifted, backward=t_span[1] < t_span[0])
    t0, x0 = torch.tensor(t_span[0], dtype=F64), problem.x0
    if callable(x0):
        if calls.values is None:
            raise InputError("x0 may be a function only of the problem's variables, and it has none.")
        x0 = start_of(problem).at(calls.values(t0)).detach()
    x0 = initial_state(x0, problem.state_names)
    members, labels = torch.atleast_2d(x0), labels_of("state_names", problem.state_names, x0.shape[-1], "x")
    jumps = breakpoints + (calls.values.jumps if calls.values and not lifted else [])
    if calls.values and lifted:
        members, labels = (
            torch.cat([members, calls.values(t0).expand(len(members), -1)], 1),
            labels + calls.values.names,
        )
    elif calls.values:
        breakpoints += calls.values.breakpoints

    inner = t_span
    if calls.backward:
        inner, t0, breakpoints = (0.0 - t_span[0], 0.0 - t_span[1]), -t0, [0.0 - t for t in breakpoints]
        jumps = [0.0 - t for t in jumps]
    terms = Terms(
        term_form(name, term, calls.of_state(f"{name}.inputs" if name else "inputs", term.inputs), t0, members[0])
        for name, term in _terms(problem).items()
    )
    calls, events = replace(calls, terms=terms), event_forms(problem.event, calls)
    return StandardForm(
        problem=problem,
        x0=members,
        is_ensemble=x0.dim() == 2,
        t_span=inner,
        backward=calls.backward,
        breakpoints=breakpoints_within(breakpoints, *inner),
        jumps=breakpoints_within(jumps, *inner),
        stiff=problem.stiff,
        max_step=longest_step(problem.max_step, t_span),
        state_labels=labels,
        dynamics=calls.of_g("dynamics", problem.dynamics, "dynamics"),
        terms=terms,
        events=events,
        **answer_fields(problem.qoi, calls, t_span, [event.name for event in events]),
    )


def start_of(problem: Problem) -> Function:
    """x0, where it is a function of u."""
    return Convention(problem.arrays).plain("x0", problem.x0)


def term_of(problem: Problem, name: str | None) -> TermForm:
    form = standard_form(problem)
    return form.terms[form.terms.position(name)]


def _terms(problem: Problem) -> dict[str | None, Term]:
    own = {field.name: getattr(problem, field.name) for field in fields(Term) if field.name != "cost"}
    if problem.terms is None:
        return {None: Term(**own)}
    if given := [name for name, value in own.items() if value is not None and value is not _time_and_state]:
        raise InputError(f"With terms=, each Term has its own {given[0]}, and the Problem has none.")
    return named_terms(problem.terms)
