"""The collocation's program: its assembled derivatives against differences, and its fast path against torch."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.optimisation.aim import aim_of
from adaptsurr.optimisation.method import Formulation
from adaptsurr.optimisation.pointwise import Pointwise, Tangents
from adaptsurr.optimisation.scales import Scales
from adaptsurr.optimisation.schedule import Schedule
from adaptsurr.optimisation.transcription import Transcription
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
    form, lifted = standard_form(PROBLEM), standard_form(PROBLEM, lifted="free")
    aim = aim_of(form, Options.checked(form.answer_layout).target, "end", None, {"peak": (None, 2)}, final_time)
    random, offsets = np.random.default_rng(0), np.zeros((1, 2))
    start = Schedule.guessed(aim, lifted)
    start = start._replace(x=random.random(start.x.shape))
    functions = Pointwise(lifted, aim, [Smooth()], {})
    if optimistic:
        functions, count = functions.optimistic(), 3 * (len(start.grid) - 1)
        functions._tangents = Tangents(*random.random((2, count, 2)), [random.random((count, 1, 2, 2))])
    program = Transcription(aim, functions, start, Scales.of([start.x], [offsets]), Formulation(), offsets)
    free = program.bounds[0] < program.bounds[1]
    w, direction = random.random((2, len(free))) * free
    return program, program.start() + 0.1 * w, direction, random.normal(size=1 + program.limits.shape[1])


@pytest.mark.parametrize(("final_time", "optimistic"), [(None, False), ((0.5, 2), False), ((0.5, 2), True)])
def test_derivatives_agree_with_differences(final_time, optimistic):
    program, w, direction, multipliers = program_and_point(final_time, optimistic)
    ahead, behind = w + 1e-6 * direction, w - 1e-6 * direction
    slope = (program.values(ahead) - program.values(behind)) / 2e-6
    assert program.jacobian(w) @ direction == pytest.approx(slope, abs=1e-7 * abs(slope).max())

    lower = program.hessian(w, multipliers).toarray()
    curvature = (program.jacobian(ahead) - program.jacobian(behind)).T @ multipliers / 2e-6
    assert (lower + np.tril(lower, -1).T) @ direction == pytest.approx(curvature, abs=1e-3 * abs(curvature).max())


def test_the_program_is_the_same_in_torch(monkeypatch):
    fast, w, _, _ = program_and_point((0.5, 2), optimistic=True)
    assert all(function.in_numpy for function in fast.functions._of_g.values())
    monkeypatch.setattr(Batched, "_trace", lambda *_: None)
    plain, *_ = program_and_point((0.5, 2), optimistic=True)
    np.testing.assert_allclose(fast.values(w), plain.values(w), 1e-11, 1e-11)
    np.testing.assert_allclose(fast.jacobian(w).data, plain.jacobian(w).data, 1e-11, 1e-11)


def test_values_are_the_same_from_the_pass_that_gives_derivatives():
    together, w, direction, _ = program_and_point((0.5, 2), optimistic=True)
    alone, *_ = program_and_point((0.5, 2), optimistic=True)
    together.jacobian(w)
    np.testing.assert_allclose(together.values(w + direction), alone.values(w + direction), 1e-11, 1e-11)
