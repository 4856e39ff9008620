"""Functions that are turned into NumPy code with their derivatives, against torch's autograd."""

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.derivatives.function import Function
from adaptsurr.tracing import symbols
from adaptsurr.tracing.batched import Batched
from tests.helpers import tensor

MATRIX = tensor([[1, 2, 0], [0.5, -1, 3]])
SMOOTH = "abs square sqrt rsqrt exp expm1 log log10 log1p sin cos tan asin acos atan sinh cosh tanh sigmoid erf"

GENERATED = {
    "arithmetic": lambda t, x: torch.stack([1 - x[0], 2 / x[1], 2 ** x[2], x[0] ** 2 % 0.3, -t * x[1] / x[2]]),
    "functions": lambda t, x: torch.stack([getattr(torch, name)(t / 2) for name in SMOOTH.split()]),
    "of two": lambda t, x: torch.cat([torch.atan2(x, t), torch.hypot(x, t), t**x, x.reciprocal()]),
    "powers": lambda t, x: x[0] ** tensor([0, 1, 2, 3]),
    "switches": lambda t, x: torch.where((x > 0) & ~(t >= 0.7), x, 0.1) * (t < 0.5).double() + x.relu() * x.sign(),
    "limits": lambda t, x: x.clamp(0.0, 1.2) + torch.maximum(x, x[:1]) + torch.min(x, t) + x.floor(),
    "cells": lambda t, x: x.diff(prepend=x.new_tensor([1.0])) + x.reshape(3, 1).T[0].cumsum(0) * x.norm(),
    "products": lambda t, x: torch.cat([MATRIX @ x, (x @ x)[None], torch.outer(x, x).sum(0), x.prod()[None]]),
    "a list": lambda t, x: [a * x.mean() for a in x.unbind()],
    "an argument": lambda t, x: x,
    "a constant": lambda t, x: tensor([1, 2]),
}
LEFT_TO_TORCH = {
    "a table": lambda t, x: asr.Control([0, 0.4, 1], [1, 3, 2], kind="linear")(t) * x,
    "a keyword": lambda t, x: torch.add(x, t, alpha=3),
    "another norm": lambda t, x: x.norm(p=1),
    "a reduction": lambda t, x: x.max(),
    "a cut derivative": lambda t, x: x * t.detach(),
    "its own derivative": lambda t, x: t * torch.func.grad(lambda y: y.sin().prod())(x),
    "a long one": lambda t, x: (x[:, None] * torch.linspace(0, 1, 1000)).sin().sum(),
}


def random_points(count):
    """Return the arguments t (count,) and x (count, 3)."""
    random = np.random.default_rng(0)
    t = random.uniform(0.1, 1, count)
    x = random.normal(size=(count, 3))
    return [t, x]


def by_autograd(function, arguments):
    value, parts = Function("f", function).jacobian(*map(tensor, arguments), wrt=(0, 1))
    return value.numpy(), torch.cat(parts, -1).numpy()


@pytest.mark.parametrize("name", GENERATED | LEFT_TO_TORCH)
def test_values_and_derivatives_are_those_of_torch(name):
    function = (GENERATED | LEFT_TO_TORCH)[name]
    batched = Batched(Function("f", function))
    batched([np.full(5, 0.3), np.ones((5, 3))], derivatives=False)  # as from a guess that does not move
    assert batched.in_numpy == (name in GENERATED)
    arguments = random_points(2100 if batched.in_numpy else 20)  # more than one block, where that is cheap
    values, jacobians = by_autograd(function, arguments)
    np.testing.assert_allclose(batched(arguments, derivatives=False)[0], values, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(batched(arguments, derivatives=True)[1], jacobians, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", ["powers", "switches", "limits", "cells"])
def test_a_kink_at_zero_has_the_derivative_that_torch_gives_it(name):
    batched = Batched(Function("f", GENERATED[name]))
    batched(random_points(10), derivatives=False)
    at_zero = [np.zeros(2), np.zeros((2, 3))]
    _, jacobians = batched(at_zero, derivatives=True)
    _, expected = by_autograd(GENERATED[name], at_zero)
    np.testing.assert_allclose(jacobians, expected)


def test_an_if_is_never_taken_for_all_points():
    batched = Batched(Function("f", lambda t, x: x if t > 0 else -x))
    t, x = random_points(10)
    with pytest.warns(UserWarning, match="slow loop"):
        batched([t, x], derivatives=False)
    assert batched([-t, x], derivatives=False)[0] == pytest.approx(-x)


def test_a_wrong_derivative_is_noticed(monkeypatch):
    monkeypatch.setitem(symbols.RULES, "sin", ("np.sin({0})", "1.000001 * np.cos({0})"))
    batched = Batched(Function("f", lambda t, x: x.sin()))
    batched(random_points(10), derivatives=False)
    assert not batched.in_numpy


def test_cached_code_is_not_used_for_another_function_of_the_same_name():
    known = {}
    arguments = random_points(10)
    for factor in (2, 3):
        batched = Batched(Function("f", lambda t, x, factor=factor: factor * x), known=known)
        assert batched(arguments, derivatives=False)[0] == pytest.approx(factor * arguments[1])
