"""The short cuts in thinning a trajectory and choosing from it, against the plain formulas."""

from dataclasses import replace

import pytest
import torch

import adaptsurr as asr
from adaptsurr.basics.tensors import F64
from adaptsurr.fitting.calibration import with_factor
from adaptsurr.fitting.fit import Fit
from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.observations.samples import Samples
from adaptsurr.refinement.acquisition import _apart_from, lookahead
from adaptsurr.refinement.error_bounds.candidates import _distinct, candidates_along
from adaptsurr.refinement.error_bounds.paths import Path, _importance_sample
from adaptsurr.refinement.error_bounds.worst_case import WorstCase
from adaptsurr.surrogates.scales import InputScales, OutputScales

DOMAIN = torch.tensor([[0.0, 1.0], [0.0, 2.0]], dtype=F64)


def random(*shape, seed=0):
    return torch.rand(*shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def plain_lookahead(choices, count):
    """Try each query in turn, with the whole bound that it leaves."""
    model = choices.model
    z = choices.z
    u = model.inputs.to_unit(z)
    covariance = model.uncalibrated_covariance(z)
    box, allowed, chosen = model.coverage.box_at(z), choices.allowed.clone(), []

    def after(i):
        left = covariance - covariance[:, i, :, None] * covariance[:, i, None] / covariance[:, i, i, None, None]
        same = model.inputs.same_setting(z, z[[i]])
        return left, (torch.where(same, u[i].minimum(box[0]), box[0]), torch.where(same, u[i].maximum(box[1]), box[1]))

    def bound(i):
        left, wider = after(i)
        step = model.factor * left.diagonal(dim1=1, dim2=2).clamp(
            min=0
        ).sqrt().T + model.coverage.extrapolation_allowance(u, *wider)
        return (choices.weights * model.outputs.width(choices.g, step)).sum()

    for _ in range(count):
        chosen.append(min(allowed.nonzero()[:, 0].tolist(), key=bound))
        covariance, box = after(chosen[-1])
        allowed &= _apart_from(choices, chosen[-1])
    return z[chosen]


@pytest.mark.parametrize("settings", [False, True])
def test_lookahead_leaves_the_smallest_bound(settings):
    sampled = 0.2 + 0.5 * random(7, 2)
    path = random(60, 2, seed=1) * DOMAIN[:, 1]
    inputs = replace(InputScales.linear(DOMAIN), whole=torch.tensor([False, settings]))
    sampled, path = (torch.where(inputs.whole, z.round(), z) for z in (sampled, path))
    y = torch.stack([(9 * sampled).sin().sum(1), (5 * sampled).cos().prod(1).exp()], 1)
    outputs = OutputScales.of(y, torch.tensor([False, True]))
    fit = Fit(asr.GaussianProcess().fit(sampled, outputs.forward(y), DOMAIN), inputs, outputs, Samples(sampled, y))
    model = with_factor(fit, torch.tensor([1.0, 2.0]), torch.zeros(1, dtype=F64), DOMAIN)
    region = QueryRegion(DOMAIN, inputs, sampled, sampled[:0])
    weighted = Path(path, model.predict(path), model.error_bound(path), random(60, 2, seed=2), path.new_ones(60))
    choices = candidates_along(weighted, model, region, WorstCase())
    assert lookahead(choices, 4).equal(plain_lookahead(choices, 4))


def test_distinct_rows_are_those_of_torch():
    z = (3 * random(100, 3)).round()
    assert _distinct(z).equal(z.unique(dim=0))


def test_points_drawn_from_many_sites_keep_the_sums_and_the_range():
    shape = 2, 5000, 3  # members, points, sites
    z = random(*shape, 2)
    epsilon = random(*shape, 2, seed=1) ** 4
    weights = random(*shape, 2, seed=2) ** 4
    dt = random(*shape, seed=3)
    drawn = _importance_sample(Path(*(part.movedim(2, 1) for part in (z, 2 * z, epsilon, weights, dt))))
    assert len(drawn.z) < dt.numel() / 4
    assert drawn.g.equal(2 * drawn.z)
    torch.testing.assert_close(drawn.z.aminmax(dim=0), z.flatten(0, 2).aminmax(dim=0), rtol=0, atol=0)
    torch.testing.assert_close(drawn.measure.sum(), dt.sum(), rtol=0.1, atol=0)
    torch.testing.assert_close(drawn.weights.sum(0), weights.flatten(0, 2).sum(0), rtol=0.1, atol=0)
