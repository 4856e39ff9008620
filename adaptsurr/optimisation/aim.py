"""What is to be optimised, checked before anything is spent."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, as_float64
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.ode.trial_calls import check_before_queries
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.statement.calling import Lifted
from adaptsurr.statement.control import Control
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import Problem, standard_form

_PLAINLY_OPEN = 3.0  # tolerances


@dataclass(frozen=True)
class Aim:
    problem: Problem
    objective: int  # its column
    sign: float  # with which it is minimised
    low: Tensor  # for each column, infinite where there is no limit
    high: Tensor
    final_time: tuple[float, float] | None
    rtol: Tensor
    atol: Tensor
    _cut: set[str] = field(default_factory=set)  # the names of the functions whose autograd is wrong

    @property
    def constrained(self) -> list[int]:
        return (self.low.isfinite() | self.high.isfinite()).nonzero()[:, 0].tolist()

    @property
    def variables(self) -> Mapping[str, Any]:
        return self.problem.variables or {}

    def tolerance(self, values: Tensor) -> Tensor:
        return self.atol + self.rtol * values.abs()

    def violation(self, values: Tensor) -> Tensor:
        return (values - values.clamp(self.low, self.high)).abs()

    def signed_objective(self, answers: np.ndarray) -> float:
        """What is minimised, from the members' answers (n_s, n_q)."""
        return self.sign * answers[:, self.objective].mean()

    def is_plainly_open(self, gain: float, objective: float) -> bool:
        """Whether a gain is so far beyond the objective's tolerance that its exact size does not matter."""
        return bool(gain > _PLAINLY_OPEN * (self.atol + self.rtol * abs(objective))[self.objective])

    def check_derivatives(self, outputs: Sequence[int]) -> None:
        """Test autograd by the variables too, once it is known how many outputs each term has."""
        form = standard_form(self.problem, lifted="constant")
        check_before_queries(form, outputs)
        self._cut.update(function.name for function in form.functions if not function.by_autograd)

    def standard_form(self, problem: Problem, lifted: Lifted = "") -> StandardForm:
        """Of the problem with other values of its variables. It keeps what `check_derivatives` found."""
        form = standard_form(problem, lifted)
        for function in form.functions:
            if function.name in self._cut:
                function.distrust_autograd()
            function.try_columns = bool(lifted)  # only the search lifts the variables
        return form

    def set_to(self, values: Mapping[str, float | Control], final_time: float) -> Problem:
        variables = {name: replace(variable, value=values[name]) for name, variable in self.variables.items()}
        return replace(self.problem, variables=variables, t_span=(self.problem.t_span[0], final_time))


def aim_of(form: StandardForm, target: Target, maximize: Any, minimize: Any, constraints: Any, final_time: Any) -> Aim:
    if (maximize is None) == (minimize is None):
        raise InputError("Give exactly one of maximize= and minimize=: the name of an answer.")
    if not form.named:
        raise InputError('optimize needs answers by name, as in qoi={"height": At("end", ...)}.')
    if not form.problem.variables:
        raise InputError("optimize needs a problem with variables={name: Variable(value, bounds)}.")
    if form.backward and (final_time is not None or any(v.control for v in form.problem.variables.values())):
        raise InputError("With a decreasing t_span, only parameters can be optimised: no control, and no final_time.")
    target.check_count(len(form.columns))
    objective = _columns(form, minimize if maximize is None else maximize)
    if len(objective) > 1:
        raise InputError(f"The objective must be one number, but {maximize or minimize} has {len(objective)} times.")
    if not isinstance(constraints, Mapping | None):
        raise InputError(f"constraints must be a dict of (low, high) by name; got {constraints!r:.100}.")
    low, high = (torch.full((len(form.columns),), end, dtype=F64) for end in (-math.inf, math.inf))
    rtol, atol = target.rtol.expand_as(low), target.atol.expand_as(low)
    for name, limits in (constraints or {}).items():
        columns = _columns(form, name)
        low[columns], high[columns] = ends = _limits(f"The constraint on {name}", limits)
        if ends == (0, 0) and not atol[columns].all():
            raise InputError(f"The constraint {name} = 0 has no relative tolerance. Give atol={{{name!r}: ...}}.")
    if final_time is not None:
        final_time, (t0, tf) = _limits("final_time", final_time), form.t_span
        if not t0 < final_time[0] <= tf <= final_time[1] < math.inf:
            raise InputError(
                f"final_time must be finite, after t0, and hold the end of t_span, {tf:g}; got {final_time}."
            )
        for column in form.columns:
            if not isinstance(column.when, str) and column.when >= final_time[0]:
                raise InputError(
                    f'{column.label} is at a time that final_time may cut off. For the end, use At("end").'
                )
    return Aim(form.problem, objective[0], 1.0 if maximize is None else -1.0, low, high, final_time, rtol, atol)


def _columns(form: StandardForm, name: Any) -> list[int]:
    found = [i for i, column in enumerate(form.columns) if column.name == name]
    if not found:
        raise unknown_name("answer", name, {column.name for column in form.columns})
    return found


def _limits(what: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{what} must be (low, high), with None for no limit; got {pair!r:.100}.")
    ends = [default if end is None else end for end, default in zip(pair, (-math.inf, math.inf), strict=True)]
    low, high = as_float64(ends, what, finite=False).tolist()
    if not low <= high or not (math.isfinite(low) or math.isfinite(high)):
        raise InputError(f"{what} must have a limit, and low ≤ high; got {pair!r}.")
    return low, high
