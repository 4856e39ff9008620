"""Breakpoints, events, stiffness, several QoIs, ensembles and many states, alone and together."""

import dataclasses
import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import adaptsurr as asr
from adaptsurr.sensitivity.dense import linearisation
from tests.helpers import constant, ones, scalar, tensor

X0 = [[3.0, 0.5], [2.0, -1.0], [4.0, 1.0]]
SWITCH = 0.3


def g(z):
    return 0.3 + 0.1 * torch.sin(z)


def delta(z):
    return 1 + 0.2 * z


def falling(t, x, g):
    """Height and speed, with drag g. A thruster comes on at SWITCH."""
    return torch.stack([x[1], -9.8 - g[0] * x[1] + 3.0 * (t >= SWITCH)])


def terminal(x):
    return torch.stack([x[1] + x[0] ** 2, 0 * x[0]])


def running(t, x, g):
    """The second QoI is the end time."""
    return torch.stack([g[0] * x[1] ** 2, 1 + 0 * t])


def drop(event=False, stiff=False, several=False, ensemble=False):
    pick = slice(None) if several else 0
    return asr.Problem(
        falling,
        X0 if ensemble else X0[0],
        (0, 2),
        inputs=lambda t, x: x[1:],
        domain=[(-16, 2)],
        qoi=asr.QoI(lambda x: terminal(x)[pick], lambda t, x, g: running(t, x, g)[pick]),
        breakpoints=[SWITCH],
        event=(lambda t, x: x[0] - 0.2 * t) if event else None,
        stiff=stiff,
    )


def by_scipy(x0, event, size=0.0):
    """Both QoIs, with g + size·delta."""

    def rates(t, y, thrust):
        drag = 0.3 + 0.1 * np.sin(y[1]) + size * (1 + 0.2 * y[1])
        return [y[1], -9.8 - drag * y[1] + thrust, drag * y[1] ** 2, 1]

    def ground(t, y, thrust):
        return y[0] - 0.2 * t

    ground.terminal = event
    y = [*x0, 0, 0]
    for span, thrust in zip(pairwise([0, SWITCH, 2]), (0, 3), strict=True):
        y = solve_ivp(rates, span, y, "DOP853", events=ground, args=(thrust,), rtol=1e-12, atol=1e-12).y[:, -1]
    return np.array([y[1] + y[0] ** 2 + y[2], y[3]])


def expected(function, several, ensemble):
    """Return the function of each starting state, for the members and QoIs that the problem has."""
    values = tensor(np.array([function(x0) for x0 in X0]))
    members = slice(None) if ensemble else 0
    qois = slice(None) if several else 0
    return values[members, qois]


@pytest.mark.parametrize("event", [False, True], ids=["", "event"])
@pytest.mark.parametrize("features", ["", "stiff", "several", "ensemble", "stiff several ensemble"])
def test_qoi_and_derivative_match_scipy(event, features):
    stiff = "stiff" in features
    several = "several" in features
    ensemble = "ensemble" in features
    analysis = asr.analyze(drop(event, stiff, several, ensemble), asr.Approximation(g, lambda z: delta(z).abs()))
    qoi = expected(lambda x0: by_scipy(x0, event), several, ensemble)
    slope = expected(lambda x0: (by_scipy(x0, event, 1e-5) - by_scipy(x0, event, -1e-5)) / 2e-5, several, ensemble)
    torch.testing.assert_close(torch.as_tensor(analysis.qoi, dtype=qoi.dtype), qoi, rtol=1e-6, atol=0)
    found = torch.as_tensor(analysis.qoi_derivative(delta), dtype=qoi.dtype)
    torch.testing.assert_close(found, slope, rtol=1e-4, atol=1e-8)
    assert (found.abs() <= (1 + 1e-9) * analysis.qoi_bound).all()


@pytest.mark.parametrize("stiff", [False, True])
def test_an_ensemble_with_an_event_meets_two_tolerances(stiff):
    result = asr.refine(
        drop(event=True, stiff=stiff, several=True, ensemble=True), lambda z: g(tensor(z)), rtol=[1e-2, 1e-4]
    )
    assert result.status == "converged"
    true_qoi = expected(lambda x0: by_scipy(x0, event=True), several=True, ensemble=True)
    assert ((result.qoi - true_qoi).abs() <= result.bound).all()
    assert (result.bound <= tensor([1e-2, 1e-4]) * result.qoi.abs()).all()


