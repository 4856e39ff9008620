"""The paper's three studies, against values computed with SciPy."""

from functools import cache

import numpy as np
import pytest
import torch

import adaptsurr as asr
from testbed.reference import bundled, paper_problem, table


@cache
def study(name, size):
    return asr.analyze(paper_problem(name), bundled(name).perturbed(size))


@pytest.mark.parametrize("row", table("paper_reference.csv"), ids=lambda row: f"{row['problem']}-{row['size']}")
def test_estimates_and_bounds_match_the_reference(row):
    size = float(row["size"])
    module = bundled(row["problem"])
    analysis = study(row["problem"], size)
    delta = lambda z: size * module.perturbation(z)
    assert analysis.qoi == pytest.approx(float(row["qoi"]), rel=1e-3)
    assert abs(analysis.qoi_derivative(delta)) == pytest.approx(float(row["qoi_estimate"]), rel=1e-3)
    assert analysis.qoi_bound == pytest.approx(float(row["qoi_bound"]), rel=1e-3)
    assert analysis.norm(analysis.tangent(delta)) == pytest.approx(float(row["l2_estimate"]), rel=1e-3)
    bound = analysis.trajectory_bound()
    assert bound.attained == pytest.approx(float(row["l2_bound"]), rel=5e-3)
    assert bound.upper == pytest.approx(float(row["l2_bound"]), rel=5e-3)


def test_gronwalls_bound_for_zermelo_ends_at_the_reference_value():
    curve = study("zermelo", 0.1).gronwall(1.0, truth=bundled("zermelo").g)
    assert curve[-1] == pytest.approx(2223, rel=0.05)


def test_gronwalls_bound_for_the_glider_passes_1e10_within_seconds_and_stays_finite():
    analysis = study("hypersonic", 0.01)
    curve = analysis.gronwall(1.0, truth=bundled("hypersonic").g)
    assert curve.isfinite().all()
    time_of_1e10 = np.interp(10, torch.log10(curve[1:20]), analysis.t[1:20])
    assert time_of_1e10 == pytest.approx(12.5, rel=0.05)


def test_replay_shows_that_first_order_is_not_enough():
    analysis = study("hypersonic", 0.1)
    assert analysis.qoi_bound == pytest.approx(1038, rel=1e-3)
    assert analysis.replay() == pytest.approx(1205, rel=2e-3)
