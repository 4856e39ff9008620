"""`optimize` chooses the variables of a Program."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import adaptsurr as asr
from testbed.programs.designs import boat, trust_region
from testbed.programs.direct import run_directly


def bowl(z):
    return np.cosh(z[0] - 1.3) + 0.1 * np.sin(3 * z[0])


LEAST = minimize_scalar(lambda z: bowl([z]), bounds=(0, 3), method="bounded").fun


def lookup(g, u):
    return {"cost": g(u)[0], "size": u[0]}


def program(simulate=lookup, guess=2.0, domain=(0, 3)):
    return asr.Program(simulate, [domain], variables={"size": asr.Variable(guess, (0, 3))})


def never(z):
    pytest.fail("g was queried")


def assert_reaches(best, optimum, truth):
    """The optimum is within gap plus bound, and the returned program's true answers are within their bounds."""
    assert best.status == "converged", best.message
    objective = best.answers[best.objective]
    assert abs(objective.value - optimum) <= best.gap + objective.bound
    for answer, true in zip(best.answers.values(), run_directly(best.problem, truth).answers, strict=True):
        assert abs(answer.value - true) <= answer.bound


@pytest.mark.parametrize("guess", [0.0, 2.0])
def test_a_whole_guess_is_no_integer_setting_and_every_run_is_counted(guess):
    runs = []

    def counted(g, u):
        runs.append(u[0])
        return lookup(g, u)

    best = asr.optimize(program(counted, guess), bowl, minimize="cost")
    assert best.n_reruns == len(runs)
    assert f"The program was run {len(runs)} times" in best.message
    assert best.rerun_seconds > 0
    assert 0 <= min(runs) <= max(runs) <= 3
    assert best.problem.variables["size"].value == best.variables["size"]
    assert_reaches(best, LEAST, bowl)


def test_it_leaves_a_stationary_guess_at_which_g_has_no_weight():
    def simulate(g, u):
        return {"gain": u[0] ** 2 * (2 - g(u)[0])}

    optimum = -minimize_scalar(lambda z: z**2 * (bowl([z]) - 2), bounds=(1, 3), method="bounded").fun
    assert_reaches(asr.optimize(program(simulate, 0.0), bowl, maximize="gain"), optimum, bowl)


def test_the_domain_limits_the_optimum():
    best = asr.optimize(program(domain=(1.8, 3)), bowl, minimize="cost")
    assert best.status == "converged"
    assert best.variables["size"] == pytest.approx(1.8, abs=1e-3)
    assert best.active == ("domain: z0 ≥ 1.8",)
    assert "The domain of g limits the optimum" in best.message


def test_a_bracket_outside_the_domain_limits_nothing():
    def rising(z):
        return z[0] + 0.2 * np.sin(z[0])

    def simulate(g, u):
        root = brentq(lambda z: g([z])[0] - u[0], -5, 9)
        return {"cost": 1 + (root - 1) ** 2 + 0.1 * u[0]}

    optimum = minimize_scalar(lambda z: 1 + (z - 1) ** 2 + 0.1 * rising([z])).fun
    best = asr.optimize(program(simulate, domain=(-1, 4)), rising, minimize="cost")
    assert_reaches(best, optimum, rising)
    assert best.active == ()


def test_a_trial_that_fails_is_rejected():
    def simulate(g, u):
        if u[0] < 1.8:
            raise RuntimeError("too small")
        return lookup(g, u)

    best = asr.optimize(program(simulate, 2.5), bowl, minimize="cost")
    assert best.variables["size"] == pytest.approx(1.8, abs=1e-2)
    assert "Just beside these variables the program raised RuntimeError: too small" in best.message


def test_answers_that_move_in_steps_still_have_a_slope():
    def simulate(g, u):
        return {"cost": g(u.round(4))[0]}

    best = asr.optimize(program(simulate, 2.9), bowl, minimize="cost")
    assert_reaches(best, LEAST, bowl)


def picky(g, u):
    """Fails with every made-up g, so its answers are unknown until the first query."""
    answers = lookup(g, u)
    if not 0.95 < answers["cost"] < 5:
        raise ValueError("not physical")
    return answers


def test_names_that_show_late_are_checked_then():
    with pytest.raises(asr.InputError, match="cots"):
        asr.optimize(program(picky), bowl, minimize="cots")


@pytest.mark.parametrize("simulate", [lookup, picky])
def test_a_killed_run_asks_the_same_points(simulate):
    def asked(store, killed):
        options = {"minimize": "cost", "constraints": {"size": (1.7, None)}, "atol": {"size": 1e-4}, "store": store}
        loop = asr.Optimization(program(simulate), **options)
        points = []
        while not loop.done:
            z = loop.ask()
            loop.tell(z, [bowl(point) for point in z.numpy()])
            points += z.tolist()
            if killed:
                loop = asr.Optimization(program(simulate), **options)
        return points, loop.result.status, loop.result.variables, loop.result.gap

    unbroken = asked("unbroken.db", killed=False)
    assert unbroken[1] == "converged"
    assert asked("continued.db", killed=True) == unbroken


@pytest.mark.parametrize("simulate", [lookup, picky])
def test_without_a_query_it_returns_the_guess(simulate):
    best = asr.optimize(program(simulate), never, minimize="cost", budget=0)
    assert (best.status, best.variables, best.gap) == ("budget", {"size": 2.0}, np.inf)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (program(), {"minimize": "cost", "final_time": (1, 2)}, "final_time needs the t_span of a Problem"),
        (program(), {"minimize": "cots"}, "cots"),
        (program(), {"minimize": "cost", "constraints": {"sise": (0, 1)}}, "sise"),
        (program(), {"minimize": "cost", "atol": {"sise": 1}}, "sise"),
        (program(), {"minimize": "cost", "goal": "trajectory"}, 'goal must be "qoi"'),
        (program(), {"minimize": "cost", "Q": 1}, "Q weighs the states"),
        (program(), {"minimize": 0}, "need the names of answers"),
        (program(picky), {}, "exactly one of maximize= and minimize="),
        (program(picky), {"minimize": "cost", "constraints": {"size": 1}}, r"must be \(low, high\)"),
        (program(lambda g, u: g(u)[0]), {"minimize": "cost"}, "must return a dict"),
        (replace(program(), simulate=lambda g: g([1])[0], variables=None), {"minimize": "cost"}, "with variables="),
    ],
)
def test_bad_input_is_refused_before_any_query(given, options, message):
    with pytest.raises(asr.InputError, match=message):
        asr.optimize(given, never, **options)


@pytest.mark.slow
def test_the_trust_region_example():
    design = trust_region()
    assert_reaches(design.optimize(), design.optimum, design.truth)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_script_on_solve_ivp_from_rest(offset):
    design = boat(offset=offset).from_guess(0, 0)
    best = design.optimize(rtol=0, atol=5e-3)
    assert_reaches(best, design.optimum, design.truth)
    assert best.active == ("distance",)
