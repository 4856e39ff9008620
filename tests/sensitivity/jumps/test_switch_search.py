"""The search for switches, which works in blocks."""

import pytest

import adaptsurr as asr
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.jumps import switch_search
from adaptsurr.sensitivity.solution import integrate
from adaptsurr.statement.problem import standard_form
from tests.helpers import constant, ones, scalar


@pytest.mark.parametrize("block", [1, 7, 100_000])
def test_a_small_switch_on_a_ripple_is_found_in_blocks_of_any_size(monkeypatch, block):
    monkeypatch.setattr(switch_search, "_BLOCK", block)
    problem = scalar(lambda t, x, g: g + 1e-3 * (x > 1) + 1e-4 * (200 * t).sin(), t_span=(0, 2))
    system = OdeSystem(standard_form(problem), [constant(1.0)])
    assert len(integrate(system, 1e-8).linearisation.switches) == 1
    assert asr.analyze(problem, constant(1.0)).qoi_derivative(ones) == pytest.approx(2.001, abs=2e-5)
