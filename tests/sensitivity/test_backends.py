"""Sites and terms on the dense and the sparse backend, and sparse Jacobians."""

import dataclasses

import numpy as np
import pytest
import torch

import adaptsurr as asr
from adaptsurr.bounds import replay_errors, steady_signs
from adaptsurr.derivatives.colouring import sparse_jacobian
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.sparse_batch import Packed, SparseBatch
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.solution import integrate
from adaptsurr.sensitivity.sparse import linearisation, steps
from adaptsurr.statement import form
from adaptsurr.statement.problem import standard_form
from testbed import many_cells
from testbed.reference import direct_solve
from tests.helpers import constant, ones, scalar, tensor

CELLS = 5
TRUE = {"rate": lambda z: torch.stack([z[0] ** 2 + z[1], z[0].sin()]), "feed": lambda z: 1 + 0.3 * z.cos()}
DELTA = {"rate": lambda z: torch.stack([1 + z[0], -z[1]]), "feed": lambda z: z}
MODELS = {name: asr.Approximation(g, lambda z: 0.01) for name, g in TRUE.items()}


@pytest.fixture(params=["dense", "sparse"])
def backend(request, monkeypatch):
    monkeypatch.setattr(form, "MOST_DENSE", 0 if request.param == "sparse" else 1000)


def chain(**changes):
    return asr.Problem(
        lambda t, x, g: -CELLS * x.diff(prepend=g["feed"]) - g["rate"][:, 0] * x + 0.3 * g["rate"][:, 1],
        **{"x0": np.zeros(CELLS), "t_span": (0, 2)} | changes,
        qoi=asr.QoI(lambda x: [x[-1], x[0]], lambda t, x, g: [(g["rate"][:, 1] * x).sum(), 1]),
        terms={
            "rate": asr.Term(lambda t, x: torch.stack([x, t.expand(CELLS) / 4], 1), [(0, 1.5), (0, 0.5)]),
            "feed": asr.Term(lambda t, x: x[-1:], [(0, 1.5)]),
        },
    )


@pytest.mark.parametrize(
    "changes",
    [{}, {"stiff": True}, {"event": lambda t, x: x[-1] - 0.4, "x0": [[0.0] * CELLS, [0.1] * CELLS]}],
    ids=["explicit", "stiff", "an ensemble with an event"],
)
def test_derivatives_match_differences(backend, changes):
    problem = chain(**changes)

    def moved(size):
        truth = {name: lambda z, n=name: TRUE[n](tensor(z)) + size * DELTA[n](tensor(z)) for name in TRUE}
        return direct_solve(problem, truth, torch.atleast_2d(problem.x0)[-1], rtol=1e-9)[0]

    analysis = asr.analyze(problem, MODELS)
    up = moved(1e-3)
    down = moved(-1e-3)
    assert analysis.qoi.reshape(-1, 2)[-1].tolist() == pytest.approx((up + down) / 2, rel=1e-5)
    assert analysis.qoi_derivative(DELTA).reshape(-1, 2)[-1].tolist() == pytest.approx((up - down) / 2e-3, rel=1e-4)
    assert analysis.weights["rate"].shape[-4:] == (len(analysis.t), 2, CELLS, 2)
    assert analysis.z["feed"].shape[-2:] == (len(analysis.t), 1)


@pytest.mark.parametrize(("stiff", "band"), [(False, 60), (True, 60), (True, 0)])
def test_the_sparse_backend_gives_the_bounds_of_the_dense_one(monkeypatch, stiff, band):
    def bounds():
        analysis = asr.analyze(chain(stiff=stiff), MODELS, panels=32)
        ends = analysis.envelope([-1])[-1], analysis.tangent(DELTA)[-1], analysis.weights["feed"][0, 0]
        return torch.cat([analysis.qoi_bound, *ends]).tolist()

    dense = bounds()
    monkeypatch.setattr(form, "MOST_DENSE", 0)
    monkeypatch.setattr(steps, "_WIDEST_BAND", band)
    monkeypatch.setattr(linearisation, "_KEPT_ENTRIES", 0 if stiff else 10**9)
    assert bounds() == pytest.approx(dense, rel=1e-3)


