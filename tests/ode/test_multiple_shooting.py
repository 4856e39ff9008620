"""The solve of all steps at once, against SciPy and against the ordinary one."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import adaptsurr as asr
from adaptsurr.ode.forward import solve
from adaptsurr.ode.multiple_shooting import Guess, solve_by_newton, solve_from
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.solution import integrate, solver_accuracy
from adaptsurr.statement.problem import standard_form
from tests.helpers import constant, scalar, tensor


def system_of(problem):
    return OdeSystem(standard_form(problem), [constant(1.0)])


def at_rest(form):
    return Guess(tensor([]), lambda t: form.x0[:, None].expand(-1, t.shape[1], -1))


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_it_is_as_accurate_as_stepping(tolerance):
    rates = lambda t, x, sin: [x[1], sin(3 * t) - 0.5 * x[1] - sin(x[0])]
    problem = asr.Problem(lambda t, x, g: rates(t, x, torch.sin), [[0.5, 0.0], [0.1, 0.4]], (0, 6), breakpoints=[2.2])
    system = system_of(problem)
    form = system.form
    accuracy = solver_accuracy(system, tolerance, None, 1e6)
    together = solve_by_newton(at_rest(form), system, accuracy)
    stepped = solve(system, accuracy)
    assert 2.2 in together.knots
    t = np.linspace(0, 6, 50)
    true = [solve_ivp(rates, (0, 6), x0, t_eval=t, args=(np.sin,), rtol=1e-13, atol=1e-13).y.T for x0 in form.x0]
    errors = [abs(path.states(tensor(t).expand(2, -1)).numpy() - true).max() for path in (together, stepped)]
    assert errors[0] < 3 * max(errors[1], tolerance)


def test_a_solution_that_blows_up_is_left_to_stepping():
    system = system_of(scalar(lambda t, x, g: g * x**2, 1.0, t_span=(0, 2)))
    assert solve_by_newton(at_rest(system.form), system, solver_accuracy(system, 1e-6, None, 1e4)) is None


@pytest.mark.parametrize("stiff", [False, True])
def test_a_state_of_known_range_is_resolved_beside_its_offset(stiff):
    problem = scalar(lambda t, x, g: 1e8 + 20 * g * torch.cos(20 * t) - x, 1e8, t_span=(0, 5), stiff=stiff)
    form = replace(standard_form(problem), state_ranges=tensor([1.0]))
    solution = integrate(OdeSystem(form, [constant(1.0)]), 1e-5)
    exact = 20 * (np.cos(100) + 20 * np.sin(100) - np.exp(-5)) / 401
    assert abs(solution.qoi.item() - 1e8 - exact) < solution.qoi_error.item() < 1e-3


@pytest.mark.parametrize(("knots", "stepped"), [(20, True), (300, False)])
def test_a_few_steps_are_left_to_the_stepper(knots, stepped):
    system = system_of(scalar(lambda t, x, g: -g * x, 1.0, t_span=(0, 2)))
    guess = at_rest(system.form)._replace(knots=tensor(np.linspace(0, 2, knots)))
    assert (solve_from(guess, system, solver_accuracy(system, 1e-6, None, 1e6)) is None) == stepped
