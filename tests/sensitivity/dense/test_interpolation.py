"""Jacobians that are interpolated along the mesh, against those that are taken at every point."""

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.dense import interpolation
from adaptsurr.sensitivity.dense.linearisation import DenseLinearisation
from adaptsurr.sensitivity.mesh import radau_rule
from adaptsurr.sensitivity.solution import integrate
from adaptsurr.statement.problem import standard_form

TIMES = ((torch.arange(200)[:, None] + radau_rule.POINTS) / 200).reshape(1, -1)


@pytest.mark.parametrize(
    ("function", "share"),
    [
        (lambda t: (5 * t).sin(), 0.2),
        (lambda t: (-12 * t).exp(), 0.2),
        (lambda t: torch.where(t < 0.4321, 1 + t, -t), 0.3),
        (lambda t: 1 + 9 * (t - 0.4321).abs(), 0.3),
        (lambda t: 1 + (-(((t - 0.5) / 0.004) ** 2)).exp(), 0.3),
        (lambda t: 2 + (1e4 * t).sin(), 1.0),
        (lambda t: 2 + (200 * torch.pi * t).sin(), 1.0),
    ],
    ids=["wave", "decay", "jump", "kink", "pulse", "noise", "in step with the mesh"],
)
def test_values_are_right_and_only_a_share_is_taken(function, share):
    taken = []

    def counted(points):
        taken.extend(points.tolist())
        return function(TIMES[:, points, None])

    torch.testing.assert_close(
        interpolation.interpolated(counted, TIMES), function(TIMES[..., None]), rtol=1e-3, atol=1e-9
    )
    assert len(set(taken)) == len(taken) <= share * TIMES.numel()


def tangents(frequency, **changes):
    """Return a forced pendulum's linearisation, its tangent, and the tangent with no interpolation."""

    def dynamics(t, x, g):
        return [x[1], -np.sin(x[0]) + (1 + np.sin(frequency * t)) * g[0]]

    problem = asr.Problem(
        dynamics, **{"x0": [1, 0]} | changes, t_span=(0, 6), qoi=asr.QoI(lambda x: x[0]), arrays="numpy"
    )
    system = OdeSystem(standard_form(problem), [asr.Approximation(lambda z: 0.1 + 0 * z[0], lambda z: 0.01)])
    solution = integrate(system, 1e-6, panels=32)
    plain = DenseLinearisation(system, solution.trajectory, solution.mesh, [])
    delta = solution.epsilon[..., None]
    return solution.linearisation, solution.linearisation.tangent(delta), plain.tangent(delta)


@pytest.mark.parametrize(
    "changes",
    [{}, {"stiff": True}, {"x0": [[1, 0], [2, 0]], "event": lambda t, x: x[0] + 0.5}],
    ids=["explicit", "stiff", "members that end"],
)
def test_interpolated_jacobians_give_the_plain_tangent(changes):
    linearisation, fast, plain = tangents(1, **changes)
    assert linearisation.interpolates
    torch.testing.assert_close(fast, plain, rtol=0, atol=1e-5 * plain.abs().max())


def test_an_interpolation_that_moves_the_bound_is_given_up(monkeypatch):
    monkeypatch.setattr(interpolation, "_TOLERANCE", 1e9)
    linearisation, fast, plain = tangents(30)
    assert not linearisation.interpolates
    assert torch.equal(fast, plain)
