"""What cannot be used as a program is refused by name, before any query."""

import pickle

import numpy as np
import pytest

import adaptsurr as asr
from tests.helpers import Counted, constant, wave

DOMAIN = [(0, 1)]


def plain(g):
    return g([0.5])[0]


def swallows_its_fault(g):
    try:
        return g([0.5, 0.5])[0]
    except BaseException:
        return 1.0


def assert_refused(simulate, message, **options):
    truth = Counted(wave)
    with pytest.raises(asr.InputError, match=message):
        asr.refine(asr.Program(simulate, domain=DOMAIN), truth, **options)
    assert not truth.calls


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda g: 1.0, "never calls g"),
        (lambda g: g(0.5), r"shape \(\).*Write g\(\[z\]\)"),
        (lambda g: g(np.zeros(3)), r"shape \(3,\).*z\[:, None\]"),
        (lambda g: g(np.zeros((2, 2, 1))), r"shape \(2, 2, 1\)"),
        (swallows_its_fault, r"shape \(2,\)"),
        (lambda g: g(["fast"]), "must call g with numbers"),
        (lambda g: g(np.array([0.5 + 1e-20j]))[0], "must call g with real numbers"),
        (lambda g: [plain(g), None][1], "must return a number.*got None"),
        (lambda g: g([[0.1], [0.2]]), "must return a number"),
        (lambda g: plain(g) > 0, "must return a number"),
        (lambda g: {1: plain(g)}, "must return a number"),
        (lambda g: open("missing.csv"), "before it called g.*FileNotFoundError"),  # noqa: SIM115
        (lambda g: plain(g) * misspelt, "NameError.*misspelt"),  # noqa: F821
        (pickle.dumps, "another process"),
    ],
)
def test_a_faulty_program(simulate, message):
    assert_refused(simulate, message)


def with_cache():
    cache = {}

    def simulate(g):
        if not cache:
            cache["far"] = g([0.8])[0]
        return cache["far"] + plain(g)

    return simulate


def with_first_g():
    kept = {}
    return lambda g: plain(kept.setdefault("g", g)) + plain(g)


def with_history(summary):
    history = []

    def simulate(g):
        history.append(plain(g))
        return summary(history)

    return simulate


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (with_first_g, "g of an earlier run"),
        (with_cache, "keeps something from one run to the next"),
        (lambda: with_history(np.mean), "keeps something from one run to the next"),
        (lambda: with_history(max), "keeps something from one run to the next"),
        (lambda: with_history(min), "keeps something from one run to the next"),
    ],
)
def test_a_program_that_does_not_start_afresh(make, message):
    assert_refused(make(), message)
    with pytest.raises(asr.InputError, match=message):
        asr.analyze(asr.Program(make(), domain=DOMAIN), constant(1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"goal": "trajectory"}, "needs the states"), ({"Q": [[1.0]]}, "Q"), ({"rtol": {"speed": 0.1}}, "speed")],
)
def test_options_that_do_not_fit(options, message):
    assert_refused(lambda g: {"height": plain(g)}, message, **options)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "needs a domain"),
        ({"domain": DOMAIN, "variables": {"a": asr.Variable(0.5, (0, 1), control=True)}}, "a is a control"),
        ({"domain": DOMAIN, "variables": {"a": asr.Variable(0.5, (0, 1))}}, r"calls simulate\(g, u\)"),
        ({"terms": {"drag": asr.Term(lambda t, x: x, DOMAIN)}}, "Term drag.*no `inputs`"),
        ({"terms": {"drag": asr.Term(domain=DOMAIN)}, "domain": DOMAIN}, "each Term has its own domain"),
    ],
)
def test_a_faulty_statement(fields, message):
    with pytest.raises(asr.InputError, match=message):
        asr.Program(plain, **fields)


def test_the_terms_of_a_problem_still_need_inputs():
    with pytest.raises(asr.InputError, match="inputs"):
        asr.Problem(lambda t, x, g: g["drag"], [0.0], (0, 1), terms={"drag": asr.Term(domain=DOMAIN)})


def test_an_analysis_refuses_what_needs_time():
    program = asr.Program(plain, domain=DOMAIN)
    analysis = asr.analyze(program, constant(1.0))
    assert not hasattr(analysis, "adjoint")
    with pytest.raises(asr.InputError, match="`envelope` needs the time"):
        analysis.envelope()
    with pytest.raises(asr.InputError, match="norm and panels"):
        asr.analyze(program, constant(1.0), norm=2)
    with pytest.raises(asr.InputError, match="delta must return 1 finite"):
        analysis.qoi_derivative(lambda z: z * np.nan)
    with pytest.raises(asr.InputError, match="count must be"):
        analysis.regions(0)
