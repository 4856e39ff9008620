"""The values that are shared along a path, against plain evaluations."""

import pytest
import torch

import adaptsurr as asr
from adaptsurr.derivatives.function import Function
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.mesh.path_values import slopes_within_steps, states_within_steps
from adaptsurr.sensitivity.solution import integrate
from adaptsurr.statement import form
from adaptsurr.statement.problem import standard_form
from tests.helpers import tensor


@pytest.mark.parametrize("trial", [False, True])
@pytest.mark.parametrize("most_dense", [0, 40], ids=["sparse", "dense"])
def test_shared_values_are_the_plain_ones(monkeypatch, most_dense, trial):
    """The corners of ε cut the mesh, and the two members end at different times."""
    monkeypatch.setattr(form, "MOST_DENSE", most_dense)
    problem = asr.Problem(
        lambda t, x, g: [x[1], -g[0]],
        [[1.0, 0.0], [0.5, 0.0]],
        (0, 9),
        inputs=lambda t, x: x[:1],
        domain=[(-1, 1)],
        qoi=asr.QoI(running=lambda t, x, g: g[0] ** 2),
        event=lambda t, x: x[0] + 0.4,
    )
    model = asr.Approximation(torch.sin, lambda z: (40 * z).sin().abs())
    system = OdeSystem(standard_form(problem), [model], trial=trial)
    solution = integrate(system, 1e-6, panels=8)
    trajectory = solution.trajectory
    t = solution.mesh.times
    x = trajectory.states(t)
    z = system.inputs(t, x)

    torch.testing.assert_close(states_within_steps(trajectory, t), x, rtol=0, atol=1e-13)
    torch.testing.assert_close(slopes_within_steps(trajectory, t), trajectory.slopes(t), rtol=0, atol=1e-13)
    torch.testing.assert_close(solution.z, z, rtol=0, atol=1e-13)
    torch.testing.assert_close(solution.g, z.sin(), rtol=0, atol=1e-13)
    torch.testing.assert_close(solution.epsilon, system.surrogates.error_bound(z), rtol=0, atol=1e-12)


def _writes_time_into_its_state(t, x):
    x[0] = t
    return x


@pytest.mark.parametrize("f", [lambda t, x: x * t.sin(), lambda t, x: x.exp(), _writes_time_into_its_state])
def test_a_function_over_time_is_the_plain_batch(f):
    function = Function("f", f)
    t = torch.linspace(0, 1, 5, dtype=torch.float64)
    x = tensor([1.0, 2.0])
    expected = function(t, x.expand(5, -1))
    assert torch.equal(function.over_time(t, x), expected)
    assert x.tolist() == [1, 2]
