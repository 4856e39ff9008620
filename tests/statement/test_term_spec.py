"""An expensive function can be described from the number of its inputs alone, with no ODE."""

import pytest

import adaptsurr as asr
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.statement.term_spec import term_spec_fields


def test_labelled_options_follow_the_order_of_the_names():
    fields = term_spec_fields(
        2,
        domain={"gear": (0.5, 3.5), "speed": (0, 9)},
        input_names=["speed", "gear"],
        input_scales={"gear": "integer", "speed": "auto"},
    )
    spec = TermSpec(**fields)
    assert spec.input_scales == ("auto", "integer")
    assert spec.domain.tolist() == [[0, 9], [1, 3]]


def test_names_must_match_the_number_of_inputs():
    with pytest.raises(asr.InputError, match="1 names"):
        term_spec_fields(2, input_names=["speed"])
