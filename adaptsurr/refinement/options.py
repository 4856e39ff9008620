"""The loop's options, checked before anything is spent."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr._labels import in_order
from adaptsurr._tensors import F64, as_float64
from adaptsurr.analysis.metric import weight_matrices
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.problem import Problem
from adaptsurr.refinement.acquisition import ACQUISITIONS, Acquisition

_GOALS = ("qoi", "trajectory")


@dataclass(frozen=True)
class Options:
    rtol: Tensor
    atol: Tensor
    goal: str
    Q: Any
    acquisition: Acquisition
    budget: int
    batch: int
    noise: Tensor
    seed: int

    @classmethod
    def checked(
        cls,
        problem: Problem,
        *,
        rtol: Any = 1e-3,
        atol: Any = 0,
        goal: str = "qoi",
        Q: Any = None,
        acquisition: str | Acquisition = "lookahead",
        budget: int = 100,
        batch: int = 1,
        noise: Any = 0,
        seed: int = 0,
        **unknown: Any,
    ) -> Options:
        for name in unknown:
            raise unknown_name("option", name, [*cls.__dataclass_fields__, "data", "store", "callbacks"])
        if goal not in _GOALS:
            raise unknown_name("goal", goal, _GOALS)
        if goal == "qoi" and problem.qoi is None:
            raise InputError('The problem has no qoi. Give it one, or use goal="trajectory".')
        if goal == "qoi" and Q is not None:
            raise InputError('Q weighs the trajectory\'s norm, so it needs goal="trajectory".')
        weight_matrices(Q, torch.linspace(*problem.t_span, 101, dtype=F64)[1:-1], problem.x0.shape[-1])
        if not callable(acquisition):
            if not isinstance(acquisition, str) or acquisition not in ACQUISITIONS:
                raise unknown_name("acquisition", acquisition, ACQUISITIONS)
            acquisition = ACQUISITIONS[acquisition]
        counts = _whole("budget", budget, 0), _whole("batch", batch, 1)
        options = cls(
            _sizes("rtol", rtol),
            _sizes("atol", atol),
            goal,
            Q,
            acquisition,
            *counts,
            _sizes("noise", in_order(noise, problem.output_names, "noise", "output_names")),
            _whole("seed", seed, 0),
        )
        if not (options.rtol.any() or options.atol.any()):
            raise InputError("rtol and atol are both zero, and no bound can meet that.")
        return options

    def check_lengths(self, n_g: int | None, n_q: int | None) -> None:
        """Each option is one number, or one for each of what it applies to. None means not yet known."""
        for name in ("rtol", "atol"):
            _check_length(name, getattr(self, name), 1 if self.goal == "trajectory" else n_q, "QoI")
        _check_length("noise", self.noise, n_g, "output")


def per_output(name: str, value: Any, n_g: int) -> Tensor:
    sizes = _sizes(name, value)
    _check_length(name, sizes, n_g, "output")
    return sizes


def _check_length(name: str, sizes: Tensor, count: int | None, what: str) -> None:
    if count is not None and len(sizes) not in (1, count):
        raise InputError(f"{name} must be one number, or one for each {what}: expected {count}, got {len(sizes)}.")


def _sizes(name: str, value: Any) -> Tensor:
    sizes = torch.atleast_1d(as_float64(value, name))
    if sizes.dim() > 1 or not len(sizes) or (sizes < 0).any():
        raise InputError(f"{name} must be a number or a list of numbers, none negative; got {value!r}.")
    return sizes


def _whole(name: str, value: Any, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return number
