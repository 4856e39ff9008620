"""Runs whose g scatters, against the answer for its mean."""

import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import t as student

import adaptsurr as asr
from tests.helpers import Counted, holds

TANK = asr.Problem(
    lambda t, x, g: 1 - g * x,
    x0=[0.0],
    t_span=(0, 4),
    inputs=lambda t, x: x,
    domain=[(0, 3)],
    qoi=asr.QoI(terminal=lambda x: x[0]),
)
TANK_LEVEL = 1.2721
GRID = np.linspace(0, 1, 21)[:, None]
AVERAGE = asr.Program(lambda g: g(GRID).mean(), domain=[(0, 1)])


def mean_rate(z):
    return 0.5 + 0.3 * np.tanh(z[0])


AVERAGE_RATE = np.mean([mean_rate(z) for z in GRID])


def rate(z, seed):
    return mean_rate(z) * (1 + 0.05 * np.random.default_rng(seed).normal())


def estimate(z, seed):
    return asr.Estimate(rate(z, seed), 0.05 * mean_rate(z))


def test_five_percent_scatter_gives_a_one_percent_answer(tmp_path):
    result = asr.refine(TANK, estimate, rtol=0.01, budget=400)
    assert holds(result, TANK_LEVEL)
    assert "confidence of 99.7%" in result.message
    assert result.samples.error[:, 0].tolist() == pytest.approx([0.05 * mean_rate(z) for z in result.samples.z.numpy()])
    assert len(result.rounds) < result.n_queries / 4
    assert asr.plots.outputs(result).axes[0].containers

    asr.save_model(result.model, tmp_path / "model.npz")
    assert asr.load_model(tmp_path / "model.npz").error_bound(GRID).equal(result.model.error_bound(GRID))


def test_at_one_point_the_bound_is_students_interval():
    at_one_point = asr.Program(lambda g: g([0.4])[0], domain=[(0, 1)])
    values = 2 + 0.1 * np.random.default_rng(0).normal(size=60)
    data = (np.full(60, 0.4), asr.Estimate(values, values.std(ddof=1)))
    result = asr.refine(at_one_point, rate, data=data, budget=0, confidence=0.9)
    assert result.qoi == pytest.approx(values.mean())
    assert result.bound == pytest.approx(student.isf(0.05, 59) * values.std(ddof=1) / np.sqrt(60), rel=0.01)


def test_errors_that_are_too_small_are_widened_and_reported():
    result = asr.refine(AVERAGE, lambda z, seed: asr.Estimate(rate(z, seed), 0.01 * mean_rate(z)), rtol=0.03)
    assert holds(result, AVERAGE_RATE)
    assert 3.5 < float(result.message.split("by a factor of ")[1][:3]) < 7


@pytest.mark.parametrize("seed", range(4))
def test_undeclared_scatter_holds_or_is_named(seed):
    random = np.random.default_rng(seed)
    result = asr.refine(TANK, lambda z: mean_rate(z) * (1 + 0.03 * random.normal()), rtol=0.03, seed=seed)
    assert holds(result, TANK_LEVEL) or "stochastic=True" in result.message


def test_a_fixed_seed_is_named_and_not_averaged():
    result = asr.refine(AVERAGE, lambda z: rate(z, seed=7), stochastic=True)
    assert result.status == "stalled"
    assert "seed is fixed" in result.message
    assert result.n_queries < 30


def test_a_seed_with_a_default_is_left_alone_unless_g_is_random():
    seeds = []
    asr.refine(AVERAGE, lambda z, seed=3: seeds.append(seed) or mean_rate(z), budget=3)
    assert seeds == [3, 3, 3]


def test_a_budget_that_cannot_suffice_is_told_what_would():
    result = asr.refine(AVERAGE, estimate, rtol=1e-3, budget=30)
    needed = int(result.message.split("needs about ")[1].split()[0].replace(",", ""))
    assert needed == pytest.approx((3 * 0.05 / 1e-3) ** 2, rel=0.5)
    assert "needs about" in result.rounds[-2].note


def test_a_killed_run_continues_with_the_same_points_and_seeds(tmp_path):
    def recording(calls, fatal_call=None):
        def truth(z, seed):
            if len(calls) == fatal_call:
                raise KeyboardInterrupt
            calls.append((z[0], seed))
            return estimate(z, seed)

        return truth

    unbroken, broken = [], []
    asr.refine(AVERAGE, recording(unbroken), rtol=0.03)
    with pytest.raises(KeyboardInterrupt):
        asr.refine(AVERAGE, recording(broken, fatal_call=14), rtol=0.03, store=tmp_path / "s.db")
    asr.refine(AVERAGE, recording(broken), rtol=0.03, store=tmp_path / "s.db")
    assert broken == unbroken
    with closing(sqlite3.connect(tmp_path / "s.db")) as db:
        stored = [seed for (seed,) in db.execute("SELECT seed FROM draws ORDER BY evaluation")]
        assert db.execute("PRAGMA user_version").fetchone() == (3,)
    assert stored == [seed for _, seed in unbroken]
    assert len(set(stored)) == len(stored)


