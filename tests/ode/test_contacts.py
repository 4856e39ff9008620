"""Bodies that come to rest on a surface."""

import math

import pytest
import torch

import adaptsurr as asr
from tests.helpers import constant


def ball(reset, floor=0.0, **changes):
    """From a height of one. The third state is 1 in flight."""
    fields = {"x0": [floor + 1, 0, 1], "t_span": (0, 1), "inputs": lambda t, x: x[1:2], "domain": [(-10, 10)]}
    return asr.Problem(
        lambda t, x, g: x[2] * torch.stack([x[1], -9.81 - g[0], 0 * t]),
        qoi=asr.QoI(lambda x: 1 + x[0] - floor),
        event=asr.Event(lambda t, x: x[0] - floor, -1, False, reset, "floor"),
        **fields | changes,
    )


@pytest.mark.parametrize(
    ("restitution", "floor", "stiff"), [(0, 0, False), (1e-5, 0, False), (0.3, 6.4e6, False), (0, -1e3, True)]
)
def test_no_ball_falls_through_the_floor(restitution, floor, stiff):
    problem = ball(lambda t, x: [x[0], -restitution * x[1], x[2]], floor, stiff=stiff)
    with pytest.raises(asr.IntegrationError, match=r"event floor .* comes to rest.* model the contact") as caught:
        asr.analyze(problem, constant(0.0))
    assert caught.value.time == pytest.approx(math.sqrt(2 / 9.81) * (1 + restitution) / (1 - restitution), rel=1e-2)


def test_a_contact_that_is_modelled_as_advised_holds_the_ball():
    problem = ball(lambda t, x: [x[0], -0.3 * x[1], (x[1].abs() > 0.1).double()])
    assert asr.analyze(problem, constant(0.0)).qoi == pytest.approx(1, abs=1e-9)


def test_a_surface_that_only_slows_the_body_is_passed():
    analysis = asr.analyze(ball(lambda t, x: [x[0], 0.5 * x[1], x[2]]), constant(0.0))
    impact = math.sqrt(2 / 9.81)
    assert analysis.qoi == pytest.approx(1 - 9.81 * (impact * (1 - impact) + (1 - impact) ** 2) / 2)


@pytest.mark.parametrize("speed", [0, -2])
def test_a_ball_that_starts_on_the_floor_does_not_fall_through(speed):
    problem = ball(lambda t, x: [x[0], -0.8 * x[1], x[2]], x0=[0, speed, 1])
    with pytest.raises(asr.IntegrationError, match="starts on the surface of the event floor"):
        asr.analyze(problem, constant(0.0))


def test_a_ball_may_be_thrown_up_from_the_floor():
    problem = ball(lambda t, x: [x[0], -x[1], x[2]], x0=[0, 9.81 / 3, 1])
    assert asr.analyze(problem, constant(0.0)).qoi == pytest.approx(1 + 9.81 / 18, rel=1e-6)


def test_refining_a_ball_that_comes_to_rest_says_how_to_model_it():
    problem = ball(lambda t, x: [x[0], -1e-5 * x[1], x[2]])
    with pytest.raises(asr.IntegrationError, match="model the contact"):
        asr.refine(problem, lambda z: 0.05 * z[0] * math.hypot(1, z[0]))
