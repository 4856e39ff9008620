"""Checking that each of a problem's functions returns the shape that it should."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.function import Function
from adaptsurr.errors import InputError
from adaptsurr.statement.form import EventForm, StandardForm

Outputs = Sequence[Tensor]
"""A value of g for each term: (sites, n_g)."""


class ShapeError(InputError):
    """A function ran, and returned the wrong shape."""


def check_shapes(form: StandardForm, outputs: Outputs) -> int:
    """Check what each function returns at the start, for this value of g, and return the number of QoIs."""
    for term, part in zip(form.terms, outputs, strict=True):
        # These raise if the user gave names or scales for another number of outputs.
        term.output_labels(part.shape[1])
        term.output_scales(part.shape[1])
    t = torch.tensor(form.t_span[0], dtype=F64)
    x = form.x0[0]
    g = [part.flatten() for part in outputs]

    f = form.dynamics.at(t, x, *g)
    if not _is_like_state(f, x):
        hint = _hint_about_sites(form, outputs)
        raise ShapeError(
            f"dynamics must return one rate for each state: expected shape ({len(x)},), got {_shape(f)}.{hint}"
        )
    for event in form.events:
        _check_event(event, t, x)
    for function in value_functions(form):
        value = function.at(t, x, *g)
        if value.numel() != 1:
            raise ShapeError(f"{function.name} must be one number; got shape {_shape(value)}. Name each entry.")
    return _count_qois(form, t, x, g)


def value_functions(form: StandardForm) -> list[Function]:
    """Return the distinct functions of the answers that are taken at a time or at a peak."""
    return list(dict.fromkeys(column.value for column in form.columns if column.value))


def _check_event(event: EventForm, t: Tensor, x: Tensor) -> None:
    name = event.function.name
    value = event.function.at(t, x)
    if value.numel() != 1:
        raise ShapeError(f"{name} must return a scalar; got shape {_shape(value)}. Give several events as a list.")
    if event.function.returns_bool(t, x):
        raise ShapeError(f"{name} must return a number that changes sign, such as x[0] - 1, not a test: x[0] > 1.")
    if event.reset:
        state = event.reset.at(t, x)
        if not _is_like_state(state, x):
            raise ShapeError(
                f"{event.reset.name} must return the state: expected shape ({len(x)},), got {_shape(state)}."
            )


def _count_qois(form: StandardForm, t: Tensor, x: Tensor, g: list[Tensor]) -> int:
    """Return the length that the terminal and the running cost must share, or 1 if there is neither."""
    costs = []
    if form.terminal:
        costs.append(form.terminal.at(t, x))
    if form.running:
        costs.append(form.running.at(t, x, *g))
    if not costs:
        return 1
    n_q = max(costs[0].numel(), 1)  # so that an empty cost fails the check below
    if any(cost.squeeze().dim() > 1 or cost.numel() != n_q for cost in costs):
        shapes = " and ".join(str(_shape(cost)) for cost in costs)
        raise ShapeError(f"The QoI's terms must be scalars, or vectors of one length; got shape {shapes}.")
    return n_q


def _hint_about_sites(form: StandardForm, outputs: Outputs) -> str:
    for term, part in zip(form.terms, outputs, strict=True):
        if term.has_sites:
            return f" With sites, g is (n_sites, n_g), such as {_shape(part)}: g[:, 0] is its first output."
    return ""


def _is_like_state(value: Tensor, x: Tensor) -> bool:
    return value.squeeze().shape == x.squeeze().shape


def _shape(value: Tensor) -> tuple[int, ...]:
    return tuple(value.shape)
