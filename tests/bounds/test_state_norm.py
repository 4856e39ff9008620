"""The checks on the weight Q."""

import math

import pytest

import adaptsurr as asr
from tests.helpers import constant, tensor

PLANE = asr.Problem(lambda t, x, g: g, [0, 0], (0, 1), qoi=asr.QoI(lambda x: 3 * x[0] + 4 * x[1]))


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        ([[1, 0.5], [0, 1]], r"symmetric.*Q\[0, 1\]"),
        ([[1, 2], [2, 1]], "semidefinite"),
        ([[1e12, 0], [0, -1e-3]], "semidefinite"),
        ([1, 1], r"shape \(2, 2\); got \(2,\)"),
        ([[1, 0], [0, math.nan]], "finite"),
        (lambda t: (0.5 - t) * tensor([[1, 0], [0, 1]]), "semidefinite.* at t = 0.5"),
    ],
)
def test_bad_q_says_where(Q, message):
    with pytest.raises(asr.InputError, match=message):
        asr.analyze(PLANE, constant([0.0, 0.0])).trajectory_bound(Q)
