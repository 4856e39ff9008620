from pathlib import Path

import numpy as np
import pytest

import adaptsurr as asr
from tests.helpers import constant, scalar, tensor

TIMES, VALUES = [0.1, 0.5, 0.51, 0.8], [0.0, 100.0, 2.0, 2.0]


@pytest.mark.parametrize(("kind", "area"), [("held", 1 + 0.98), ("linear", 20 + 0.51 + 0.98)])
def test_its_integral_and_bound(kind, area):
    u = asr.Control(TIMES, VALUES, kind)
    analysis = asr.analyze(scalar(lambda t, x, g: u(t) * g, breakpoints=u.breakpoints), constant(1.0))
    assert (analysis.qoi, analysis.qoi_bound) == pytest.approx((area, 0.1 * area), rel=1e-9)


def test_linear_is_numpys_interpolation():
    t = np.linspace(-1, 2, 301)
    np.testing.assert_allclose(asr.Control(TIMES, VALUES, "linear")(tensor(t)), np.interp(t, TIMES, VALUES), atol=1e-9)


def test_columns_of_a_file():
    Path("u.csv").write_text("Flap;T;thrust\n0,5;0;10\n1,5;2;20\n")
    u = asr.Control.from_csv("u.csv", ["thrust", "flap"])
    assert (u(1.9).tolist(), u(2.0).tolist(), u.breakpoints) == ([10, 0.5], [20, 1.5], (2,))


def test_unsorted_times_say_where():
    with pytest.raises(asr.InputError, match="at index 2"):
        asr.Control([0, 2, 1], [1, 2, 3])
    Path("u.csv").write_text("t,u\n0,1\n2,1\n1,1\n")
    with pytest.raises(asr.InputError, match=r"u.csv, line 4, column 't'"):
        asr.Control.from_csv("u.csv", "u")
