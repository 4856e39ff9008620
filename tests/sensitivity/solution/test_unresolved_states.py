"""x = exp(−∫g) falls far below any usual absolute tolerance."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import adaptsurr as asr
from tests.helpers import constant, holds, scalar


def rate(z):
    return 4 + np.sin(z[0] / 3)


def exponent(t):
    """Return the integral of the rate from 0 to t."""
    return 4 * t + 3 * (1 - math.cos(t / 3))


def decay(**changes):
    return scalar(lambda t, x, g: -g * x, 1.0, **{"t_span": (0, 12), "domain": [(0, 12)]} | changes)


@pytest.mark.parametrize("stiff", [False, True])
def test_the_logarithm_of_a_decayed_state_is_within_its_bound(stiff):
    result = asr.refine(decay(qoi=asr.QoI(lambda x: x[0].log()), stiff=stiff), rate, rtol=5e-2)
    assert holds(result, -exponent(12))


@pytest.mark.parametrize("level", [1e-9, 1e-18])
def test_an_event_at_a_small_level_is_timed_within_its_bound(level):
    result = asr.refine(decay(qoi=asr.At("end", lambda t, x, g: t), event=lambda t, x: x[0] - level), rate, rtol=1e-2)
    assert holds(result, brentq(lambda t: exponent(t) + math.log(level), 0, 12))


def test_a_state_that_stays_unresolved_counts_in_the_error(monkeypatch):
    monkeypatch.setattr("adaptsurr.sensitivity.solution.integration._LEAST_ATOL_FACTOR", 1e-5)
    with pytest.warns(UserWarning, match="integrator's own error"):
        analysis = asr.analyze(decay(qoi=asr.QoI(lambda x: x[0].abs().log())), constant(7.0))
    assert abs(analysis.qoi + 12 * 7) <= analysis.integration_error
