"""Trial calls of a problem's functions, which find its faults before a true evaluation is spent."""

from __future__ import annotations

import hashlib
from collections import Counter
from contextlib import suppress

import torch
from torch import Tensor

from adaptsurr._functions import Function
from adaptsurr._tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.problem import Problem

_MOST_OUTPUTS_TRIED = 256


def starting_inputs(problem: Problem) -> Tensor:
    """z at t0 for each member: (n_s, n_z)."""
    x0 = problem._members
    z0 = problem._functions.inputs(x0.new_full((len(x0),), problem.t_span[0]), x0).detach()
    if not z0.isfinite().all():
        raise InputError(f"inputs must be finite at t0; got {z0.squeeze(0).tolist()}.")
    return z0


def early_inputs(problem: Problem) -> Tensor:
    """Inputs that need no model (m, n_z): at times over the whole span, and a little way along made-up rates."""
    t0, tf = problem.t_span
    x0, functions = problem._members, problem._functions
    shares = (torch.arange(1, 33, dtype=F64) * 0.5**0.5 % 1).repeat_interleave(len(x0))
    t, x = t0 + shares * (tf - t0), x0.repeat(32, 1)
    for n_g in range(1, _MOST_OUTPUTS_TRIED + 1):
        with suppress(InputError):
            check_shapes(problem, g := _made_up(n_g))
            moving = functions.dynamics(t, x, g.expand(len(t), -1)).detach().nan_to_num(0).sign()
            x = x + 1e-9 * shares[:, None] * moving * torch.where(x == 0, 1.0, x.abs())
            break
    try:
        z = functions.inputs(t, x).detach()
    except InputError:  # it may refuse a state at a time when the run is not there
        return starting_inputs(problem)
    return torch.cat([starting_inputs(problem), z[z.isfinite().all(-1)]])


def fingerprint(problem: Problem, n_g: int) -> str:
    """Tells problems apart by their start, their span, and what their functions give beside the start."""
    values = [problem.x0, torch.tensor([*problem.t_span, *problem.breakpoints], dtype=F64)]
    values += [function(*points) for function, points, _ in _trial_calls(problem, _made_up(n_g))]
    text = " ".join(f"{number + 0.0:.8e}" for part in values for number in part.flatten().tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _made_up(n_g: int) -> Tensor:
    return torch.linspace(0.6, 0.9, n_g, dtype=F64)


def check_shapes(problem: Problem, g: Tensor) -> int:
    """Check what each function returns at the start, for this value of g. Returns the number of QoIs."""
    functions = problem._functions
    t, x = torch.tensor(problem.t_span[0], dtype=F64), problem._members[0].clone()
    problem._output_labels(len(g))
    problem._output_scales(len(g))
    f = functions.dynamics.at(t, x, g.clone())
    if f.squeeze().shape != x.squeeze().shape:
        raise _ShapeError(f"dynamics must return one rate for each state: expected shape ({len(x)},), got {_shape(f)}.")
    if functions.event is not None and (e := functions.event.at(t, x)).numel() != 1:
        raise _ShapeError(f"event must return a scalar; got shape {_shape(e)}. Combine several with torch.minimum.")
    if problem.event is not None and torch.as_tensor(problem.event(t, x)).dtype == torch.bool:
        raise _ShapeError("event must return a number that changes sign, such as x[0] - 1, not a test like x[0] > 1.")
    terms = [
        function.at(*point)
        for function, point in ((functions.terminal, (x,)), (functions.running, (t, x, g)))
        if function is not None
    ]
    if any(term.squeeze().dim() > 1 or term.numel() not in {max(terms[0].numel(), 1)} for term in terms):
        shapes = " and ".join(str(_shape(term)) for term in terms)
        raise _ShapeError(f"The QoI's terms must be scalars, or vectors of one length; got shape {shapes}.")
    return terms[0].numel() if terms else 1


def check_before_queries(problem: Problem, n_g: int | None) -> int | None:
    """Try the problem with made-up values of g. Returns the number of QoIs, unless it depends on an unknown n_g.

    While n_g is unknown, the problem passes if it works for some n_g.
    """
    errors: list[InputError] = []
    for size in [n_g] if n_g else range(1, _MOST_OUTPUTS_TRIED + 1):
        g = _made_up(size)
        try:
            n_q = check_shapes(problem, g)
        except InputError as error:
            errors.append(error)
            continue
        for function, points, wrt in _trial_calls(problem, g):
            function.verify(*points, wrt=wrt)
        return n_q if n_g or problem._functions.terminal else _fixed_count(problem, size, n_q)
    # A g that is too short raises in many ways; the fault that matters is there for every longer one.
    message = Counter(map(str, errors)).most_common(1)[0][0]
    wrong_shape = [error for error in errors if isinstance(error, _ShapeError)]
    raise wrong_shape[0] if wrong_shape else next(error for error in errors if str(error) == message)


def _fixed_count(problem: Problem, n_g: int, n_q: int) -> int | None:
    try:
        return n_q if check_shapes(problem, torch.ones(n_g + 1, dtype=F64)) == n_q else None
    except InputError:
        return n_q


def _trial_calls(problem: Problem, g: Tensor) -> list[tuple[Function, tuple[Tensor, ...], tuple[int, ...]]]:
    """Each function, points, and the arguments to differentiate by. They are beside x0, where much is zero."""
    generator = torch.Generator().manual_seed(0)

    def near(vector: Tensor) -> Tensor:
        spread = 0.01 * torch.where(vector == 0, 1.0, vector)
        return vector + spread * torch.rand(6, len(vector), dtype=F64, generator=generator)

    t0, tf = problem.t_span
    t, x, g = torch.linspace(t0, tf, 8, dtype=F64)[1:-1], near(problem._members[0]), near(g)
    functions = problem._functions
    checks: list[tuple[Function | None, tuple[Tensor, ...], tuple[int, ...]]] = [
        (functions.dynamics, (t, x, g), (1, 2)),
        (functions.running, (t, x, g), (1, 2)),
        (functions.inputs, (t, x), (1,)),
        (functions.event, (t, x), (0, 1)),
        (functions.terminal, (x,), (0,)),
    ]
    return [(function, points, wrt) for function, points, wrt in checks if function is not None]


class _ShapeError(InputError):
    """A function ran, and returned the wrong shape."""


def _shape(value: Tensor) -> tuple[int, ...]:
    return tuple(value.shape)
