"""Gronwall's bound and the logarithmic norm, against closed forms."""

import pytest
import torch

import adaptsurr as asr
from tests.helpers import constant, scalar


@pytest.mark.parametrize("rate", [-3.0, 2.0])
def test_gronwall_is_exact_for_a_scalar_linear_ode(rate):
    analysis = asr.analyze(scalar(lambda t, x, g: rate * x + 5 * g), constant(1.0))
    exact = 0.5 * torch.expm1(rate * analysis.t) / rate
    torch.testing.assert_close(analysis.gronwall(), exact)
    torch.testing.assert_close(analysis.gronwall(Q=[[4.0]]), 2 * exact)
    torch.testing.assert_close(analysis.envelope()[:, 0], exact)


def test_log_norm_is_zero_in_the_norm_that_an_oscillator_conserves():
    problem = asr.Problem(lambda t, x, g: torch.stack([x[1], g[0] - 9 * x[0]]), [1, 0], (0, 1))
    analysis = asr.analyze(problem, constant(0.0))
    assert analysis.log_norm().min() == pytest.approx(4)
    assert analysis.log_norm([[9, 0], [0, 1]]).abs().max() < 1e-12