def test_equal_counts_at_one_point_are_all_kept():
    at_one_point = asr.Program(lambda g: g([0.4])[0], domain=[(0, 1)])
    random = np.random.default_rng(0)
    loop = asr.Refinement(at_one_point, rtol=0.3, budget=400)
    n_told = 0
    while not loop.done:
        z = loop.ask()
        counts = random.poisson(2.0, len(z))
        loop.tell(z, counts, error=np.sqrt(counts))
        n_told += len(z)
    assert len(loop.samples) == n_told
    assert holds(loop.result, 2.0)


def test_a_replicate_that_crashes_does_not_rule_its_point_out():
    def crashing(z, seed):
        return np.nan if seed % 7 == 0 else estimate(z, seed)

    result = asr.refine(asr.Program(lambda g: g([0.4])[0], domain=[(0, 1)]), crashing, rtol=0.03)
    assert result.failures
    assert holds(result, mean_rate([0.4]))


def test_tables_give_errors_and_are_not_counted_twice(tmp_path):
    frame = pd.DataFrame({"z0": [0.2, 0.2, 0.7], "g0": [1.0, 1.0, 2.0], "g0_error": [0.1, 0.1, 0.3]})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    loop = asr.Refinement(AVERAGE)
    assert [loop.tell(tmp_path / "runs.csv"), loop.tell(frame)] == [3, 0]
    assert loop.samples.error[:, 0].tolist() == [0.1, 0.1, 0.3]
    assert asr.Refinement(AVERAGE, data=loop.samples).samples.error.equal(loop.samples.error)
    with pytest.raises(asr.InputError, match="cannot be negative"):
        loop.tell([0.5], [1.0], error=-0.1)


def test_a_command_gets_a_seed_and_prints_an_error():
    script = "import sys; print('g0 =', sys.argv[2], '+-', 0.5)"
    program = asr.Program(AVERAGE.simulate, domain=[(0, 1)], output_names=["g0"])
    command = asr.Command([sys.executable, "-S", "-c", script, "{z0}", "{seed}"])
    with ThreadPoolExecutor(2) as executor:
        samples = asr.refine(program, command, budget=3, batch=3, executor=executor).samples
    assert len(samples.y.unique()) == 3
    assert samples.error.tolist() == [[0.5]] * 3


def test_a_random_term_beside_an_exact_one_with_two_answers():
    def simulate(g):
        rates = g["rate"](GRID)[:, 0]
        return {"product": np.mean(rates * g["area"](GRID)[:, 0]), "rate": rates.mean()}

    program = asr.Program(simulate, terms={name: asr.Term(domain=[(0, 1)]) for name in ("rate", "area")})
    truth = {"rate": rate, "area": lambda z: np.exp(z[0])}
    result = asr.refine(program, truth, stochastic={"rate": True}, rtol=0.03, budget=200)
    product = np.mean([mean_rate(z) * np.exp(z[0]) for z in GRID])
    assert result.status == "converged"
    assert ((result.qoi - torch.tensor([product, AVERAGE_RATE])).abs() <= result.bound).all()
    assert result.terms["area"].n_queries < 12


def test_outputs_that_scatter_together_do_not_count_as_independent():
    def twice(z, seed):
        return [rate(z, seed)] * 2

    single, double = (asr.refine(AVERAGE, truth, stochastic=True, budget=40) for truth in (rate, twice))
    assert double.bound == pytest.approx(single.bound, rel=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"surrogate": asr.Polynomial()}, "Polynomial cannot weigh"),
        ({"goal": "trajectory"}, "no bound for a random g"),
        ({"confidence": 95}, "confidence must be a probability"),
        ({"stochastic": 0.05}, "stochastic must be True or False"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_a_query(options, cause):
    truth = Counted(mean_rate)
    with pytest.raises(asr.InputError, match=cause):
        asr.refine(TANK, truth, **{"stochastic": True} | options)
    assert not truth.calls


def test_an_optimum_of_the_mean():
    program = asr.Program(
        lambda g, u: {"cost": g([u[0]])[0] + 4 * (u[0] - 0.5) ** 2},
        domain=[(0, 1)],
        variables={"u": asr.Variable(0.2, (0, 1))},
    )
    result = asr.optimize(program, estimate, minimize="cost", rtol=0.06, budget=200)
    least = min(mean_rate([u]) + 4 * (u - 0.5) ** 2 for u in np.linspace(0, 1, 1001))
    assert result.status == "converged"
    assert abs(result.answers["cost"].value - least) <= result.answers["cost"].bound + result.gap
