"""What a forward solve leaves behind, and what it must not take for a failure."""

import gc
import math

import pytest
import torch

import adaptsurr as asr
from adaptsurr.ode.forward import driver
from tests.helpers import constant, scalar


def test_a_jump_of_the_size_of_rounding_is_no_switch():
    def swings_then_rests(t, x, g):
        return torch.where(t < 1, g * (20 * t).cos(), -1e-9 * (x - 0.04).sign())

    problem = scalar(swings_then_rests, 0.0, t_span=(0, 2), breakpoints=[1.0], max_step=0.008)
    assert asr.analyze(problem, constant(1.0)).x[-1].item() == pytest.approx(math.sin(20) / 20, rel=1e-5)


def test_the_steps_of_a_solve_do_not_wait_for_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is driver._Driver for each in gc.get_objects())
        asr.analyze(scalar(lambda t, x, g: -g * x, 1.0), constant(1.0))
        assert sum(type(each) is driver._Driver for each in gc.get_objects()) == before
    finally:
        gc.enable()
