"""The tangent, the adjoint and the solver's error, against differences and closed forms."""

import dataclasses
import math

import pytest
import torch

import adaptsurr as asr
from testbed.reference import direct_solve
from tests.helpers import constant, integral, ones, scalar, tensor

PENDULUM = asr.Problem(
    dynamics=lambda t, x, g: torch.stack([x[1], -g[0] * torch.sin(x[0]) - g[1] * x[1] + torch.cos(t)]),
    x0=[1.0, 0.0],
    t_span=(0.0, 4.0),
    qoi=asr.QoI(terminal=lambda x: x[0] * x[1], running=lambda t, x, g: g[1] ** 2 * x[1] + x[0] ** 2),
)


def g(z):
    return torch.stack([2 + torch.sin(z[1] + z[0]), 0.3 + 0.1 * z[2] ** 2])


def delta(z):
    return torch.stack([torch.cos(3 * z[0]) * z[1], z[2] + 0.5])


MODEL = asr.Approximation(g, lambda z: delta(z).abs())


@pytest.mark.parametrize("stiff", [False, True])
def test_tangent_and_adjoint_match_finite_differences(stiff):
    analysis = asr.analyze(dataclasses.replace(PENDULUM, stiff=stiff), MODEL)
    step = 1e-4
    q_up, up = direct_solve(PENDULUM, lambda z: g(tensor(z)) + step * delta(tensor(z)))
    q_down, down = direct_solve(PENDULUM, lambda z: g(tensor(z)) - step * delta(tensor(z)))
    assert analysis.qoi == pytest.approx((q_up + q_down) / 2, rel=1e-6)
    assert analysis.qoi_derivative(delta) == pytest.approx((q_up - q_down) / (2 * step), rel=2e-5)
    expected = tensor((up.sol(analysis.t) - down.sol(analysis.t)).T[:, :2] / (2 * step))
    torch.testing.assert_close(analysis.tangent(delta), expected, atol=5e-5, rtol=0)


def test_tangent_and_adjoint_agree():
    analysis = asr.analyze(dataclasses.replace(PENDULUM, qoi=asr.QoI(terminal=lambda x: x[0] - 2 * x[1])), MODEL)
    by_tangent = float(analysis.tangent(delta)[-1] @ tensor([1, -2]))
    assert analysis.qoi_derivative(delta) == pytest.approx(by_tangent, rel=1e-11)


def test_adjoint_weights_and_density_match_their_closed_forms():
    analysis = asr.analyze(scalar(lambda t, x, g: -2 * x + 3 * g), constant(1.0))
    adjoint = torch.exp(-2 * (1 - analysis.t))
    torch.testing.assert_close(analysis.adjoint, adjoint[:, None])
    torch.testing.assert_close(analysis.weights, 3 * adjoint[:, None])
    torch.testing.assert_close(analysis.density, 0.3 * adjoint)
    assert analysis.qoi_bound == pytest.approx(0.15 * (1 - math.exp(-2)), rel=1e-8)


def test_integration_error_covers_the_true_one():
    analysis = asr.analyze(PENDULUM, MODEL)
    true_qoi, _ = direct_solve(PENDULUM, lambda z: g(tensor(z)))
    assert abs(analysis.qoi - true_qoi) < analysis.integration_error < 1e-3


@pytest.mark.parametrize("x0", [[1, 0], torch.tensor([1.0, 0.0], dtype=torch.float32), torch.tensor([1, 0]).numpy()])
def test_x0_of_any_type_gives_the_same_answer(x0):
    assert asr.analyze(dataclasses.replace(PENDULUM, x0=x0), MODEL).qoi == asr.analyze(PENDULUM, MODEL).qoi


@pytest.mark.parametrize("epsilon", [-0.1, math.nan, math.inf])
def test_bad_epsilon_says_where(epsilon):
    model = asr.Approximation(ones, lambda z: torch.where(z > 0.5, epsilon, 0.1))
    with pytest.raises(asr.InputError, match=r"Approximation.error_bound must be finite and not negative.*z = \[0.5"):
        asr.analyze(integral(), model)
