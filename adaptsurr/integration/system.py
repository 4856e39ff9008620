"""A problem closed with a model: its right-hand side and derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._functions import BatchFunction, Function
from adaptsurr.integration.checks import check_shapes, starting_inputs
from adaptsurr.model import Checked, Model
from adaptsurr.problem import Problem

Offset = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""(a, b), with which a·ĝ + b replaces ĝ: times (n_s, ...) and inputs (n_s, ..., n_z) -> (n_s, ..., n_g) twice."""


class Jacobians(NamedTuple):
    """The system extended by q' = l, so that it has n = n_x + n_q states.

    The rows of `a` and `b` for q are l_x + l_g ĝ_x and l_g, so one adjoint serves both terms of the QoI.
    """

    rates: Tensor  # (f, l): (..., n)
    a: Tensor  # (..., n, n)
    b: Tensor  # (..., n, n_g)


class System:
    """x' = f(t, x, ĝ(z)), with ĝ moved by `offset`. Methods take times (n_s, ...) and states (n_s, ..., n_x)."""

    def __init__(self, problem: Problem, model: Model, offset: Offset | None = None) -> None:
        self.problem = problem
        self.model = Checked(model)
        self.offset = offset
        self.functions = problem._functions
        self._predict = BatchFunction(f"{type(model).__name__}.predict", self.model.predict)
        # Differences would mistake the rounding of a model that is written in torch for a fault.
        self._exact = getattr(model, "differentiable", False)
        g0 = self.model.finite_prediction(starting_inputs(problem))[0]
        self.n_s, self.n_x = problem._members.shape
        self.n_g = len(g0)
        self.n_q = check_shapes(problem, g0)

    def rhs(self, t: Tensor, x: Tensor) -> Tensor:
        """f for the solver, at one time: (), (n_s, n_x) -> (n_s, n_x)."""
        if self.n_s > 1:
            times = t.expand(self.n_s)
            return self.functions.dynamics(times, x, self.g(times, x)).detach()
        state = x[0]  # one point is several times faster without vmap
        z = self.functions.inputs.at(t, state).detach().reshape(-1)
        g = self.model.predict(z).detach()
        if self.offset is not None:
            g = self._moved(t.reshape(1), z[None], g)[0]
        return self.functions.dynamics.at(t, state, g).detach().reshape(x.shape)

    def inputs(self, t: Tensor, x: Tensor) -> Tensor:
        return _evaluate(self.functions.inputs, t, x)

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        z = self.inputs(t, x)
        return self._moved(t, z, self.model.predict(z).detach())

    def dynamics(self, t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return _evaluate(self.functions.dynamics, t, x, g)

    def running(self, t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        if self.functions.running is None:
            return x.new_zeros(*t.shape, self.n_q)
        return _evaluate(self.functions.running, t, x, g)

    def rates(self, t: Tensor, x: Tensor, g: Tensor | None = None) -> Tensor:
        """(f, l), by default with the model's g."""
        g = self.g(t, x) if g is None else g
        return torch.cat([self.dynamics(t, x, g), self.running(t, x, g)], -1)

    def event(self, t: Tensor, x: Tensor) -> Tensor:
        assert self.functions.event is not None
        return _evaluate(self.functions.event, t, x)[..., 0]

    def jacobians(self, t: Tensor, x: Tensor, *, verify: bool = False) -> Jacobians:
        """A = f_x + f_g ĝ_x and B = f_g. With `verify`, each derivative is first checked at these points."""
        times, states = t.reshape(-1), x.reshape(-1, self.n_x)
        z, (z_x,) = _differentiate(self.functions.inputs, verify, (1,), times, states)
        g, (g_z,) = _differentiate(self._predict, verify and not self._exact, (0,), z)
        if self.offset is not None:  # its own slope is left out, which is of the size of ε
            gain, shift = (part.reshape(g.shape) for part in self.offset(t, z.reshape(*t.shape, -1)))
            g, g_z = gain * g + shift, gain[..., None] * g_z
        f, (f_x, f_g) = _differentiate(self.functions.dynamics, verify, (1, 2), times, states, g)
        if self.functions.running is None:
            l, l_x, l_g = (part.new_zeros(len(f), self.n_q, *part.shape[2:]) for part in (f, f_x, f_g))
        else:
            l, (l_x, l_g) = _differentiate(self.functions.running, verify, (1, 2), times, states, g)
        b = torch.cat([f_g, l_g], 1)
        a = torch.nn.functional.pad(torch.cat([f_x, l_x], 1) + b @ g_z @ z_x, (0, self.n_q))
        return Jacobians(*(part.reshape(*t.shape, *part.shape[1:]) for part in (torch.cat([f, l], 1), a, b)))

    def terminal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """φ (n_s, n_q) and φ_x (n_s, n_q, n_x) at the final states."""
        if self.functions.terminal is None:
            return x.new_zeros(self.n_s, self.n_q), x.new_zeros(self.n_s, self.n_q, self.n_x)
        value, (gradient,) = _differentiate(self.functions.terminal, True, (0,), x)
        return value, gradient

    def event_gradient(self, t: Tensor, x: Tensor) -> Tensor:
        """e_x, in the shape of x."""
        assert self.functions.event is not None
        _, (e_x,) = self.functions.event.jacobian(t.flatten(), x.reshape(-1, self.n_x), wrt=(1,))
        return e_x.reshape(x.shape)

    def event_time_gradient(self, t: Tensor, x: Tensor, f: Tensor) -> Tensor:
        """∂T/∂x = −e_x / (e_t + e_x f): how a change of the final state moves the event. Shape (n_s, n_x)."""
        assert self.functions.event is not None
        _, (e_t, e_x) = _differentiate(self.functions.event, True, (0, 1), t, x)
        return -e_x[:, 0] / (e_t[:, 0] + (e_x[:, 0] * f).sum(-1, keepdim=True))

    def _moved(self, t: Tensor, z: Tensor, g: Tensor) -> Tensor:
        if self.offset is None:
            return g
        gain, shift = self.offset(t, z)
        return gain * g + shift


def _evaluate(function: Function, t: Tensor, *vectors: Tensor) -> Tensor:
    flat = (vector.reshape(t.numel(), -1) for vector in vectors)
    return function(t.reshape(-1), *flat).detach().reshape(*t.shape, -1)


def _differentiate(
    function: Function, verify: bool, wrt: tuple[int, ...], *points: Tensor
) -> tuple[Tensor, list[Tensor]]:
    if verify:
        return function.verify(*points, wrt=wrt)
    return function.jacobian(*points, wrt=wrt)
