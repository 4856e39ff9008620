"""Events that are easy to miss, and the derivatives of their times."""

import dataclasses
import math

import pytest
import torch

import adaptsurr as asr
from tests.helpers import constant, ones, scalar

END_TIME = asr.QoI(running=lambda t, x, g: 1.0)


def test_an_event_that_crosses_only_briefly_is_found():
    problem = scalar(lambda t, x, g: g, t_span=(0, 100), event=lambda t, x: (x[0] - 5.3).abs() - 0.05, qoi=END_TIME)
    assert asr.analyze(problem, constant(1.0)).qoi == pytest.approx(5.25)


def test_an_event_that_starts_at_zero_and_fires_early_in_a_long_span_is_found():
    throw = asr.Problem(lambda t, x, g: [x[1], -g[0]], [0, 10], (0, 1e4), qoi=END_TIME, event=lambda t, x: x[0])
    analysis = asr.analyze(throw, constant(10.0))
    assert (analysis.qoi, analysis.qoi_derivative(ones)) == pytest.approx((2, -0.2))


def test_an_event_is_differentiated_with_the_rate_before_it():
    dynamics = lambda t, x, g: torch.where(x > 0, -g, 0)
    problem = asr.Problem(dynamics, [[1], [0.5]], (0, 1), event=lambda t, x: x[0], qoi=END_TIME)
    slopes = asr.analyze(problem, constant(math.e)).qoi_derivative(ones)
    assert slopes.tolist() == pytest.approx([-1 / math.e**2, -0.5 / math.e**2], rel=1e-4)


def test_an_event_that_only_touches_zero_is_named():
    tank = scalar(lambda t, x, g: -g * x.clamp(min=0).sqrt(), 1.0, t_span=(0, 5), event=lambda t, x: x[0], qoi=END_TIME)
    with pytest.raises(asr.IntegrationError, match="not only touch"):
        asr.analyze(tank, constant(1.0))
    analysis = asr.analyze(dataclasses.replace(tank, event=lambda t, x: x[0] - 1e-4), constant(1.0))
    assert (analysis.qoi, analysis.qoi_derivative(ones)) == pytest.approx((1.98, -1.98), rel=1e-3)


def test_an_event_that_returns_a_boolean_is_refused():
    with pytest.raises(asr.InputError, match="changes sign"):
        asr.refine(scalar(lambda t, x, g: g, event=lambda t, x: x[0] > 1), pytest.fail)
