import dataclasses

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.refinement.acquisition import ACQUISITIONS
from testbed.reference import TRUE_QOI, bundled, true_path
from tests.helpers import WAVE_INTEGRAL, Counted, holds, integral, scalar, tensor, wave


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("zermelo", 14),
        ("hypersonic", 9),
        ("reentry", 20),
        ("blowdown", 14),
        pytest.param("hodgkin_huxley", 28, marks=pytest.mark.slow),
        pytest.param("glide", 40, marks=pytest.mark.slow),
    ],
)
def test_a_bundled_problem_converges_and_holds_in_few_queries(name, most):
    truth = Counted(bundled(name).truth)
    result = asr.refine(bundled(name).problem(), truth)
    assert holds(result, TRUE_QOI[name])
    assert len(set(truth.calls)) == len(truth.calls) == result.n_queries == len(result.samples) <= most


def test_the_trajectory_stays_within_its_bound():
    module = bundled("zermelo")
    Q = [[1, 0], [0, 0]]
    result = asr.refine(module.problem(), module.truth, goal="trajectory", Q=Q, rtol=1e-2)
    analysis = result.analysis
    assert result.status == "converged"
    assert analysis.norm(analysis.x - true_path("zermelo")(analysis.t), Q) <= result.bound
    assert result.trajectory_bound.upper <= result.bound <= 1e-2 * analysis.norm(analysis.x, Q)


@pytest.mark.parametrize("acquisition", ACQUISITIONS)
@pytest.mark.parametrize("batch", [1, 3])
def test_each_acquisition_converges_and_holds(acquisition, batch):
    assert holds(asr.refine(integral(), wave, acquisition=acquisition, batch=batch), WAVE_INTEGRAL)


def test_queries_go_where_the_qoi_is_sensitive():
    problem = scalar(lambda t, x, g: g * torch.exp(-(((t - 0.8) / 0.05) ** 2)))
    result = asr.refine(problem, lambda z: 2 + np.sin(40 * z[0]))
    assert result.status == "converged"
    assert ((result.samples.z - 0.8).abs() < 0.15).double().mean() > 0.6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("g", "low", "exact"), [(lambda z: abs(z[0] - 0.3), 0, 0.29), (lambda z: np.tanh(50 * z[0]), -0.3, 0.7 - 0.3)]
)
def test_rough_g_never_converges_wrongly(g, low, exact, seed):
    span = (low, low + 1)
    result = asr.refine(integral(t_span=span, domain=[span]), g, rtol=1e-2, seed=seed, budget=40)
    assert result.status != "converged" or holds(result, exact)


def test_an_overconfident_surrogate_is_calibrated():
    class Boastful:
        def fit(self, z, y, domain):
            model = asr.GaussianProcess().fit(z, y, domain)
            return asr.Approximation(model.predict, lambda z: 1e-4 * model.error_bound(z))

    result = asr.refine(integral(), wave, Boastful())
    assert holds(result, WAVE_INTEGRAL)
    assert result.model.factor > 10


def test_convergence_needs_confirming_and_reports_the_largest_bound():
    result = asr.refine(integral(), wave)
    last = [round_.bound for round_ in result.rounds[-3:]]
    assert result.bound == max(last) <= result.tolerance
    short = asr.refine(integral(), wave, budget=result.n_queries - 1)
    assert short.status == "budget"
    assert short.bound <= short.tolerance


def test_zero_derivative_at_the_surrogate_is_caught_by_replay():
    """q = ∫ g² has w = 0 where ĝ = 0, so the first-order bound is zero there."""

    class Zero:
        def fit(self, z, y, domain):
            return asr.Approximation(lambda z: 0 * z, lambda z: 1.0)

    result = asr.refine(scalar(lambda t, x, g: g**2, 1.0), lambda z: 0.5, Zero(), budget=12)
    assert result.status == "budget"


def test_declared_noise_is_part_of_the_bound():
    result = asr.refine(integral(), lambda z: wave(z) * (1 + 0.002 * np.sin(1e5 * z[0]) ** 2), noise=0.002, rtol=2e-2)
    assert holds(result, WAVE_INTEGRAL)
    assert result.bound > 0.002 * WAVE_INTEGRAL


def test_an_early_surrogate_that_blows_up_is_a_normal_round():
    problem = scalar(lambda t, x, g: g * x**2, 1.0, t_span=(0, 3), domain=[(0, 3)], output_scales=["linear"])
    truth = lambda z: 5 * np.exp(-10 * z[0])
    result = asr.refine(problem, truth, rtol=1e-2)
    assert any(round_.bound == np.inf for round_ in result.rounds)
    assert holds(result, 2.0)


def test_an_ode_that_really_blows_up_is_an_error_that_keeps_the_samples():
    with pytest.raises(asr.IntegrationError, match="blows up") as caught:
        asr.refine(scalar(lambda t, x, g: g * x**2, 1.0), lambda z: 2 + z[0])
    assert 3 < len(caught.value.samples) < 15


def test_units_do_not_change_the_answer():
    module = bundled("zermelo")
    scale = 8e4
    problem = module.problem()
    rescaled = dataclasses.replace(
        problem,
        dynamics=lambda t, x, g: problem.dynamics(t, x, 1e4 * g),
        inputs=lambda t, x: scale * x[:1] + 7,
        domain=scale * problem.domain + 7,
        qoi=asr.QoI(running=lambda t, x, g: problem.qoi.running(t, x, 1e4 * g)),
    )
    plain = asr.refine(problem, module.truth)
    other = asr.refine(rescaled, lambda z: 1e-4 * module.truth((z - 7) / scale))
    difference = ((other.samples.z - 7) / scale - plain.samples.z).abs()
    assert difference[:-2].max() < 1e-12
    # By the confirming queries the fit is down to roundoff, which may move a tie.
    assert other.qoi == pytest.approx(plain.qoi, rel=1e-6)


def test_qoi_that_ignores_g_is_believed_after_eight_samples_on_the_trajectory():
    problem = asr.Problem(
        lambda t, x, g: torch.stack([-x[0], g[0]]),
        [1, 0],
        (0, 1),
        lambda t, x: x[:1],
        [(0, 1)],
        asr.QoI(lambda x: x[0]),
    )
    result = asr.refine(problem, wave)
    assert holds(result, np.exp(-1))
    assert (result.samples.z >= np.exp(-1) - 0.04).sum() == 8


@pytest.mark.parametrize("acquisition", ["lookahead", "density"])
@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (scalar(lambda t, x, g: g * torch.exp(-(((t - 0.5) / 0.005) ** 2))), 0.005 * np.pi**0.5 * 2.5983786),
        (integral(inputs=lambda t, x: tensor([0.3])), wave([0.3])),
    ],
    ids=["peaked", "at rest"],
)
def test_a_batch_has_distinct_points(problem, exact, acquisition):
    result = asr.refine(problem, wave, batch=4, acquisition=acquisition)
    assert holds(result, exact)
    assert torch.pdist(result.samples.z).min() > 1e-4
