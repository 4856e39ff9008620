import pytest

from adaptsurr.simulators.programs.printed_outputs import printed_outputs


@pytest.mark.parametrize("text", ["it 1\n1.5 2D-1\n", "[1.5, 0.2]", "1.5\n0.2\n", "cl = 9\ncd: 0.2\ncl=1.5\ndone"])
def test_outputs_are_found_by_name_or_at_the_end_of_the_text(text):
    assert printed_outputs(text, ["cl", "cd"]) == [1.5, 0.2]
