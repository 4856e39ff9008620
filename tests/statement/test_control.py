"""Controls that are given as tables."""

from pathlib import Path

import numpy as np
import pytest

import adaptsurr as asr
from tests.helpers import constant, scalar, tensor

TIMES = [0.1, 0.5, 0.51, 0.8]
VALUES = [0.0, 100.0, 2.0, 2.0]


@pytest.mark.parametrize(("kind", "area"), [("held", 1 + 0.98), ("linear", 20 + 0.51 + 0.98)])
def test_a_narrow_pulse_in_a_control_is_integrated_and_bounded_exactly(kind, area):
    u = asr.Control(TIMES, VALUES, kind)
    problem = scalar(lambda t, x, g: u(t) * g, breakpoints=u.breakpoints)
    analysis = asr.analyze(problem, constant(1.0))
    assert analysis.qoi == pytest.approx(area, rel=1e-9)
    assert analysis.qoi_bound == pytest.approx(0.1 * area, rel=1e-9)


def test_a_linear_control_interpolates_as_numpy_does():
    t = np.linspace(-1, 2, 301)
    u = asr.Control(TIMES, VALUES, "linear")
    np.testing.assert_allclose(u(tensor(t)), np.interp(t, TIMES, VALUES), atol=1e-9)


def test_columns_of_a_file_are_read_by_name_and_held():
    Path("u.csv").write_text("Flap;T;thrust\n0,5;0;10\n1,5;2;20\n")
    u = asr.Control.from_csv("u.csv", ["thrust", "flap"])
    assert u(1.9).tolist() == [10, 0.5]
    assert u(2.0).tolist() == [20, 1.5]
    assert u.breakpoints == (2,)


def test_the_error_for_unsorted_times_says_where_they_are():
    with pytest.raises(asr.InputError, match="at index 2"):
        asr.Control([0, 2, 1], [1, 2, 3])
    Path("u.csv").write_text("t,u\n0,1\n2,1\n1,1\n")
    with pytest.raises(asr.InputError, match=r"u.csv, line 4, column 't'"):
        asr.Control.from_csv("u.csv", "u")
