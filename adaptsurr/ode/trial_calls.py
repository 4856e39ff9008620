"""Trial calls of a problem's functions, which find its faults before a true evaluation is spent."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, product

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.colouring import sparse_jacobian
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.numpy_function import NumpyFunction
from adaptsurr.errors import InputError
from adaptsurr.statement.form import StandardForm, TermForm

_MOST_OUTPUTS_TRIED = 256

Outputs = Sequence[Tensor]
"""A value of g for each term: (sites, n_g)."""


def starting_inputs(form: StandardForm, term: TermForm) -> Tensor:
    """z at t0 for each member: (n_s, sites · n_z)."""
    z0 = term.inputs(form.x0.new_full((len(form.x0),), form.t_span[0]), form.x0).detach()
    if not z0.isfinite().all():
        raise InputError(f"{term.inputs.name} must be finite at t0; got {z0.squeeze(0).tolist()!r:.200}.")
    return z0


def early_inputs(form: StandardForm, term: TermForm) -> Tensor:
    """Inputs that need no model (m, n_z): at times over the whole span, and a little way along made-up rates."""
    (t0, tf), start = form.t_span, starting_inputs(form, term).reshape(-1, term.n_z)
    shares = (torch.arange(1, 33, dtype=F64) * 0.5**0.5 % 1).repeat_interleave(len(form.x0))
    t, x = t0 + shares * (tf - t0), form.x0.repeat(32, 1)
    for sizes in _sizes_to_try([other.n_g for other in form.terms]):
        with suppress(InputError):
            check_shapes(form, g := _made_up(form, sizes))
            moving = form.dynamics(t, x, *(part.flatten().expand(len(t), -1) for part in g)).detach().nan_to_num(0)
            x = x + 1e-9 * shares[:, None] * moving.sign() * torch.where(x == 0, 1.0, x.abs())
            break
    try:
        z = term.inputs(t, x).detach().reshape(-1, term.n_z)
    except InputError:  # it may refuse a state at a time when the run is not there
        return start
    return torch.cat([start, z[z.isfinite().all(-1)]])


def fingerprint(form: StandardForm, sizes: Sequence[int]) -> str:
    """Tells problems apart by their start, their span, and what their functions give beside the start."""
    values = [form.x0, torch.tensor([*form.t_span, *form.breakpoints], dtype=F64)]
    g = _first_accepted(form, sizes)[1] if isinstance(form.dynamics, NumpyFunction) else _made_up(form, sizes)
    values += [function(*points) for function, points, _ in _trial_calls(form, g)]
    text = " ".join(f"{number + 0.0:.8e}" for part in values for number in part.flatten().tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def check_shapes(form: StandardForm, outputs: Outputs) -> int:
    """Check what each function returns at the start, for this value of g. Returns the number of QoIs."""
    t, x, g = torch.tensor(form.t_span[0], dtype=F64), form.x0[0], [part.flatten() for part in outputs]
    for term, part in zip(form.terms, outputs, strict=True):
        term.output_labels(part.shape[1])
        term.output_scales(part.shape[1])
    f = form.dynamics.at(t, x, *g)
    if f.squeeze().shape != x.squeeze().shape:
        sited = [_shape(part) for term, part in zip(form.terms, outputs, strict=True) if term.has_sites]
        hint = f" With sites, g is (n_sites, n_g), such as {sited[0]}: g[:, 0] is its first output." if sited else ""
        raise _ShapeError(
            f"dynamics must return one rate for each state: expected shape ({len(x)},), got {_shape(f)}.{hint}"
        )
    for event in form.events:
        name = event.function.name
        if (e := event.function.at(t, x)).numel() != 1:
            raise _ShapeError(f"{name} must return a scalar; got shape {_shape(e)}. Give several events as a list.")
        if event.function.is_a_test(t, x):
            raise _ShapeError(f"{name} must return a number that changes sign, such as x[0] - 1, not a test: x[0] > 1.")
        if event.reset and (state := event.reset.at(t, x)).squeeze().shape != x.squeeze().shape:
            raise _ShapeError(
                f"{event.reset.name} must return the state: expected shape ({len(x)},), got {_shape(state)}."
            )
    for function in _values(form):
        if (value := function.at(t, x, *g)).numel() != 1:
            raise _ShapeError(f"{function.name} must be one number; got shape {_shape(value)}. Name each entry.")
    parts = [
        function.at(*point) for function, point in ((form.terminal, (t, x)), (form.running, (t, x, *g))) if function
    ]
    if any(part.squeeze().dim() > 1 or part.numel() not in {max(parts[0].numel(), 1)} for part in parts):
        shapes = " and ".join(str(_shape(part)) for part in parts)
        raise _ShapeError(f"The QoI's terms must be scalars, or vectors of one length; got shape {shapes}.")
    return parts[0].numel() if parts else 1


def check_before_queries(form: StandardForm, known: Sequence[int | None]) -> int | None:
    """Try the problem with made-up values of g. Returns the number of QoIs, unless it depends on an unknown n_g.

    While a term's n_g is not `known`, the problem passes if it works for some n_g.
    """
    errors: list[InputError] = []
    for sizes in _sizes_to_try(known):
        try:
            n_q, g = _first_accepted(form, sizes)
        except InputError as error:
            errors.append(error)
            continue
        for function, points, wrt in _trial_calls(form, g):
            if form.large:
                sparse_jacobian(function, *points, verify=True)
            else:
                function.verify(*points, wrt=wrt)
        larger = [n_g or size + 1 for n_g, size in zip(known, sizes, strict=True)]
        if form.columns:
            return len(form.columns)
        return n_q if all(known) or form.terminal else _fixed_count(form, larger, n_q)
    # A g that is too short raises in many ways; the fault that matters is there for every longer one.
    message = Counter(map(str, errors)).most_common(1)[0][0]
    wrong_shape = [error for error in errors if isinstance(error, _ShapeError)]
    raise wrong_shape[0] if wrong_shape else next(error for error in errors if str(error) == message)


def _first_accepted(form: StandardForm, sizes: Sequence[int]) -> tuple[int, Outputs]:
    """A function that is written for NumPy may refuse a g of the wrong magnitude, as a table does."""
    try:
        return check_shapes(form, g := _made_up(form, sizes)), g
    except InputError as error:
        if isinstance(form.dynamics, NumpyFunction) and max(sizes) <= 8 and not isinstance(error, _ShapeError):
            for factor in (sign * 2 ** (k * side / 2) for k in range(60) for side in (1, -1) for sign in (1, -1)):
                with suppress(InputError):
                    return check_shapes(form, g := [factor * part for part in _made_up(form, sizes)]), g
        raise


def _values(form: StandardForm) -> list[Function]:
    return list(dict.fromkeys(column.value for column in form.columns if column.value))


def _sizes_to_try(known: Sequence[int | None]) -> Iterator[tuple[int, ...]]:
    """Every mixture of small sizes, then the same size for all."""
    mixed = islice(product(*([n_g] if n_g else range(1, 9) for n_g in known)), 4096)
    same = (tuple(n_g or size for n_g in known) for size in range(9, _MOST_OUTPUTS_TRIED + 1))
    return mixed if all(known) else chain(mixed, same)


def _made_up(form: StandardForm, sizes: Sequence[int]) -> Outputs:
    return [torch.linspace(0.6, 0.9, n, dtype=F64).expand(t.sites, n) for t, n in zip(form.terms, sizes, strict=True)]


def _fixed_count(form: StandardForm, other_sizes: Sequence[int], n_q: int) -> int | None:
    try:
        return n_q if check_shapes(form, _made_up(form, other_sizes)) == n_q else None
    except InputError:
        return n_q


def _trial_calls(form: StandardForm, outputs: Outputs) -> list[tuple[Function, tuple[Tensor, ...], tuple[int, ...]]]:
    """Each function, points, and the arguments to differentiate by. They are beside x0, where much is zero."""
    generator = torch.Generator().manual_seed(0)
    reach = 1e-6 if isinstance(form.dynamics, NumpyFunction) else 0.01  # autograd's check needs room

    def near(vector: Tensor) -> Tensor:
        spread = reach * torch.where(vector == 0, 1.0, vector)
        shares = torch.rand(6, len(vector), dtype=F64, generator=generator)
        if isinstance(form.dynamics, NumpyFunction):  # x0 may lie on the edge of what it accepts
            shares *= torch.tensor([0, 0, 1, 1, -1, -1])[:, None]
        return vector + spread * shares

    t, x = torch.linspace(*form.t_span, 8, dtype=F64)[1:-1], near(form.x0[0])
    g, state_and_g = [near(part.flatten()) for part in outputs], tuple(range(1, 2 + len(outputs)))
    checks: list[tuple[Function | None, tuple[Tensor, ...], tuple[int, ...]]] = [
        (form.dynamics, (t, x, *g), state_and_g),
        (form.running, (t, x, *g), state_and_g),
        *((term.inputs, (t, x), (1,)) for term in form.terms),
        *((function, (t, x), (0, 1)) for event in form.events for function in (event.function, event.reset)),
        *((function, (t, x, *g), state_and_g) for function in _values(form)),
        (form.terminal, (t, x), (1,)),
    ]
    return [(function, points, wrt) for function, points, wrt in checks if function is not None]


class _ShapeError(InputError):
    """A function ran, and returned the wrong shape."""


def _shape(value: Tensor) -> tuple[int, ...]:
    return tuple(value.shape)
