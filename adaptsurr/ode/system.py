"""A problem closed with a model: its right-hand side and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.derivatives.colouring import sparse_jacobian
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.sparse_batch import SparseBatch
from adaptsurr.ode.stacked_surrogates import StackedSurrogates
from adaptsurr.ode.trial_calls import check_shapes, starting_inputs
from adaptsurr.statement.form import StandardForm
from adaptsurr.surrogates.interface import Model

_BLOCK = 200_000  # numbers in the states at which a function is evaluated at once

Offset = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""(a, b), with which a·ĝ + b replaces ĝ: times (n_s, ...) and inputs (n_s, ..., n_z) -> (n_s, ..., n_g) twice."""


class Jacobians(NamedTuple):
    """The system extended by q' = l, so that it has n = n_x + n_q states.

    The rows of `a` and `b` for q are l_x + l_g ĝ_x and l_g, so one adjoint serves both terms of the QoI.
    """

    rates: Tensor  # (f, l): (..., n)
    a: Tensor  # (..., n, n)
    b: Tensor  # (..., n, n_g)


class SparseJacobians(NamedTuple):
    """As `Jacobians`, with one axis for all the points, and with the z and g at which they were taken."""

    rates: Tensor
    a: SparseBatch
    b: SparseBatch
    z: Tensor
    g: Tensor


class Gradients(NamedTuple):
    """A scalar function of (t, x, g) at some points. Its derivatives by t and x include those through ĝ."""

    value: Tensor  # (...)
    by_t: Tensor  # (...)
    by_x: Tensor  # (..., n_x)
    by_g: Tensor  # (..., G)
    g: Tensor  # at which they were taken: (..., G)


