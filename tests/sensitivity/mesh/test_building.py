"""The mesh resolves what the solver never sees."""

import math

import pytest
import torch

import adaptsurr as asr
from tests.helpers import constant, integral, ones


def test_mesh_resolves_an_epsilon_that_the_solver_never_sees():
    model = asr.Approximation(ones, lambda z: torch.exp(-(((z - 0.4321) / 3e-4) ** 2)))
    assert asr.analyze(integral(), model).qoi_bound == pytest.approx(3e-4 * math.sqrt(math.pi), rel=1e-3)


def test_mesh_resolves_an_oscillator_at_rest():
    omega = 400 * math.pi
    problem = asr.Problem(
        lambda t, x, g: torch.stack([x[1], g[0] - omega**2 * x[0]]), [0, 0], (0, 1), qoi=asr.QoI(lambda x: x[0])
    )
    assert asr.analyze(problem, constant(0.0, 1.0)).qoi_bound == pytest.approx(2 / math.pi / omega, rel=2e-3)


def test_mesh_resolves_a_running_cost_that_is_faster_than_the_states():
    problem = integral(qoi=asr.QoI(running=lambda t, x, g: torch.cos(3000 * t) * g[0] + 1))
    analysis = asr.analyze(problem, constant(1.0))
    assert abs(analysis.qoi - 1 - math.sin(3000) / 3000) < min(analysis.integration_error, 1e-6)
