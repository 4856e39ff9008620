import re

import numpy as np
import pytest

import adaptsurr as asr
from tests.helpers import WAVE_INTEGRAL, Counted, holds, integral, scalar, wave


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (wave, {"rtol": 1e-14}),
        (wave, {"rtol": 1e-4, "noise": 1e-2}),
        (lambda z: np.sin(2 * np.pi * z[0]), {}),
        (lambda z: wave(z) + 0.02 * np.sin(1e6 * z[0] ** 2), {"rtol": 1e-5}),
    ],
    ids=["rounding", "declared noise", "zero qoi", "hidden noise"],
)
def test_stalls_early_with_a_tolerance_that_can_be_reached(truth, options):
    result = asr.refine(integral(), truth, **options)
    assert result.status == "stalled"
    assert result.n_queries <= 35
    name, value = re.search(r"(.tol)=(\S+) can be reached", result.message).groups()
    assert asr.refine(integral(), truth, **options | {name: float(value)}).status == "converged"


@pytest.mark.parametrize("truth", [wave, lambda z: 1 + z[0]], ids=["wave", "line"])
def test_leaving_the_domain_blocks_and_names_the_range(truth):
    truth = Counted(truth)
    result = asr.refine(integral(domain=[(0, 0.6)], input_names=["mach"]), truth)
    assert result.status == "blocked"
    assert re.search(r"mach needs \[\S+, 1\]", result.message)
    assert max(truth.calls)[0] <= 0.6
    assert result.n_queries < 25


def test_a_domain_in_other_units_never_converges():
    kelvin = scalar(lambda t, x, g: g, inputs=lambda t, x: 300 + 50 * t[None], domain=[(27, 77)], x0=1.0)
    with pytest.warns(match="starts at z0 = 300, outside the domain"):
        result = asr.refine(kelvin, lambda z: np.exp(20 - 6000 / z[0]))
    assert result.status == "blocked"
    assert "z0 needs [300, 350]" in result.message


def test_leaving_the_domain_where_g_does_not_matter_is_harmless():
    problem = scalar(lambda t, x, g: g * (t < 0.5), breakpoints=[0.5], domain=[(0, 0.6)])
    assert holds(asr.refine(problem, wave), 1 + (1 - np.cos(2.5)) / 5)


def failing_between(low, high, function, how):
    def truth(z):
        if not low < z[0] < high:
            return function(z)
        if how == "raise":
            raise RuntimeError("mesh is inverted")
        return np.nan

    return truth


@pytest.mark.parametrize(("how", "reason"), [("raise", "RuntimeError: mesh is inverted"), ("nan", "not finite")])
def test_a_smooth_g_is_bridged_where_the_simulator_fails(how, reason):
    result = asr.refine(integral(), failing_between(0.4, 0.6, wave, how), rtol=1e-4)
    assert holds(result, WAVE_INTEGRAL)
    assert result.n_queries == len(result.samples) + len(result.failures)
    assert result.failures
    assert all(reason in failure.reason for failure in result.failures)


def test_a_rough_g_blocks_where_the_simulator_fails():
    result = asr.refine(
        integral(input_names=["a"]),
        failing_between(0.4, 0.6, lambda z: 2 + np.sin(50 * z[0]) * abs(z[0] - 0.2), "raise"),
        rtol=1e-4,
    )
    assert result.status == "blocked"
    assert re.search(r"a in \[0\.[34]\d*, 0\.[56]\d*\].*mesh is inverted", result.message)
    assert np.diff(sorted(failure.z.item() for failure in result.failures)).min() > 0.019
    assert result.n_queries < 70


def test_a_simulator_that_never_works_shows_its_own_error():
    truth = Counted(lambda z: 1 / 0)
    with pytest.raises(asr.SimulatorError, match="ZeroDivisionError"):
        asr.refine(integral(), truth)
    assert len(truth.calls) <= 5


@pytest.mark.parametrize("budget", [0, 1, 5])
def test_budget_counts_failures_and_cuts_a_batch(budget):
    truth = Counted(failing_between(0.4, 0.6, wave, "nan"))
    result = asr.refine(integral(), truth, budget=budget, batch=3, rtol=1e-6)
    assert (result.status, result.n_queries, len(truth.calls)) == ("budget", budget, budget)