class OdeSystem:
    """x' = f(t, x, ĝ(z)), with ĝ moved by `offset`. Methods take times (n_s, ...) and states (n_s, ..., n_x).

    A `trial` is solved only for its answers and their gradients, as a replay or a step of an optimiser is. The work
    that makes a bound trustworthy is then left out.
    """

    def __init__(
        self, form: StandardForm, models: Sequence[Model], offset: Offset | None = None, trial: bool = False
    ) -> None:
        self.form, self.offset, self.trial = form, offset, trial or offset is not None
        self.surrogates = StackedSurrogates(
            form.terms, models, torch.cat([starting_inputs(form, term) for term in form.terms], -1)
        )
        self.n_s, self.n_x = form.x0.shape
        self.n_g = sum(self.surrogates.g_sizes)
        self.n_q = check_shapes(form, self.surrogates.start)  # the integrals among the answers
        self.n_answers = len(form.columns) or self.n_q
        self.entries = 0  # the most that a sparse A has had

    def rhs(self, t: Tensor, x: Tensor) -> Tensor:
        """f of all the members at one time: (), (n_s, n_x) -> (n_s, n_x)."""
        times = t.expand(self.n_s)
        return self.dynamics(times, x, self.g(times, x))

    def inputs(self, t: Tensor, x: Tensor) -> Tensor:
        return _joined([_evaluate(term.inputs, t, x) for term in self.form.terms], -1)

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return self.outputs(t, self.inputs(t, x))

    def outputs(self, t: Tensor, z: Tensor) -> Tensor:
        """g at inputs that are already known."""
        return self._moved(t, z, self.surrogates.predict(z))

    def dynamics(self, t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return _evaluate(self.form.dynamics, t, x, *self._by_term(g))

    def running(self, t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        if self.form.running is None:
            return x.new_zeros(*t.shape, self.n_q)
        return _evaluate(self.form.running, t, x, *self._by_term(g))

    def rates(self, t: Tensor, x: Tensor, g: Tensor | None = None) -> Tensor:
        """(f, l), by default with the model's g."""
        g = self.g(t, x) if g is None else g
        return torch.cat([self.dynamics(t, x, g), self.running(t, x, g)], -1)

    def events(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([_evaluate(event.function, t, x) for event in self.form.events], -1)

    def value(self, function: Function, t: Tensor, x: Tensor, g: Tensor | None = None) -> Tensor:
        """Of a scalar function of (t, x, g), by default with the model's g."""
        return _evaluate(function, t, x, *self._by_term(self.g(t, x) if g is None else g))[..., 0]

    def jacobians(self, t: Tensor, x: Tensor, *, verify: bool = False) -> Jacobians:
        """A = f_x + f_g ĝ_x and B = f_g. With `verify`, each derivative is first checked at these points."""
        times, states = t.reshape(-1), x.reshape(-1, self.n_x)
        inputs = [_differentiate(term.inputs, verify, (1,), times, states) for term in self.form.terms]
        z, z_x = torch.cat([z for z, _ in inputs], 1), torch.cat([z_x for _, (z_x,) in inputs], 1)
        g, g_z = self.slopes(t, z, verify)
        f, f_x, f_g = self._partials(self.form.dynamics, verify, times, states, g)
        if self.form.running is None:
            l, l_x, l_g = (part.new_zeros(len(f), self.n_q, *part.shape[2:]) for part in (f, f_x, f_g))
        else:
            l, l_x, l_g = self._partials(self.form.running, verify, times, states, g)
        b = torch.cat([f_g, l_g], 1)
        a = torch.nn.functional.pad(torch.cat([f_x, l_x], 1) + self._through_g(b, g_z) @ z_x, (0, self.n_q))
        return Jacobians(*(part.reshape(*t.shape, *part.shape[1:]) for part in (torch.cat([f, l], 1), a, b)))

    def sparse_jacobians(
        self, t: Tensor, x: Tensor, *, verify: bool = False
    ) -> tuple[Tensor, SparseBatch, SparseBatch]:
        """As `jacobians`, with one axis for all the points."""
        found = self.linearised(t, x, verify=verify)
        return found.rates, found.a, found.b

    def linearised(self, t: Tensor, x: Tensor, *, verify: bool = False) -> SparseJacobians:
        """`sparse_jacobians`, with the values that are found on the way."""
        times, states = t.reshape(-1), x.reshape(-1, self.n_x)
        inputs = [sparse_jacobian(term.inputs, times, states, verify=verify) for term in self.form.terms]
        z = _joined([z for z, _ in inputs], 1)
        g, g_z = self.slopes(t, z, verify)
        g_x = SparseBatch.stacked(
            [SparseBatch.of_blocks(slopes) @ z_x for slopes, (_, z_x) in zip(g_z, inputs, strict=True)]
        )
        rates, partials = sparse_jacobian(self.form.dynamics, times, states, *self._by_term(g), verify=verify)
        l = rates.new_zeros(len(rates), self.n_q)
        if self.form.running is not None:
            l, more = sparse_jacobian(self.form.running, times, states, *self._by_term(g), verify=verify)
            partials = SparseBatch.stacked([partials, more])
        n = self.n_x + self.n_q
        by_x, b = replace(partials, shape=(n, partials.shape[1])).split_columns(self.n_x)
        a = replace(by_x + b @ g_x, shape=(n, n))
        self.entries = max(self.entries, len(a.rows))
        return SparseJacobians(torch.cat([rates, l], 1), a, b, z, g)

    def slopes(self, t: Tensor, z: Tensor, verify: bool) -> tuple[Tensor, list[Tensor]]:
        """As `StackedSurrogates.slopes`, with the offset. Its own slope is left out, which is of the size of ε."""
        g, g_z = self.surrogates.slopes(z, verify)
        if self.offset is None:
            return g, g_z
        gain, shift = (part.reshape(g.shape) for part in self.offset(t, z.reshape(*t.shape, -1)))
        return gain * g + shift, [
            a[..., None] * b for a, b in zip(self.surrogates.split_outputs(gain), g_z, strict=True)
        ]

    def terminal(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ and φ_t (n_s, n_q), and φ_x (n_s, n_q, n_x), at the ends. Time enters only through a control."""
        if self.form.terminal is None:
            return (
                x.new_zeros(self.n_s, self.n_q),
                x.new_zeros(self.n_s, self.n_q),
                x.new_zeros(self.n_s, self.n_q, self.n_x),
            )
        value, (by_t, by_x) = _differentiate(self.form.terminal, not self.trial, (0, 1), t, x)
        return value, by_t[..., 0], by_x

    def event_gradients(self, t: Tensor, x: Tensor, *, verify: bool = False) -> tuple[Tensor, Tensor]:
        """e_t (..., E) and e_x (..., E, n_x)."""
        points = t.reshape(-1), x.reshape(-1, self.n_x)
        parts = [_differentiate(event.function, verify, (0, 1), *points)[1] for event in self.form.events]
        e_t, e_x = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        return e_t.reshape(*t.shape, -1), e_x.reshape(*t.shape, -1, self.n_x)

    def value_gradients(self, function: Function, t: Tensor, x: Tensor, z: Tensor) -> Gradients:
        """Of a scalar function of (t, x, g), at points whose inputs are z."""
        times, states, verify = t.reshape(-1), x.reshape(-1, self.n_x), not self.trial
        g, g_z = self.slopes(t, z.reshape(len(times), -1), False)
        wrt = tuple(range(2 + len(self.form.terms)))
        value, (by_t, by_x, *parts) = _differentiate(function, verify, wrt, times, states, *self._by_term(g))
        by_g = torch.cat(parts, -1)
        if by_g.any():
            for term, by_z in zip(
                self.form.terms, self.surrogates.split_inputs(self._through_g(by_g, g_z)), strict=True
            ):
                weighed = term.inputs.weighed()
                _, (z_t, z_x) = _differentiate(weighed, verify, (0, 1), times, states, by_z.flatten(1))
                by_t, by_x = by_t + z_t, by_x + z_x
        by_g, g = by_g.reshape(*t.shape, -1), g.reshape(*t.shape, -1)
        return Gradients(value.reshape(t.shape), by_t.reshape(t.shape), by_x.reshape(x.shape), by_g, g)

    def _by_term(self, g: Tensor) -> Sequence[Tensor]:
        return (g,) if len(self.form.terms) == 1 else g.split(self.surrogates.g_sizes, -1)

    def _partials(self, function: Function, verify: bool, t: Tensor, x: Tensor, g: Tensor) -> tuple[Tensor, ...]:
        """The value at n points, and its Jacobians by x and by g."""
        parts = self._by_term(g)
        value, (by_x, *by_g) = _differentiate(function, verify, tuple(range(1, 2 + len(parts))), t, x, *parts)
        return value, by_x, torch.cat(by_g, -1)

    def _through_g(self, by_g: Tensor, g_z: list[Tensor]) -> Tensor:
        """Rows of derivatives by g (n, r, G) as derivatives by z (n, r, Z). ĝ_z has a block for each site."""
        pairs = zip(self.surrogates.split_outputs(by_g), g_z, strict=True)
        return torch.cat([(rows.transpose(1, 2) @ slopes).transpose(1, 2).flatten(2) for rows, slopes in pairs], -1)

    def _moved(self, t: Tensor, z: Tensor, g: Tensor) -> Tensor:
        if self.offset is None:
            return g
        gain, shift = self.offset(t, z)
        return gain * g + shift


def _evaluate(function: Function, t: Tensor, *vectors: Tensor) -> Tensor:
    flat = [t.reshape(-1), *(vector.reshape(t.numel(), -1) for vector in vectors)]
    blocks = zip(*(part.split(max(_BLOCK // flat[1].shape[1], 1)) for part in flat), strict=True)
    values = [function(*block).detach() for block in blocks]
    return _joined(values, 0).reshape(*t.shape, -1)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    """`torch.cat`, without its copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _differentiate(
    function: Function, verify: bool, wrt: tuple[int, ...], *points: Tensor
) -> tuple[Tensor, list[Tensor]]:
    if verify:
        return function.verify(*points, wrt=wrt)
    return function.jacobian(*points, wrt=wrt)
