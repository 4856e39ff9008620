"""What an optimisation tells its user, and how it is stopped."""

import io
import os
import re
import signal
from dataclasses import replace

import numpy as np
import pytest

import adaptsurr as asr
from adaptsurr.optimisation.collocation import grid
from adaptsurr.optimisation.collocation.transcription import Transcription
from adaptsurr.optimisation.search.local_search import LocalSearch
from adaptsurr.optimisation.search.method import LocalSolution
from testbed.designs import Exact
from testbed.lazy_designs import LAZY_DESIGNS
from tests.helpers import Counted


def test_progress_and_the_answer_show_no_more_digits_than_the_gap():
    """The time has a bound of rounding alone."""
    problem, truth, options, _ = LAZY_DESIGNS["least_time"]()
    stream = io.StringIO()
    result = asr.optimize(problem, truth, Exact(truth), callbacks=[asr.Progress(stream)], **options)
    time = result.answers["time"]
    assert time.bound < 1e-6 * result.gap
    printed_width = float(str(time).split("±")[1])
    assert result.gap <= printed_width < 3 * result.gap
    assert f"time = {time}," in result.message
    for line in stream.getvalue().splitlines():
        assert re.search(r"time = 2\.\d{1,5} ± .* gap .* violation", line), line


def test_a_stall_names_the_answer_at_fault_and_advises_each_in_its_own_unit():
    problem, truth, options, _ = LAZY_DESIGNS["least_time"]()
    result = asr.optimize(problem, truth, Exact(truth), noise=0.05, **options)
    assert result.status == "stalled"
    assert re.match(r"The declared noise sets a floor above the tolerance \S+ for x, \S+ for v\.", result.message)
    advice = dict(re.findall(r"'(\w+)': ([\d.e+-]+)", result.message))
    for name in ("x", "v"):
        assert float(advice.pop(name)) == pytest.approx(2 * result.answers[name].bound, rel=0.06)
    assert not advice


def test_a_run_does_not_converge_if_its_test_for_a_saddle_fails(monkeypatch):
    problem, truth, options, _ = LAZY_DESIGNS["inflection_parameter"]()

    def failing(search, found, perturbation):
        return LocalSolution(found.point, found.formulation, failure="it failed")

    monkeypatch.setattr(LocalSearch, "_solve_beside", failing)
    result = asr.optimize(problem, truth, Exact(truth), **options)
    assert result.status == "stalled"
    assert "may be a saddle" in result.message


def test_a_grid_that_cannot_resolve_the_forcing_is_named(monkeypatch):
    problem, truth, options, optimum = LAZY_DESIGNS["daily_price"]()
    monkeypatch.setattr(grid, "MOST_INTERVALS", 250)
    result = asr.optimize(problem, truth, Exact(truth), **options)
    assert result.status == "stalled"
    assert "the controls' grid" in result.message
    assert 0.035 < result.answers["cost"].value - optimum < result.gap


@pytest.mark.parametrize(("by_hand", "method"), [(False, "hessian"), (True, "hessian"), (True, "values")])
def test_ctrl_c_in_the_solver_stops_the_run_and_loses_nothing(monkeypatch, by_hand, method):
    problem, truth, *_ = LAZY_DESIGNS["heavy"]()
    truth = Counted(truth)
    options = {"store": "s.db", "rtol": 0, "atol": 0.1, "maximize": "m"}
    original = getattr(Transcription, method)
    calls = []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    def run():
        if not by_hand:
            return asr.optimize(problem, truth, **options)
        loop = asr.Optimization(problem, **options)
        while not loop.done:
            z = loop.ask()
            loop.tell(z, [truth(point) for point in z.numpy()])
        return loop.result

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Transcription, method, interrupted)
            run()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == 3
    assert run().status == "converged"
    assert len(set(truth.calls)) == len(truth.calls)


def test_a_numpy_function_that_only_seems_to_take_columns_is_called_at_single_points():
    """With a column for each point, the norm would be that of all the points together."""
    problem, truth, options, optimum = LAZY_DESIGNS["heavy"]()
    in_numpy = replace(problem, dynamics=lambda t, x, g, u: [np.linalg.norm(u), -g[0]], arrays="numpy")
    result = asr.optimize(in_numpy, truth, Exact(truth), **options)
    assert result.status == "converged"
    assert result.answers["m"].value == pytest.approx(optimum, abs=1e-3)