def test_the_derivative_has_a_moving_switch(backend):
    problem = scalar(lambda t, x, g: torch.where(x < 1, g, 10), t_span=(0, 2))
    assert asr.analyze(problem, constant(1.0)).qoi_derivative(ones) == pytest.approx(10, rel=1e-4)


def test_a_wave_at_rest_is_still_resolved(backend):
    """x'' = g − 400 x, and the solver sees nothing move."""
    problem = asr.Problem(lambda t, x, g: [x[1], g[0] - 400 * x[0]], [0, 0], (0, 10), qoi=asr.QoI(lambda x: x[0]))
    slope = asr.analyze(problem, constant(0.0), panels=4).qoi_derivative(ones)
    assert slope == pytest.approx((1 - np.cos(200)) / 400, rel=2e-3)


def test_a_slab_of_many_cells_matches_scipy():
    analysis = asr.analyze(many_cells.slab(50), many_cells.slab_model())
    assert (analysis.qoi, analysis.qoi_bound) == pytest.approx(many_cells.slab_by_hand(50), rel=1e-4)


@pytest.mark.filterwarnings("ignore:f cuts its derivative")
@pytest.mark.parametrize(
    "f",
    [
        lambda t, x: x.roll(1) * x.sin(),
        lambda t, x: torch.cat([x.square().sum()[None], x[0] * x[1:]]),
        lambda t, x: torch.where(x > 0.97, x.flip(0), x.square()),
        lambda t, x: x.roll(3).detach().exp() * x,
    ],
    ids=["ring", "arrow", "rare branches", "cut"],
)
def test_sparse_jacobians_match_dense_differences(f):
    x = torch.rand(20, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    step = 1e-7 * torch.eye(60)
    _, entries = sparse_jacobian(Function("f", f), x[:, 0], x, verify=True)
    assert len(entries.rows) < 4 * 60
    for i, point in enumerate(x):
        expected = torch.stack([f(0, point + h) - f(0, point - h) for h in step], 1) / 2e-7
        np.testing.assert_allclose(entries.matrix(i).toarray(), expected, atol=1e-6)


def test_packed_entries_are_the_plain_ones():
    values = tensor([[1, 2, 3], [1, 5, 3], [1, torch.nan, 3]])
    packed = Packed.of(SparseBatch(torch.tensor([0, 0, 1]), torch.tensor([0, 1, 1]), values, (2, 2)))
    assert packed.varying.tolist() == [1]
    assert packed.scaled(tensor([[2], [3], [0]])).values.tolist() == [[2, 4, 6], [3, 15, 9], [0, 0, 0]]


def test_a_shape_that_does_not_fit_costs_no_query():
    problem = asr.Problem(lambda t, x, g: g * x, np.ones(3), (0, 1), lambda t, x: x[:, None], [(0, 9)], asr.QoI(sum))
    with pytest.raises(asr.InputError, match=r"expected shape \(3,\), got \(3, 3\). With sites"):
        asr.refine(problem, pytest.fail)
    with pytest.raises(asr.InputError, match=r"expected shape \(3, 2\), got \(1, 2\).*shape \(2, 3\)"):
        dataclasses.replace(problem, inputs=lambda t, x: torch.stack([x, x]))


def test_the_errors_to_replay_are_the_same_in_small_blocks(monkeypatch):
    solution = integrate(OdeSystem(standard_form(chain()), list(MODELS.values())), 1e-4, panels=16)
    whole = [s for s, _ in replay_errors.errors_to_replay(solution, np.inf)]
    monkeypatch.setattr(replay_errors, "_BLOCK", 100)
    monkeypatch.setattr(steady_signs, "_BLOCK", 100)
    torch.testing.assert_close([s for s, _ in replay_errors.errors_to_replay(solution, np.inf)], whole)
