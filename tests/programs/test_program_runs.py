"""Refinement of programs, against the same program on the true g."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge

import adaptsurr as asr
from adaptsurr.programs import runner
from testbed.programs.named import zermelo
from tests.helpers import Counted, holds

GRID = np.linspace(0, 1, 21)[:, None]


def truth(z):
    return 2 + np.sin(3 * np.asarray(z)[..., :1])


def mean(g):
    return g(GRID).mean()


def on_unit_interval(simulate):
    return asr.Program(simulate, domain=[(0, 1)])


MEAN = on_unit_interval(mean)


@pytest.mark.parametrize(
    "surrogate",
    [
        asr.GaussianProcess(),
        asr.Polynomial(),
        asr.Corrected(lambda z: 2 + z),
        asr.SklearnRegressor(KernelRidge(alpha=1e-9, kernel="rbf")),
        pytest.param(asr.NeuralNetwork(8), marks=pytest.mark.slow),
    ],
    ids=lambda surrogate: type(surrogate).__name__,
)
def test_each_surrogate_holds(surrogate):
    assert holds(asr.refine(MEAN, truth, surrogate, rtol=1e-2), mean(truth))


def test_single_calls_ask_what_a_batched_call_asks():
    batched = asr.refine(MEAN, truth)
    single = asr.refine(on_unit_interval(lambda g: np.mean([g(z) for z in GRID])), truth)
    assert holds(single, mean(truth))
    assert single.qoi == pytest.approx(batched.qoi, abs=batched.bound)


def fussy(g):
    """Fails in the trial run, whose g is constant."""
    values = g(GRID)
    return {"mean": values.mean(), "sharpness": 1 / float(np.ptp(values))}


def test_tolerances_go_by_names_that_the_trial_run_does_not_show():
    result = asr.refine(on_unit_interval(fussy), truth, rtol={"sharpness": 1e-2, "mean": 1e-4})
    assert result.status == "converged"
    assert (result.tolerance / result.qoi).tolist() == pytest.approx([1e-4, 1e-2])
    for name, value in fussy(truth).items():
        assert abs(result.answers[name].value - value) <= result.answers[name].bound


def test_a_wrong_name_is_refused_once_the_names_are_known():
    with pytest.raises(asr.InputError, match="sharpness"):
        asr.refine(on_unit_interval(fussy), truth, rtol={"sharp": 1e-2, "mean": 1e-4})


def test_several_outputs_and_answers():
    def pair(z):
        return np.concatenate([truth(z), np.exp(z)], -1)

    def simulate(g):
        lift, drag = g(GRID).T
        return {"ratio": (lift / drag).mean(), "drag": drag.sum()}

    result = asr.refine(on_unit_interval(simulate), pair, rtol={"drag": 1e-4, "ratio": 1e-2})
    assert result.status == "converged"
    assert (result.tolerance / result.qoi).tolist() == pytest.approx([1e-2, 1e-4])
    for name, value in simulate(pair).items():
        assert abs(result.answers[name].value - value) <= result.answers[name].bound


def test_terms_of_which_one_is_never_called():
    def simulate(g):
        return mean(g["wave"]) * g["growth"]([0.3])[0]

    truths = {"wave": truth, "growth": np.exp, "idle": np.cos}
    program = asr.Program(simulate, terms={name: asr.Term(domain=[(0, 1)]) for name in truths})
    result = asr.refine(program, truths)
    assert holds(result, simulate(truths))
    assert "never calls idle" in result.message


def test_a_logarithmic_input():
    def simulate(g):
        return g(np.logspace(-6, 0, 30)[:, None]).mean()

    def of_logarithm(z):
        return 2 + np.sin(np.log10(z) / 2)

    program = asr.Program(simulate, domain=[(1e-6, 1)], input_scales=["log"])
    assert holds(asr.refine(program, of_logarithm), simulate(of_logarithm))


def test_a_solvers_first_tiny_steps_do_not_make_an_input_logarithmic():
    program, current = zermelo()
    result = asr.refine(program, current)
    assert result.status == "converged"
    assert result.input_scales == ("linear",)
    assert result.n_queries <= 10


def test_an_integer_input_is_queried_at_whole_numbers():
    def simulate(g):
        return g(np.arange(1.0, 31)[:, None]).sum()

    counted = Counted(np.sqrt)
    result = asr.refine(asr.Program(simulate, domain=[(1, 30)], input_scales=["integer"]), counted)
    assert holds(result, simulate(np.sqrt))
    assert all(z == round(z) for (z,) in counted.calls)


def test_given_data_save_queries():
    z = np.linspace(0, 1, 12)[:, None]
    result = asr.refine(MEAN, truth, data=(z, truth(z)))
    assert holds(result, mean(truth))
    assert result.n_queries < asr.refine(MEAN, truth).n_queries


def test_ask_and_tell_asks_what_an_executor_is_given():
    counted = Counted(truth)
    with ThreadPoolExecutor(2) as executor:
        result = asr.refine(MEAN, counted, batch=3, executor=executor)

    loop = asr.Refinement(MEAN, batch=3)
    batches = []
    while not loop.done:
        batches.append(loop.ask().numpy())
        loop.tell(batches[-1], truth(batches[-1]))
    assert holds(result, mean(truth))
    assert max(map(len, batches)) == 3
    assert sorted(map(tuple, np.concatenate(batches))) == sorted(counted.calls)


def test_a_run_that_is_continued_asks_the_points_of_an_unbroken_one():
    program = on_unit_interval(lambda g: (g(GRID) ** 2 * np.cos(4 * GRID)).mean())
    unbroken = Counted(truth)
    whole = asr.refine(program, unbroken, rtol=1e-4)

    broken = Counted(truth)
    parts = [asr.refine(program, broken, rtol=1e-4, store="run.db", budget=budget) for budget in (4, 2, 1, 100)]
    assert parts[0].status != "converged"
    assert broken.calls == unbroken.calls
    assert (parts[-1].qoi, parts[-1].bound) == (whole.qoi, whole.bound)


def test_a_program_may_overwrite_what_it_passes_and_gets():
    def simulate(g):
        z = GRID.copy()
        values = g(z)
        values *= 2
        z[:] = 0
        return mean(g) + values.mean()

    assert holds(asr.refine(on_unit_interval(simulate), truth), 3 * mean(truth))


def raises(g):
    raise RuntimeError("no convergence")


def exits(g):
    sys.exit("no convergence")


def returns_nan(g):
    return np.nan


def keeps_calling(g):
    while True:
        try:  # noqa: SIM105
            g(GRID[0])
        except Exception:
            pass


def hangs(g):
    while True:
        time.sleep(0.01)


@pytest.mark.parametrize("fail", [raises, exits, returns_nan, keeps_calling, hangs])
def test_a_failure_on_a_poor_surrogate_is_a_normal_round(fail, monkeypatch):
    monkeypatch.setattr(runner, "_LEAST_SILENCE", 0.3)
    failures = []

    def simulate(g):
        values = g(GRID)
        is_trial = not np.ptp(values)
        if not is_trial and not failures:
            failures.append(np.abs(values - truth(GRID)).max())
            return fail(g)
        return values.mean()

    assert holds(asr.refine(on_unit_interval(simulate), truth), mean(truth))
    assert failures[0] > 1e-3


def test_a_failure_on_an_accurate_surrogate_ends_with_the_programs_own_error():
    def simulate(g):
        if mean(g) > 2:
            raise RuntimeError("the tank bursts")
        return 0.0

    with pytest.raises(asr.IntegrationError, match="RuntimeError: the tank bursts") as caught:
        asr.refine(on_unit_interval(simulate), truth)
    assert len(caught.value.samples.z) > 0


def test_jitter_above_the_tolerance_stalls_and_says_what_to_do():
    fine_grid = np.linspace(0, 1, 500)[:, None]
    rounded = on_unit_interval(lambda g: round(g(fine_grid).mean(), 5))
    result = asr.refine(rounded, truth, rtol=1e-6, budget=40)
    assert result.status == "stalled"
    assert "Tighten the tolerances of its solver" in result.message
