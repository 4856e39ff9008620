"""A front that moves into empty cells, where early surrogates are very poor."""

from dataclasses import replace

import pytest

import adaptsurr as asr
from testbed.many_cells import column
from testbed.reference import direct_solve
from tests.helpers import holds


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rates jump")
def test_a_column_converges_on_scales_of_our_choosing():
    problem, truth = column()
    result = asr.refine(replace(problem, input_scales=None), truth, budget=40)
    assert holds(result, direct_solve(problem, truth, method="RK45", rtol=1e-7)[0])
