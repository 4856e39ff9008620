"""The shared samples against plain evaluations, and the search for switches in blocks."""

import pytest
import torch

import adaptsurr as asr
from adaptsurr.derivatives.function import Function
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.jumps import switches
from adaptsurr.sensitivity.mesh.path_values import slopes_within_steps, states_within_steps
from adaptsurr.sensitivity.solution import integrate
from adaptsurr.statement import form
from adaptsurr.statement.problem import standard_form
from tests.helpers import constant, ones, scalar, tensor


@pytest.mark.parametrize("trial", [False, True])
@pytest.mark.parametrize("most_dense", [0, 40], ids=["sweeps", "matrices"])
def test_shared_samples_are_the_plain_ones(monkeypatch, most_dense, trial):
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
    trajectory, t = solution.trajectory, solution.mesh.times
    x = trajectory.states(t)
    z = system.inputs(t, x)

    found = states_within_steps(trajectory, t), slopes_within_steps(trajectory, t), solution.z, solution.g
    torch.testing.assert_close(found, (x, trajectory.slopes(t), z, z.sin()), rtol=0, atol=1e-13)
    torch.testing.assert_close(solution.epsilon, system.surrogates.error_bound(z), rtol=0, atol=1e-12)


@pytest.mark.parametrize("block", [1, 7, 100_000])
def test_a_small_switch_on_a_ripple_is_found_in_blocks_of_any_size(monkeypatch, block):
    monkeypatch.setattr(switches, "_BLOCK", block)
    problem = scalar(lambda t, x, g: g + 1e-3 * (x > 1) + 1e-4 * (200 * t).sin(), t_span=(0, 2))
    system = OdeSystem(standard_form(problem), [constant(1.0)])
    assert len(integrate(system, 1e-8).linearisation.switches) == 1
    assert asr.analyze(problem, constant(1.0)).qoi_derivative(ones) == pytest.approx(2.001, abs=2e-5)


def _writes_time_into_its_state(t, x):
    x[0] = t
    return x


@pytest.mark.parametrize("f", [lambda t, x: x * t.sin(), lambda t, x: x.exp(), _writes_time_into_its_state])
def test_a_function_over_time_is_the_plain_batch(f):
    function, t, x = Function("f", f), torch.linspace(0, 1, 5, dtype=torch.float64), tensor([1.0, 2.0])
    expected = function(t, x.expand(5, -1))
    assert torch.equal(function.over_time(t, x), expected)
    assert x.tolist() == [1, 2]
