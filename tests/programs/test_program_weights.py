"""A program's weights and bounds on a given model, against exact sums and integrals."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import adaptsurr as asr
from adaptsurr.programs.cells import Blend, cover
from adaptsurr.programs.fast_surrogate import FastSurrogate
from adaptsurr.programs.term_path import TermPath
from adaptsurr.statement.program import program_form
from tests.helpers import constant, ones

EPSILON = 1e-3
MIDPOINTS = (np.arange(400)[:, None] + 0.5) / 400
LINE = asr.Approximation(lambda z: 1 + z, lambda z: EPSILON + 0 * z)


def on_unit_interval(simulate):
    return asr.Program(simulate, domain=[(0, 1)])


def weighted_integral(weight):
    return on_unit_interval(lambda g: (weight(MIDPOINTS) * g(MIDPOINTS)).mean())


def fast(model, domain):
    return FastSurrogate(model, program_form(asr.Program(lambda g: 0, domain=domain)).terms[0])


def test_weights_are_those_of_the_quadrature_rule():
    analysis = asr.analyze(weighted_integral(np.exp), LINE)
    exact = np.exp(analysis.z.numpy()) / len(MIDPOINTS)
    assert analysis.qoi == pytest.approx(np.e, rel=1e-5)
    # Neighbouring cells overlap and trade some weight, so it is the running sum that is accurate.
    assert analysis.weights.numpy().cumsum() == pytest.approx(exact.cumsum(), abs=0.01 * exact.sum())
    assert analysis.qoi_bound == pytest.approx(EPSILON * (np.e - 1), rel=1e-3)
    assert analysis.density.sum() == pytest.approx(analysis.qoi_bound)
    assert analysis.replay() == pytest.approx(analysis.qoi_bound, rel=1e-3)
    assert analysis.qoi_derivative(lambda z: z) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("half_waves", [1, 4, 11])
def test_signs_of_the_weight_do_not_cancel(half_waves):
    analysis = asr.analyze(weighted_integral(lambda z: np.cos(half_waves * np.pi * z)), LINE)
    assert analysis.qoi_bound == pytest.approx(EPSILON * 2 / np.pi, rel=0.2)


def test_bound_of_an_adaptive_solver_is_the_integral_of_the_adjoint():
    decay = on_unit_interval(
        lambda g: solve_ivp(lambda t, x: g([t]) - x, (0, 1), [0.0], rtol=1e-8, atol=1e-10).y[0, -1]
    )
    analysis = asr.analyze(decay, LINE)
    assert analysis.qoi == pytest.approx(1)
    assert analysis.qoi_bound == pytest.approx(EPSILON * (1 - np.exp(-1)), rel=0.03)


def test_bound_of_a_root_is_epsilon_over_the_slope():
    root = on_unit_interval(lambda g: brentq(lambda x: g([x])[0] ** 2 - 2, 0, 1))
    assert asr.analyze(root, LINE).qoi_bound == pytest.approx(EPSILON, rel=0.05)


def test_each_answer_has_its_own_weight_for_each_output():
    def simulate(g):
        first, second = g([0.5])
        return {"product": first * second, "difference": first - second}

    analysis = asr.analyze(on_unit_interval(simulate), constant([2.0, 3.0], EPSILON))
    assert analysis.weights[0].numpy() == pytest.approx(np.array([[3, 2], [1, -1]]))
    assert analysis.answers["product"].value == 6
    assert analysis.answers["product"].bound == pytest.approx(5 * EPSILON)
    assert analysis.answers["difference"].bound == pytest.approx(2 * EPSILON)


def test_a_term_that_is_never_called_has_no_weight():
    terms = {name: asr.Term(domain=[(0, 1)]) for name in ("used", "idle")}
    program = asr.Program(lambda g: 3 * g["used"]([0.5])[0], terms=terms)
    analysis = asr.analyze(program, {"used": LINE, "idle": LINE})
    assert analysis.qoi_bound == pytest.approx(3 * EPSILON)
    assert not analysis.weights["idle"].any()
    assert analysis.qoi_derivative({"used": ones}) == pytest.approx(3)


def test_regions_find_a_lone_call_among_thousands():
    crowd = np.linspace(0, 0.5, 5000)[:, None]
    analysis = asr.analyze(on_unit_interval(lambda g: 1e-3 * g(crowd).mean() + g([0.9])[0]), LINE)
    regions = analysis.regions()
    assert list(regions[0].inputs.values()) == [(0.9, 0.9)]
    assert regions[0].share == pytest.approx(1, abs=0.01)
    assert sum(region.share for region in regions) == pytest.approx(1)


def test_jitter_is_measured_and_warned_of():
    random = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="jitter"):
        analysis = asr.analyze(on_unit_interval(lambda g: g([0.5])[0] + 0.01 * random.normal()), LINE)
    assert 0.02 < analysis.integration_error < 0.2


@pytest.mark.parametrize("n_z", [1, 3])
def test_cells_are_a_partition_of_unity(n_z):
    random = np.random.default_rng(0)
    path = TermPath(fast(constant(1.0), [(0, 1)] * n_z), random.random((200, n_z)))
    cells = cover(0, path, 12)
    phi = Blend(cells, np.eye(12), path)
    assert sorted(np.concatenate([cell.members for cell in cells])) == list(range(200))
    assert phi(random.normal(0, 3, (500, n_z))).sum(1) == pytest.approx(1)
    assert all(phi(path.z[cell.members]).mean(0).argmax() == m for m, cell in enumerate(cells))


def test_beyond_the_domain_the_surrogate_goes_on_straight_and_is_doubted():
    surrogate = fast(asr.Approximation(torch.exp, lambda z: EPSILON + 0 * z), [(0, 1)])
    z = np.array([[-2.0], [0.5], [2.0], [5.0]])
    g, epsilon = surrogate.with_epsilon(z)
    assert surrogate(z)[:, 0] == pytest.approx([-1, np.exp(0.5), 2 * np.e, 5 * np.e], rel=2e-3)
    assert g == pytest.approx(surrogate(z))
    assert epsilon[1] == EPSILON
    assert epsilon[2] > np.exp(2) - g[2]
