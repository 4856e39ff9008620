"""The loop's options, checked before anything is spent."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import torch
from torch import Tensor

from adaptsurr._labels import in_order, labelled
from adaptsurr._tensors import F64, as_float64
from adaptsurr.analysis.metric import weight_matrices
from adaptsurr.errors import InputError, unknown_name
from adaptsurr.form import Form, TermForm
from adaptsurr.refinement.acquisition import ACQUISITIONS, Acquisition

_GOALS = ("qoi", "trajectory")


class LoopOptions(TypedDict, total=False):
    """The keywords of `Refinement`, for type checkers. `refine` says what they mean."""

    rtol: Any
    atol: Any
    goal: str
    Q: Any
    acquisition: str | Acquisition
    budget: int
    batch: int
    noise: Any
    seed: int


@dataclass(frozen=True)
class Options:
    """Those that all terms share."""

    rtol: Tensor
    atol: Tensor
    goal: str
    Q: Any
    acquisition: Acquisition
    budget: int
    batch: int
    seed: int

    @classmethod
    def checked(
        cls,
        form: Form,
        *,
        rtol: Any = 1e-3,
        atol: Any = 0,
        goal: str = "qoi",
        Q: Any = None,
        acquisition: str | Callable[..., Tensor] = "lookahead",
        budget: int = 100,
        batch: int = 1,
        seed: int = 0,
        **unknown: Any,
    ) -> Options:
        for name in unknown:
            raise unknown_name("option", name, [*LoopOptions.__annotations__, "data", "store", "callbacks"])
        if goal not in _GOALS:
            raise unknown_name("goal", goal, _GOALS)
        if goal == "qoi" and not form.has_qoi:
            raise InputError('The problem has no qoi. Give it one, or use goal="trajectory".')
        if goal == "qoi" and Q is not None:
            raise InputError('Q weighs the trajectory\'s norm, so it needs goal="trajectory".')
        if Q is not None:
            weight_matrices(Q, form.clock(torch.linspace(*form.t_span, 101, dtype=F64)[1:-1]), form.x0.shape[1])
        if not callable(acquisition):
            if not isinstance(acquisition, str) or acquisition not in ACQUISITIONS:
                raise unknown_name("acquisition", acquisition, ACQUISITIONS)
            acquisition = ACQUISITIONS[acquisition]
        counts = _whole("budget", budget, 0), _whole("batch", batch, 1), _whole("seed", seed, 0)
        if goal == "qoi":
            rtol, atol = _by_answer(form, "rtol", rtol, 1e-3), _by_answer(form, "atol", atol, 0)
        options = cls(_sizes("rtol", rtol), _sizes("atol", atol), goal, Q, acquisition, *counts)
        if not (options.rtol.any() or options.atol.any()):
            raise InputError("rtol and atol are both zero, and no bound can meet that.")
        return options

    def check_lengths(self, n_q: int | None) -> None:
        """None means not yet known."""
        for name in ("rtol", "atol"):
            check_length(name, getattr(self, name), 1 if self.goal == "trajectory" else n_q, "QoI")


def noise_of(noise: Any, term: TermForm) -> Tensor:
    return _sizes("noise", in_order(noise, term.output_names, "noise", "output_names"))


def check_length(name: str, sizes: Tensor, count: int | None, what: str) -> None:
    if count is not None and len(sizes) not in (1, count):
        raise InputError(f"{name} must be one number, or one for each {what}: expected {count}, got {len(sizes)}.")


def _by_answer(form: Form, option: str, value: Any, default: float) -> Any:
    """A dict by name, or a list with an entry for each name, as one with an entry for each time too."""
    names = list(dict.fromkeys(column.name for column in form.columns if form.named))
    if isinstance(value, Sequence) and len(value) == len(names) < len(form.columns):
        value = dict(zip(names, value, strict=True))
    if not names or (pairs := labelled(value)) is None:
        return value
    for name, _ in pairs:
        if name not in names:
            raise unknown_name(f"answer in {option}", name, names)
    return [dict(pairs).get(column.name, default) for column in form.columns]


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
