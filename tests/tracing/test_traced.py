"""Functions that are recorded in torch and repeated in NumPy, against torch itself."""

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.statement.variables import VariableValues
from adaptsurr.tracing.traced import Traced
from tests.helpers import tensor

CONTROL = asr.Control([0, 0.4, 1], [1, 3, 2], kind="linear")


def writes_in_place(t, x):
    rates = torch.zeros_like(x)
    rates[0] = x[1]
    rates += t
    return rates


def writes_through_a_view(t, x):
    rates = 2 * x
    rates[:1].mul_(t)
    return rates


RECORDED = {
    "arithmetic": lambda t, x: torch.stack([1 - x[0], 2 / x[1], 2 ** x[2], x[0] ** 2 % 0.3, -t * x[1].abs()]),
    "unpacking": lambda t, x: torch.stack([a * b for a, b in zip(x, x.flip(0), strict=True)]),
    "a table": lambda t, x: CONTROL(t) * x,
    "switches": lambda t, x: torch.where(x > 0, x, 0.1) * (t < 0.5).double() + x.clamp(min=0.2, max=t + 1),
    "single precision": lambda t, x: x + 0.1 * (x > t),
    "whole numbers": lambda t, x: x * ((3 * t).long() / 7) + x[(2 * t).long().clamp(0, 2)],
    "cells": lambda t, x: x.diff(prepend=x.new_tensor([1.0])) + x.reshape(3, 1).T[0].cumsum(0) / x.norm(),
    "reductions": lambda t, x: torch.stack([x.sum(), x.max(), x.min(0).values, x.mean(), x @ x, x.norm(p=1)]),
    "keywords that change an operation": lambda t, x: torch.add(x, t, alpha=3) + x.div(0.3, rounding_mode="floor"),
    "operations that NumPy lacks": lambda t, x: torch.linalg.solve(torch.diag(2 + x**2), x.lgamma()).softmax(0),
    "an if": lambda t, x: x * t if x[0] > 0 else -x,
    "a constant": lambda t, x: tensor([1, 2]),
}
LEFT_TO_TORCH = {
    "float": lambda t, x: x * float(t),
    "NumPy": lambda t, x: torch.from_numpy(np.sin(x.numpy())) * t,
    "a list": lambda t, x: tensor(x.tolist()) * t,
    "a mask": lambda t, x: x[x > 0].sum() / max(len(x[x > 0]), 1),
    "in place": writes_in_place,
    "a view": writes_through_a_view,
    "its own derivative": lambda t, x: t * torch.func.grad(lambda y: y.sin().prod())(x),
    "vmap": lambda t, x: t + torch.vmap(torch.sin)(x),
}


@pytest.mark.parametrize("name", RECORDED | LEFT_TO_TORCH)
def test_a_traced_function_gives_what_torch_gives(name):
    function = (RECORDED | LEFT_TO_TORCH)[name]
    traced = Traced(function)
    random = np.random.default_rng(0)
    for t, x in zip(random.uniform(0, 1, 40), random.normal(size=(40, 3)), strict=True):
        expected = function(tensor(t), tensor(x)).numpy()
        assert traced(t, x) == pytest.approx(expected, rel=1e-13, abs=1e-15)
    assert traced.in_numpy == (name in RECORDED)


def test_a_recorded_function_is_not_called_again():
    calls = []

    def counted_sine(x):
        calls.append(x)
        return x.sin()

    traced = Traced(counted_sine)
    traced(np.ones(2))
    calls_while_recording = len(calls)
    assert traced(np.zeros(2)).tolist() == [0, 0]
    assert len(calls) == calls_while_recording


@pytest.mark.parametrize("other_times", [[0, 0.4, 1], [0, 0.5, 1]])
def test_variables_are_the_same_in_one_table_and_recorded(other_times):
    other = asr.Control(other_times, [0, 2, 1], kind="linear")
    variables = {"a": CONTROL, "b": 2.5, "c": other}
    values = VariableValues({name: asr.Variable(value, (0, 3), control=True) for name, value in variables.items()})
    traced = Traced(values)
    for t in np.array([0.3, -1, 0, 0.4, 0.45, 1, 2]):
        expected = [np.interp(t, CONTROL.times, CONTROL.values), 2.5, np.interp(t, other.times, other.values)]
        assert values(tensor(t)).tolist() == pytest.approx(expected, rel=1e-14)
        assert traced(t).tolist() == values(tensor(t)).tolist()
    assert traced.in_numpy
