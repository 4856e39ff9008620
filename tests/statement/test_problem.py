"""What happens when a problem is written wrongly, or in a way that autograd cannot follow."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import adaptsurr as asr
from tests.helpers import Counted, constant, scalar, tensor, wave


def pendulum_problem(dynamics):
    """Return a problem with two states and z = t. The lambda hides a wrong signature until the first call."""
    return asr.Problem(
        lambda t, x, g: dynamics(t, x, g),
        [0.0, 1.0],
        (0, 2),
        inputs=lambda t, x: t[None],
        domain=[(0, 2)],
        qoi=asr.QoI(lambda x: x[0]),
    )


def pendulum(t, x, g):
    return torch.stack([x[1] * g[0], -torch.sin(x[0]) + 0.01 * x[1]])


# The pendulum again, written in ways that cut autograd's derivative or keep it from being batched.
CUT_PENDULUMS = {
    "math": lambda t, x, g: torch.stack([x[1] * g[0], -math.sin(x[0]) + 0.01 * x[1]]),
    "numpy": lambda t, x, g: np.array([x[1] * g[0], -np.sin(x[0].numpy()) + 0.01 * x[1]]),
    "tensor": lambda t, x, g: torch.tensor([x[1] * g[0], -torch.sin(x[0]) + 0.01 * x[1]]),
    "item": lambda t, x, g: torch.stack([x[1] * g[0].item(), -torch.sin(x[0]) + 0.01 * x[1]]),
    "detach a small term": lambda t, x, g: torch.stack([x[1] * g[0], -torch.sin(x[0]) + 0.01 * x[1].detach()]),
    "if": lambda t, x, g: pendulum(t, x, g) if t < 5 else -x,
}


@pytest.mark.parametrize("dynamics", CUT_PENDULUMS.values(), ids=CUT_PENDULUMS)
def test_a_cut_derivative_still_gives_the_right_bound_with_one_warning(dynamics):
    with pytest.warns(UserWarning, match="torch.stack") as caught:
        analysis = asr.analyze(pendulum_problem(dynamics), constant(1.0))
    assert sum("torch.stack" in str(warning.message) for warning in caught) == 1
    uncut = asr.analyze(pendulum_problem(pendulum), constant(1.0))
    assert analysis.qoi_bound == pytest.approx(uncut.qoi_bound, rel=1e-6)


def test_cut_derivatives_in_the_qoi_and_the_inputs_give_the_right_bound():
    problem = scalar(lambda t, x, g: -g, 1.0, inputs=lambda t, x: x.detach(), qoi=asr.QoI(lambda x: math.pow(x[0], 2)))
    with pytest.warns(UserWarning, match="inputs|qoi.terminal"):
        analysis = asr.analyze(problem, asr.Approximation(lambda z: z, lambda z: 0.1))
    assert analysis.qoi_bound == pytest.approx(0.2 / math.e * (1 - 1 / math.e), rel=1e-5)


@pytest.mark.filterwarnings("ignore:dynamics c")
@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda t, x, g: torch.tensor([float(x[1] * g[0]), -math.sin(x[0])]), "float32.*torch.stack"),
        (lambda t, x, g: torch.stack([x[0], x[1], g[0]]), r"expected shape \(2,\), got \(3,\)"),
        (lambda t, x, g: x[0] * g[3], r"expected shape \(2,\), got \(\)"),
        (lambda t, x, g: torch.eye(2) @ x * g[1], "dtype=torch.float64"),
        (lambda t, x, g: x[5] * g[1], "dynamics raised IndexError"),
        (lambda t, x: x, "dynamics raised TypeError"),
        (lambda t, x, g: None, "returned None"),
    ],
)
def test_bad_dynamics_cost_no_query(dynamics, message):
    truth = Counted(wave)
    with pytest.raises(asr.InputError, match=message):
        asr.refine(pendulum_problem(dynamics), truth)
    assert not truth.calls


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": [(0, 1), (0, 1)]}, r"expected shape \(1, 2\), got \(2, 2\)"),
        ({"domain": [(1, 0)]}, r"row 0.*\(1.0, 0.0\)"),
        ({"domain": [(0, math.inf)]}, "domain must be finite"),
        ({"t_span": (1, 1)}, "two different times"),
        ({"x0": math.nan}, "x0 must be finite"),
        ({"x0": "one"}, "x0 must be a regular array"),
        ({"state_names": ["a", "b"]}, "2 names"),
        ({"input_names": ["a"], "output_names": ["A"]}, "must differ"),
        ({"qoi": lambda x: x[0]}, "adaptsurr.QoI"),
    ],
)
def test_a_bad_field_is_named_when_the_problem_is_made(changes, message):
    with pytest.raises(asr.InputError, match=message):
        scalar(lambda t, x, g: g, **changes)


def test_lists_and_constants_need_no_warning():
    problem = scalar(lambda t, x, g: [g[0]], qoi=asr.QoI(running=lambda t, x, g: 1.0))
    with warnings.catch_warnings(action="error"):
        analysis = asr.analyze(problem, constant(3.0))
    torch.testing.assert_close(analysis.x[-1], tensor([3.0]))
    assert analysis.qoi == pytest.approx(1)


def test_the_library_leaves_global_state_and_heavy_packages_alone():
    script = """
import random, sys, numpy, torch
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
                 numpy.random.get_state()[1].tolist(), random.getstate())
before = state()
import adaptsurr as asr
from adaptsurr.problems import zermelo
[getattr(asr, name) for name in asr.__all__]
asr.refine(zermelo.problem(), zermelo.truth, budget=5)
assert state() == before
assert not {"mlflow", "hydra", "matplotlib"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
