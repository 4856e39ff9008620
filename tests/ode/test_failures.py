"""A solve that cannot finish stops early, and says why."""

import pytest
import torch

import adaptsurr as asr
from adaptsurr.errors import SolveFailed
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.solution import integrate
from adaptsurr.statement.problem import standard_form
from tests.helpers import constant, scalar


def test_blow_up_gives_the_time_and_the_state():
    problem = scalar(lambda t, x, g: g * x**2, 1.0, t_span=(0, 2), state_names=["heat"])
    with pytest.raises(asr.IntegrationError, match="state heat grew") as caught:
        asr.analyze(problem, constant(1.0))
    assert caught.value.time == pytest.approx(1, abs=1e-3)


def test_stiffness_is_named_quickly():
    calls = []

    def dynamics(t, x, g):
        calls.append(t)
        return -1e6 * (x - g * torch.cos(t))

    with pytest.raises(asr.IntegrationError, match="stiff=True"):
        asr.analyze(scalar(dynamics), constant(1.0))
    assert len(calls) < 5000


@pytest.mark.parametrize("stiff", [False, True])
def test_a_rate_that_is_not_finite_is_reported_with_its_time(stiff):
    with pytest.raises(asr.IntegrationError, match="not finite") as caught:
        asr.analyze(scalar(lambda t, x, g: g * torch.sqrt(0.5 - t), stiff=stiff), constant(1.0))
    assert caught.value.time == pytest.approx(0.5, abs=1e-3)


def test_chatter_stops_well_within_the_step_limit():
    with pytest.raises(asr.IntegrationError, match=r"switch back and forth|stiff=True"):
        asr.analyze(scalar(lambda t, x, g: -g * torch.sign(x), 0.1), constant(1.0))


def test_failing_member_is_named():
    problem = asr.Problem(lambda t, x, g: g * x**2, [[0.1], [0.2], [2.0], [0.3]], (0, 1))
    with pytest.raises(asr.IntegrationError, match="member 2"):
        asr.analyze(problem, constant(1.0))


def test_a_solve_stops_at_its_limit_of_work():
    system = OdeSystem(standard_form(scalar(lambda t, x, g: g * (300 * t).sin())), [constant(1.0)])
    with pytest.raises(SolveFailed, match="limit of 200 evaluations") as caught:
        integrate(system, 1e-8, work=200)
    assert caught.value.out_of_work
    assert 0 < caught.value.inputs[0].max() < 1