def test_trajectory_goal_holds_with_every_feature():
    problem = drop(event=True, stiff=True, several=True, ensemble=True)
    result = asr.refine(problem, lambda z: g(tensor(z)), rtol=1e-3, goal="trajectory")
    true = asr.analyze(problem, asr.Approximation(g, lambda z: 0 * z))
    path = [[np.interp(result.analysis.t, true.t, state) for state in member.T] for member in true.x]
    assert (result.status, result.bound.shape) == ("converged", (3,))
    assert (result.analysis.norm(result.analysis.x - tensor(np.array(path)).mT) <= result.bound).all()


def test_an_ensemble_has_the_trajectory_bounds_of_its_members():
    model = asr.Approximation(g, lambda z: 0.01 + 0 * z)
    together = asr.analyze(drop(event=True, ensemble=True), model)
    alone = asr.analyze(drop(event=True), model)
    assert together.trajectory_bound().upper[0] == pytest.approx(alone.trajectory_bound().upper, rel=1e-3)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("before", [torch.lt, torch.le])
def test_a_short_pulse_between_breakpoints_is_integrated_exactly(before, stiff):
    problem = scalar(
        lambda t, x, g: 100 * g * (before(t, 0.51) & ~before(t, 0.5)), breakpoints=[0.51, -1, 0.5, 1, 7], stiff=stiff
    )
    analysis = asr.analyze(problem, constant(1.0))
    assert problem.breakpoints == (0.5, 0.51)
    assert (analysis.qoi, analysis.qoi_bound) == pytest.approx((1, 0.1), rel=1e-9)


@pytest.mark.filterwarnings("ignore:dynamics cannot be batched")
@pytest.mark.parametrize("stiff", [False, True])
def test_nothing_is_evaluated_outside_the_span(stiff):
    def dynamics(t, x, g):
        if not 0 <= t <= 1:
            pytest.exit(f"called at t = {t}")
        return g

    assert asr.refine(scalar(dynamics, stiff=stiff), lambda z: 1 + z[0]).qoi == pytest.approx(1.5, rel=1e-3)


def test_a_very_stiff_problem_matches_its_closed_form():
    problem = scalar(lambda t, x, g: -1e6 * (x - g * torch.cos(t)), stiff=True)
    analysis = asr.analyze(problem, constant(1.0))
    exact = math.cos(1) + 1e-6 * math.sin(1)
    assert analysis.qoi == pytest.approx(exact, rel=1e-7)
    assert analysis.qoi_derivative(ones) == pytest.approx(exact, rel=1e-4)
    assert analysis.qoi_bound == pytest.approx(0.1 * exact, rel=1e-4)


def test_an_event_that_never_fires_is_reported():
    problem = scalar(lambda t, x, g: g, event=lambda t, x: x[0] - 5)
    with pytest.warns(UserWarning, match="never fired"):
        assert not asr.analyze(problem, constant(1.0)).event_fired
    assert "never fired" in asr.refine(problem, lambda z: 1 + z[0]).message


def test_a_tolerance_of_the_wrong_length_is_refused():
    with pytest.raises(asr.InputError, match="expected 2, got 3"):
        asr.refine(drop(several=True), pytest.fail, rtol=[1e-2] * 3)


@pytest.mark.parametrize("stiff", [False, True])
def test_matrices_that_are_not_kept_give_the_same_adjoint(monkeypatch, stiff):
    monkeypatch.setattr(linearisation, "_KEPT_ENTRIES", 0)
    monkeypatch.setattr(linearisation, "_BLOCK_ENTRIES", 5000)
    n = 14
    a = tensor(np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    problem = dataclasses.replace(scalar(lambda t, x, g: a @ x + g, stiff=stiff), x0=np.zeros(n))
    exact = np.linalg.solve(a, (expm(a.numpy()) - np.eye(n)).sum(1))[0]
    assert asr.analyze(problem, constant(1.0)).qoi_derivative(ones) == pytest.approx(exact, rel=1e-7)
