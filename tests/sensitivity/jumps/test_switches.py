"""Dynamics that jump with the state."""

import numpy as np
import pytest
import torch

import adaptsurr as asr
from tests.helpers import constant, ones, scalar


@pytest.mark.filterwarnings("ignore:dynamics cannot be batched")
@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize(
    ("dynamics", "changes", "slope"),
    [
        (lambda t, x, g: torch.where(x < 1, g, 10), {}, 10),  # q = 1 + 10 (2 − 1/g)
        (lambda t, x, g: torch.where(x < 2 - t, g, 3), {}, 2),  # τ = 2 / (1 + g) and q = 4 (2 − τ)
        (lambda t, x, g: (t < g).double(), {}, 1),
        (lambda t, x, g: g, {"qoi": asr.QoI(running=lambda t, x, g: x[0] > 1)}, 1),
        (lambda t, x, g: torch.where(t < 0.7, g, 5), {}, 0.7),
        (lambda t, x, g: g if x[0] < 1 else 10 + 0 * g, {}, 10),
    ],
    ids=["state", "moving surface", "output", "running cost", "undeclared time", "python if"],
)
def test_the_derivative_has_the_moving_switch(dynamics, changes, slope, stiff):
    analysis = asr.analyze(scalar(dynamics, t_span=(0, 2), stiff=stiff, **changes), constant(1.0))
    assert analysis.qoi_derivative(ones) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("dynamics", "x0", "stiff", "slope"),
    [
        (lambda t, x, g: torch.where(x < 1, g, 3), [0, 0, 0], False, 3),
        (lambda t, x, g: [g[0], g[0], (x[:2] > 1).sum()], [0, 0, 0], False, 2),
        (lambda t, x, g: [-1e6 * x[0], 1e6 * x[0] + torch.where(x[1] < 2, g[0], 3)], [1, 0], True, 3),
        (lambda t, x, g: [g[0], 1e4 * (x[0] > 1)], [0, 0], True, 1e4),
    ],
    ids=["three at once", "two in one rate", "after a stiff transient", "from exactly zero"],
)
def test_the_derivative_has_switches_among_several_states(dynamics, x0, stiff, slope):
    problem = asr.Problem(dynamics, x0, (0, 2), qoi=asr.QoI(lambda x: x[-1]), stiff=stiff)
    assert asr.analyze(problem, constant(1.0)).qoi_derivative(ones) == pytest.approx(slope, rel=1e-4)


def test_a_narrow_band_that_the_first_solve_steps_over_is_found():
    problem = scalar(lambda t, x, g: torch.where((x > 1) & (x < 1.01), 0.02, g), t_span=(0, 2))
    analysis = asr.analyze(problem, constant(1.0))
    assert analysis.qoi == pytest.approx(1.51, rel=1e-5)
    # The slow rate in the band magnifies the solver's error in the time spent there fifty times.
    assert analysis.qoi_derivative(ones) == pytest.approx(1.5, rel=1e-3)


def test_the_derivative_has_many_switches_in_an_ensemble():
    problem = asr.Problem(
        lambda t, x, g: torch.stack([x[1], -g[0] * x[0].sign()]),
        [[1, 0], [0.3, 0]],
        (0, 9),
        qoi=asr.QoI(lambda x: x[0]),
    )
    analysis = asr.analyze(problem, constant(1.0))
    # Scaling g by c scales time by √c, so dq/dg = tf x'(tf) / 2.
    torch.testing.assert_close(analysis.qoi_derivative(ones), 4.5 * analysis.x[:, -1, 1], rtol=1e-3, atol=0)


@pytest.mark.parametrize("dynamics", [lambda t, x, g: -g * x.sign(), lambda t, x, g: 5 * (x < 1.5) - 0.1 * g * x])
def test_a_state_caught_on_a_switch_is_named(dynamics):
    with pytest.raises(asr.IntegrationError, match="switch back and forth in state x0"):
        asr.analyze(scalar(dynamics, 1.0, t_span=(0, 24)), constant(1.0))


def test_breakpoints_that_differ_by_rounding_are_harmless():
    problem = scalar(lambda t, x, g: g * (t > 0.3), breakpoints=[0.3, 0.3 + 1e-14, *np.cumsum([0.1] * 10)])
    assert asr.analyze(problem, constant(1.0)).qoi == pytest.approx(0.7)
