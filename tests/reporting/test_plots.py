"""The figures of `asr.plots`."""

import adaptsurr as asr
from tests.helpers import integral, wave


def test_the_convergence_plot_shows_each_rounds_bound():
    result = asr.refine(integral(), wave)
    bound_line = asr.plots.convergence(result).axes[0].lines[0]
    assert list(bound_line.get_ydata()) == [round_.bound for round_ in result.rounds]
