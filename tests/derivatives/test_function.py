"""What the user is told when a function that is written in torch raises."""

import pytest
from scipy.interpolate import interp1d

import adaptsurr as asr
from tests.helpers import constant, scalar

NUMPY_HINT = 'arrays="numpy"'


def message_of_analysis(dynamics):
    with pytest.raises(asr.InputError, match="dynamics raised") as caught:
        asr.analyze(scalar(dynamics), constant(1.0))
    return str(caught.value)


def message_of_optimisation(dynamics):
    variables = {"a": asr.Variable(1, (0, 2))}
    qoi = {"end": asr.QoI(lambda x, u: x[0])}
    problem = asr.Problem(dynamics, [1], (0, 1), lambda t, x, u: x, [(0, 3)], qoi, variables=variables)
    with pytest.raises(asr.InputError, match="dynamics raised") as caught:
        asr.optimize(problem, pytest.fail, minimize="end")
    return str(caught.value)


@pytest.mark.parametrize(
    "dynamics",
    [lambda t, x, g: x[7], lambda t, x, g: {}["rate"], lambda t, x, g: float("fast")],
    ids=["index", "key", "value"],
)
def test_a_fault_that_numpy_shares_gets_no_hint_about_numpy(dynamics):
    assert NUMPY_HINT not in message_of_analysis(dynamics)


def test_indexing_the_variables_by_name_gets_no_hint_about_numpy():
    assert NUMPY_HINT not in message_of_optimisation(lambda t, x, g, u: g * u["a"])


def test_a_method_of_arrays_gets_the_hint():
    assert NUMPY_HINT in message_of_analysis(lambda t, x, g: x.copy())
    assert NUMPY_HINT in message_of_optimisation(lambda t, x, g, u: x.copy() * u[0])


def test_a_table_that_then_refuses_the_trial_point_keeps_the_hint():
    table = interp1d([200, 400], [1, 3])
    assert NUMPY_HINT in message_of_analysis(lambda t, x, g: table(g.copy()))
