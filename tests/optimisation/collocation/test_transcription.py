"""The collocation's program: its assembled derivatives against differences, and its fast path against torch."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.optimisation.collocation.grid_trajectory import GridTrajectory
from adaptsurr.optimisation.collocation.problem_functions import ProblemFunctions
from adaptsurr.optimisation.collocation.surrogate_outputs import EpsilonTangents
from adaptsurr.optimisation.collocation.transcription import Transcription
from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.search.method import Formulation
from adaptsurr.optimisation.search.scales import Scales
from adaptsurr.optimisation.specification import Specification
from adaptsurr.refinement.options import Options
from adaptsurr.statement.problem import standard_form
from adaptsurr.tracing.batched import Batched

PROBLEM = asr.Problem(
    lambda t, x, g, u: torch.stack([u[0] * x[1] - g[0], (t * x[0]).sin() + u[1] * g[1]]),
    x0=lambda u: torch.stack([u[1] ** 2, 1 + 0 * u[1]]),
    t_span=(0, 1),
    inputs=lambda t, x, u: torch.stack([x[0], u[0]]),
    domain=[(-5, 5), (0, 3)],
    breakpoints=[0.25],
    qoi={"end": asr.At("end", lambda t, x, g, u: x[0] * g[0]), "peak": asr.Peak(lambda t, x, g, u: x[1] * u[0])},
    variables={"push": asr.Variable(1, (0, 3), control=True), "gain": asr.Variable(1, (0, 2))},
)


@dataclass
class Smooth:
    def predict(self, z):
        return torch.stack([z.prod(-1).sin(), z.sum(-1).cos()], -1)

    def error_bound(self, z):
        return 0 * z


def program_and_point(final_time, optimistic):
    """Return the program, and a random point w, direction and set of multipliers for it."""
    form = standard_form(PROBLEM)
    lifted = standard_form(PROBLEM, lifted="free")
    target = Options.checked(form.answer_layout).target
    specification = Specification.checked(form.answer_layout, target, maximize="end", constraints={"peak": (None, 2)})
    family = OdeFamily(form, final_time)

    random = np.random.default_rng(0)
    start = GridTrajectory.of_guess(family, lifted)
    start = start._replace(x=random.random(start.x.shape))
    functions = ProblemFunctions(lifted, family, specification.used_columns, [Smooth()], recordings={})
    if optimistic:
        functions = functions.optimistic()
        n_points = 3 * start.n_intervals
        origin, epsilon = random.random((2, n_points, 2))
        functions.g.tangents = EpsilonTangents(origin, epsilon, slopes=[random.random((n_points, 1, 2, 2))])

    zeros = np.zeros((1, 2))
    scales = Scales.of_runs([start.x], answers=[zeros])
    program = Transcription(
        specification, family, functions, start, scales=scales, formulation=Formulation(), offsets=zeros
    )
    is_free = program.bounds[0] < program.bounds[1]
    displacement, direction = random.random((2, len(is_free))) * is_free
    multipliers = random.normal(size=1 + program.limits.shape[1])
    return program, program.starting_point() + 0.1 * displacement, direction, multipliers


@pytest.mark.parametrize(("final_time", "optimistic"), [(None, False), ((0.5, 2), False), ((0.5, 2), True)])
def test_derivatives_agree_with_differences(final_time, optimistic):
    program, w, direction, multipliers = program_and_point(final_time, optimistic)
    step = 1e-6
    ahead = w + step * direction
    behind = w - step * direction
    slope = (program.values(ahead) - program.values(behind)) / (2 * step)
    assert program.jacobian(w) @ direction == pytest.approx(slope, abs=1e-7 * abs(slope).max())

    lower = program.hessian(w, multipliers).toarray()
    hessian = lower + np.tril(lower, -1).T
    curvature = (program.jacobian(ahead) - program.jacobian(behind)).T @ multipliers / (2 * step)
    assert hessian @ direction == pytest.approx(curvature, abs=1e-3 * abs(curvature).max())


def test_the_program_is_the_same_in_torch(monkeypatch):
    fast, w, _, _ = program_and_point((0.5, 2), optimistic=True)
    assert all(function.in_numpy for function in fast.functions._functions_of_g.values())
    monkeypatch.setattr(Batched, "_generate", lambda *_: None)
    plain, *_ = program_and_point((0.5, 2), optimistic=True)
    np.testing.assert_allclose(fast.values(w), plain.values(w), rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(fast.jacobian(w).data, plain.jacobian(w).data, rtol=1e-11, atol=1e-11)


def test_values_are_the_same_from_the_pass_that_gives_derivatives():
    together, w, direction, _ = program_and_point((0.5, 2), optimistic=True)
    alone, *_ = program_and_point((0.5, 2), optimistic=True)
    together.jacobian(w)
    np.testing.assert_allclose(together.values(w + direction), alone.values(w + direction), rtol=1e-11, atol=1e-11)
