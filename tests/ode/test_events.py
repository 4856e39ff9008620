"""Events, resets and named answers, against SciPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.descriptions.rounding import rounded
from adaptsurr.statement import form
from testbed.missions import simulate
from tests.helpers import constant, holds, ones, scalar, tensor

height = lambda t, x, g=None: x[0]
time = lambda t, x, g: t
drag = lambda z: 0.05 + 0.02 * torch.sin(z)
delta = lambda z: 1 + 0.1 * z
MODEL = asr.Approximation(drag, lambda z: 1e-3)
BOUNCE = asr.Event(height, -1, False, lambda t, x: [x[0], (0.001 * t - 0.97) * x[1]], "floor")


def ball(**changes):
    fields = {"x0": [1, 0], "t_span": (0, 3), "inputs": lambda t, x: x[1:], "event": [BOUNCE]} | changes
    return asr.Problem(lambda t, x, g: torch.stack([x[1], -9.81 - g[0] * x[1]]), **fields)


def true_drag(size=0.0):
    return lambda z: drag(tensor(z)) + size * delta(tensor(z))


@pytest.mark.parametrize("features", ["", "stiff", "sweeps", "ensemble"])
def test_derivatives_match_differences(features, monkeypatch):
    monkeypatch.setattr(form, "MOST_DENSE", 0 if features == "sweeps" else 40)
    answers = {
        "at the event": asr.At("floor", lambda t, x, g: g[0] * x[1] + t),
        "at a marker": asr.At("top", height),
        "at times": asr.At([0, 0.3, 1.7], lambda t, x, g: x[0] + g[0]),
        "at the end": asr.At("end", lambda t, x, g: t + x[1] * g[0]),
        "smooth peak": asr.Peak(lambda t, x, g: x[0] * t + 2 * g[0]),
        "before a reset": asr.Peak(lambda t, x, g: -x[1] * (1 + t)),
        "after a reset": asr.Peak(lambda t, x, g: x[1] + g[0]),
        "corner": asr.Peak(lambda t, x, g: torch.minimum(x[0] + g[0], 2 * t - 0.1 * t**2 + x[1]) - t),
    }
    top = asr.Event(lambda t, x: x[1], -1, False, name="top")
    events = [BOUNCE, top, asr.Event(lambda t, x: t + 0.2 * x[0] - 2.6, name="stop")]
    x0 = [[1.2, 0], [1, 0]] if features == "ensemble" else [1, 0]
    problem = ball(qoi=answers, event=events, x0=x0, stiff=features == "stiff")
    analysis = asr.analyze(problem, MODEL)
    up = simulate(problem, true_drag(3e-4), [1.0, 0.0]).answers
    down = simulate(problem, true_drag(-3e-4), [1.0, 0.0]).answers
    assert analysis.qoi.reshape(-1, 10)[-1].tolist() == pytest.approx((up + down) / 2, rel=1e-5)
    slopes = analysis.qoi_derivative(delta).reshape(-1, 10)[-1]
    np.testing.assert_allclose(slopes, (up - down) / 6e-4, rtol=1e-4)
    assert analysis.answers["at times"].value.shape[-1] == 3


def thermostat():
    off = asr.Event(lambda t, x: x[0] - 21, 1, False, lambda t, x: [x[0], 0], "off")
    on = asr.Event(lambda t, x: x[0] - 19, -1, False, lambda t, x: [x[0], 1], "on")
    dynamics = lambda t, x, g: [3 * x[1] - g[0] * x[0], 0]
    return asr.Problem(dynamics, [20, 1], (0, 45), lambda t, x: x[:1], event=[off, on])


@pytest.mark.parametrize("problem", [ball(t_span=(0, 12.5)), thermostat()], ids=["ball", "thermostat"])
def test_event_times_match_scipy(problem):
    problem = replace(problem, qoi={"last": asr.At("end", height)})
    expected = simulate(problem, true_drag()).firings
    found = asr.analyze(problem, MODEL).events
    assert len(expected) >= 20
    for name, times in found.items():
        assert times == pytest.approx([t for event, t in expected if event == name], rel=1e-7)


def test_events_that_fire_together_both_move_a_running_cost():
    """x rises at the rate g and drops by 1 at 1, so the counter is 1 from 1/g and 2 from 2/g."""
    drop = asr.Event(lambda t, x: x[0] - 1, terminal=False, reset=lambda t, x: x - tensor([1, 0]))
    count = asr.Event(lambda t, x: 3 * x[0] - 3, terminal=False, reset=lambda t, x: x + tensor([0, 1]))
    qoi = {"x": asr.QoI(lambda x: x[0]), "counted": asr.QoI(running=lambda t, x, g: x[1])}
    problem = asr.Problem(lambda t, x, g: [g[0], 0], [0, 0], (0, 2.5), qoi=qoi, event=[drop, count])
    analysis = asr.analyze(problem, constant(1.0))
    assert analysis.qoi.tolist() == pytest.approx([0.5, 2])
    assert analysis.qoi_derivative(ones).tolist() == pytest.approx([2.5, 3])


def test_a_peak_at_a_switch_of_the_rate_moves_with_the_switch():
    """x turns at the time 1/g, when it is 2/g."""
    problem = asr.Problem(
        lambda t, x, g: [torch.where(x[1] < 1, 2.0, -5.0), g[0]], [0, 0], (0, 2), qoi=asr.Peak(height)
    )
    analysis = asr.analyze(problem, constant(1.0))
    assert (analysis.qoi, analysis.qoi_derivative(ones)) == pytest.approx((2, -2), rel=1e-4)


def test_a_ball_that_bounces_ever_faster_fails_when_it_comes_to_rest():
    problem = ball(event=replace(BOUNCE, reset=lambda t, x: [x[0], -0.5 * x[1]]), qoi=asr.At("end", height))
    with pytest.raises(asr.IntegrationError, match="event floor fires ever faster") as caught:
        asr.analyze(problem, constant(0.0))
    assert caught.value.time == pytest.approx(3 * math.sqrt(2 / 9.81), rel=1e-4)


def test_scipys_direction_and_terminal_attributes_are_obeyed():
    level = lambda t, x: x[0] - 0.5
    level.direction = 1
    level.terminal = 2
    analysis = asr.analyze(ball(event=[BOUNCE, level], qoi=asr.At("end", time)), MODEL)
    floor, rising = analysis.events.values()
    assert floor[0] < rising[0] < floor[1] < rising[1] == pytest.approx(analysis.qoi)


def test_terminal_may_be_a_whole_float_as_in_scipy():
    half = lambda t, x: x[0] - 0.5
    half.terminal = 1.0
    assert asr.analyze(scalar(lambda t, x, g: g, event=half), constant(1.0)).t_end == pytest.approx(0.5)


def test_the_bound_covers_a_second_peak():
    """The peak at t = 1 is higher by 0.01, but g moves the one at t = 3 by 0.3 and not by 0.1."""
    humps = asr.Peak(lambda t, x, g: x[0] - 1e3 * ((t - 1) * (t - 3)) ** 2 - 0.005 * t)
    analysis = asr.analyze(scalar(lambda t, x, g: g, t_span=(0, 4), qoi=humps), constant(0.0))
    assert analysis.qoi_bound == pytest.approx(0.29, rel=1e-3)


@pytest.mark.parametrize("case", ["comes", "goes", "swaps"])
def test_the_replay_finds_other_events(case):
    """The error that does it is the worst for no answer, and not the one that moves the states most."""
    flag = lambda t, x: [x[0], 2 * x[1] + 1]
    graze = lambda t, x: x[0] - (t - 1) ** 2 + (0.02 if case == "goes" else -0.02)
    events = [asr.Event(graze, 1, False, flag)]
    if case == "swaps":
        add = asr.Event(lambda t, x: t - 1.02, 1, False, lambda t, x: [x[0], x[1] + 1])
        events = [asr.Event(lambda t, x: x[0] + t - 1, 1, False, flag), add]
    dynamics = lambda t, x, g: [g[0] * torch.sin(9 * t), 0]
    problem = asr.Problem(dynamics, [0, 0], (0, 2), qoi=asr.QoI(lambda x: x[1]), event=events)
    analysis = asr.analyze(problem, constant(0.0))
    assert (analysis.qoi_bound, analysis.replay()) == pytest.approx((0, 1))


def shot(start, event):
    dynamics = lambda t, x, g: torch.cat([x[2:], tensor([0, -9.81]) - 0.01 * g[0] * x[2:].norm() * x[2:]])
    speed = lambda t, x: x[2:].norm()[None]
    return asr.Problem(dynamics, [0, start, 30, 30], (0, 20), speed, [(0, 80)], asr.QoI(lambda x: x[0]), event=event)


def falling(t, x):
    return x[1] - 10


falling.direction = -1
fall_drag = lambda z: 0.5 + 0.2 * np.tanh((z[0] - 25) / 10)
epidemic = lambda t, x, g: [-g[0] * x[0] * x[1], g[0] * x[0] * x[1] - 0.1 * x[1]]
infected = asr.Peak(lambda t, x, g: x[1])


@pytest.mark.parametrize(
    ("problem", "truth", "answer"),
    [
        (shot(0, falling), fall_drag, 98.77982),
        (shot(-5e-17, lambda t, x: x[1]), fall_drag, 106.41206),
        (
            asr.Problem(epidemic, [0.99, 0.01], (0, 160), lambda t, x: x[1:], [(0, 1)], infected),
            lambda z: 0.5 / (1 + 3 * z[0]),
            0.3033228,
        ),
    ],
    ids=["direction", "a start at zero", "peak"],
)
def test_refining_with_events_and_peaks_bounds_the_true_answer(problem, truth, answer):
    assert holds(asr.refine(problem, truth), answer)


def test_an_event_that_is_a_narrow_spike_in_a_state_still_fires():
    """Of the spike, the samples of a step see only a dip of a billionth."""
    spike = lambda t, x: 1 - 2 * torch.exp(-(((x[0] - 0.4301) / 6e-4) ** 2))
    analysis = asr.analyze(scalar(lambda t, x, g: g, event=spike), constant(1.0))
    assert analysis.t_end == pytest.approx(0.4301 - 6e-4 * 0.6931472**0.5, rel=1e-6)


def test_answers_that_do_not_exist_are_named():
    events = [asr.Event(lambda t, x: x[0] - 1, name="stop"), asr.Event(lambda t, x: x[0] + 1, name="below")]
    qoi = {"depth": asr.At("below", height), "late": asr.At([0.1, 0.9], height)}
    result = asr.refine(scalar(lambda t, x, g: g, event=events, qoi=qoi), lambda z: 2 + z[0])
    assert result.status == "blocked"
    assert "depth does not exist: the event below never fired" in result.message
    assert "late at 0.9 does not exist: the run ends before that" in result.message
    assert result.qoi.tolist() == pytest.approx([math.nan, 0.205, math.nan], rel=1e-3, nan_ok=True)
    asr.write_report(result, "report.html")


def test_the_trajectory_goal_counts_a_moving_reset():
    drop = asr.Event(lambda t, x: x[0] - 1, terminal=False, reset=lambda t, x: x - 1)
    result = asr.refine(scalar(lambda t, x, g: g, event=drop), lambda z: np.exp(z[0]), goal="trajectory", rtol=1e-2)
    delay = abs(result.analysis.events["event"][0] - math.log(2))
    assert result.status == "converged"
    assert math.sqrt(delay) <= result.bound


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ball(qoi=asr.At("flor", height)), "Did you mean 'floor'"),
        (lambda: ball(qoi={"late": asr.At(4, height)}), "late is at 4.0, which the run never reaches"),
        (lambda: ball(qoi={"x": height}), "answer x must be"),
        (lambda: ball(qoi={"x": asr.Peak(lambda t, x, g: x)}), "one number"),
        (lambda: ball(qoi=asr.Peak(height), event=replace(BOUNCE, reset=height)), r"expected shape \(2,\), got \(\)"),
        (lambda: ball(event=[BOUNCE, BOUNCE]), "share a name"),
        (lambda: asr.Event(height, reset=height), "terminal=False"),
    ],
)
def test_bad_input_costs_no_query(build, message):
    with pytest.raises(asr.InputError, match=message):
        asr.refine(replace(build(), domain=[(-9, 9)]), pytest.fail)


@pytest.mark.parametrize(
    ("value", "bound", "text"),
    [
        (4319.065, 2.6, "4319 ± 3"),
        (2.104628, 0.0119, "2.105 ± 0.013"),
        (52312.0, 270, "52300 ± 300"),
        (-1e-9, 0.45, "0.0 ± 0.5"),
        (3.21e-12, 5e-14, "(3.21 ± 0.05)e-12"),
    ],
)
def test_rounding_never_narrows_the_bound(value, bound, text):
    assert rounded(value, bound) == text
