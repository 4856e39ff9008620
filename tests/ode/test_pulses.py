"""Pulses and jumps in the forcing, which a solver would step over."""

import math

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.time_jumps import with_time_jumps
from adaptsurr.statement.problem import standard_form
from tests.helpers import constant, holds, scalar


@pytest.mark.parametrize(("threshold", "answer"), [(0, 1.861678), (0.8, 0.1947694)])
def test_no_daily_pulse_is_stepped_over(threshold, answer):
    sun = lambda t: (torch.sin(2 * math.pi * (t - 6) / 24) - threshold).clamp(min=0) / 100
    problem = scalar(lambda t, x, g: g * sun(t), t_span=(0, 720), inputs=lambda t, x: x, domain=[(0, 3)])
    truth = lambda z: 1 / (1 + 0.2 * z[0] ** 2)
    assert asr.analyze(problem, asr.Approximation(truth, lambda z: 0.0)).qoi == pytest.approx(answer, rel=1e-6)
    if not threshold:
        assert holds(asr.refine(problem, truth, rtol=1e-2), answer)


@pytest.mark.parametrize("arrays", [torch, np], ids=["torch", "numpy"])
@pytest.mark.parametrize("where", ["state", "running cost"])
def test_narrow_pulses_count_in_the_answer_and_in_its_bound(arrays, where):
    """Seven of unit area, each a five-thousandth of the span wide, beside a ramp."""
    pulses = lambda t: t + arrays.exp(-(((t % 1 - 0.37) / 1e-3) ** 2)) / (1e-3 * math.sqrt(math.pi))
    fields = {"t_span": (0, 7), "arrays": arrays.__name__}
    if where == "state":
        problem = scalar(lambda t, x, g: g * pulses(t), **fields)
    else:
        problem = scalar(lambda t, x, g: 0 * x, qoi=asr.QoI(running=lambda t, x, g: g[0] * pulses(t)), **fields)
    analysis = asr.analyze(problem, constant(1.0))
    assert (analysis.qoi, analysis.qoi_bound) == pytest.approx((31.5, 3.15), rel=1e-4)


def test_max_step_finds_a_band_of_a_state():
    """The pulse follows a clock that is a state, so no sampling in time shows it."""
    band = lambda x: torch.exp(-(((x[0] - 0.6137) / 5e-4) ** 2)) / (5e-4 * math.sqrt(math.pi))
    problem = asr.Problem(lambda t, x, g: [1, g[0] * band(x)], [0, 0], (0, 1), qoi=asr.QoI(sum), max_step=4e-3)
    assert asr.analyze(problem, constant(1.0)).qoi == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("max_step", [0, -1, math.nan, [1, 2], "fine", 1e-9])
def test_a_bad_max_step_is_refused(max_step):
    with pytest.raises(asr.InputError, match="max_step"):
        scalar(lambda t, x, g: g, max_step=max_step)


def test_doses_that_are_not_listed_become_breakpoints():
    problem = scalar(lambda t, x, g: g * ((t % 1 - 0.4).abs() < 0.01), t_span=(0, 20))
    system = with_time_jumps(OdeSystem(standard_form(problem), [constant(1.0)]))
    assert system.form.breakpoints == pytest.approx([day + edge for day in range(20) for edge in (0.39, 0.41)])
    analysis = asr.analyze(problem, constant(1.0))
    assert (analysis.qoi, analysis.qoi_bound) == pytest.approx((0.4, 0.04), rel=1e-9)


def test_a_jump_whose_time_moves_with_a_state_is_no_breakpoint():
    """The valve opens at t = x₀, which g has moved to 0.5 by then. So the bound is that of x₀."""
    dynamics = lambda t, x, g: [g[0] * (t < 0.1), (t > x[0]).double()]
    problem = asr.Problem(dynamics, [0.5, 0], (0, 1), qoi=asr.QoI(lambda x: x[1]))
    assert with_time_jumps(OdeSystem(standard_form(problem), [constant(0.0)])).form.breakpoints == pytest.approx([0.1])
    assert asr.analyze(problem, constant(0.0)).qoi_bound == pytest.approx(0.01, rel=1e-3)
