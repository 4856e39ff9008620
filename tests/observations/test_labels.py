"""Outputs and data that carry labels are read by name."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import adaptsurr as asr
from tests.helpers import Counted, integral

PROBLEM = integral(input_names=["alpha"], output_names=["cl", "cd"])
Aero = namedtuple("Aero", ["cd", "cl"])


@pytest.mark.parametrize(
    "value",
    [
        {"cd": 2.0, "cl": 1.0, "log": "fine"},
        pd.Series({"CD": 2.0, "CL": 1.0}),
        pd.DataFrame({"cd": [2.0], "cl": [1.0]}),
        Aero(2.0, 1.0),
        np.array([(2.0, 1.0)], dtype=[("cd", float), ("cl", float)])[0],
        pd.Series([1.0, 2.0]),
    ],
    ids=["dict", "series", "frame", "named tuple", "record", "unlabelled series"],
)
def test_outputs_are_read_by_name(value):
    assert asr.refine(PROBLEM, lambda z: value, budget=1).samples.y.tolist() == [[1, 2]]


def test_labels_that_fit_in_part_stop_the_run_and_show_the_values():
    truth = Counted(lambda z: pd.Series({"cd": 2.25, "lift": 1.5}))
    with pytest.raises(asr.InputError, match=r"(?s)labels.*2\.25"):
        asr.refine(PROBLEM, truth)
    assert len(truth.calls) == 1


def test_other_labels_are_read_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="read by position"):
        result = asr.refine(PROBLEM, lambda z: pd.Series({"a": 1.0, "b": 2.0}), budget=1)
    assert result.samples.y.tolist() == [[1, 2]]


def test_a_masked_value_is_a_failure():
    result = asr.refine(PROBLEM, lambda z: np.ma.array([1.0, 2.0], mask=[0, 1]), budget=1)
    assert len(result.samples) == 0
    assert len(result.failures) == 1


def test_frames_are_read_by_name_as_data_and_in_tell():
    table = pd.DataFrame({"cd": [2.0, 4.0], "alpha": [0.1, 0.2], "cl": [1.0, 3.0]})
    loop = asr.Refinement(PROBLEM, data=table[:1], budget=5)
    loop.tell(table[["alpha"]][1:], table[["cd", "cl"]][1:])
    assert loop.result.samples.z.tolist() == [[0.1], [0.2]]
    assert loop.result.samples.y.tolist() == [[1, 2], [3, 4]]
