"""Each fast way to evaluate a model, against the plain formula or autograd."""

from dataclasses import replace

import gpytorch
import pytest
import torch
from torch.testing import assert_close

import adaptsurr as asr
from adaptsurr.basics.blocks import FEW_POINTS
from adaptsurr.basics.distances import distance_to_nearest, farthest_point_indices, index_of_nearest
from adaptsurr.basics.tensors import F64
from adaptsurr.fitting.calibration import with_factor
from adaptsurr.fitting.fitter import Fit
from adaptsurr.fitting.pieces import PiecewiseModel
from adaptsurr.fitting.screening import LOG_LENGTHS, screening_grams
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.gaussian_process import DEFAULT_KERNELS
from adaptsurr.surrogates.gp_model import StationaryCorrelation
from adaptsurr.surrogates.interface import value_and_slopes
from adaptsurr.surrogates.kernel_profiles import MATERN_3_2, RATIONAL_QUADRATIC
from adaptsurr.surrogates.kernels import StationaryFamily
from adaptsurr.surrogates.scales import InputScales, OutputScales

DOMAIN = torch.tensor([[0.0, 1.0], [0.0, 1.0]], dtype=F64)
KERNELS = list(DEFAULT_KERNELS)


def points(n, seed=0):
    return torch.rand(n, 2, dtype=F64, generator=torch.Generator().manual_seed(seed))


def correlation(kernels):
    smoothness, degree = torch.tensor(kernels, dtype=F64).T
    return StationaryCorrelation(smoothness, 0.1 + 0.2 * points(len(kernels), seed=2), degree)


def gaussian_process(kernels, seed=0):
    """Return a model with these kernels that is well conditioned, so that rounding hides no mistake."""
    z = points(12, seed)
    fitted = asr.GaussianProcess().fit(z, z[:, :1].exp() + torch.arange(len(kernels)), DOMAIN)
    kernel = correlation(kernels)
    inverse = torch.linalg.inv(kernel(fitted.u, fitted.u).permute(2, 0, 1))
    weights = (inverse @ z[:, 0].sin()).T
    return replace(fitted, correlation=kernel, root=torch.linalg.cholesky(inverse), weights=weights)


def calibrated(in_pieces):
    """Return a calibrated model with a logarithmic input and a logarithmic output."""
    z = points(12)
    inputs = replace(InputScales.linear(DOMAIN), small=torch.tensor([0.3, 0.0], dtype=F64))
    outputs = OutputScales(torch.tensor([0.0, -2.0, 0.0, 0.0], dtype=F64))
    model = gaussian_process(KERNELS)
    if in_pieces:
        sides = (model, gaussian_process(KERNELS[::-1], seed=3))
        labels = (z[:, 1] > 0.5).long()
        model = PiecewiseModel(sides, gains=1 + points(4).T, z=inputs.forward(z), labels=labels, width=DOMAIN[:, 1])
    fit = Fit(model, inputs, outputs, Samples(z, -torch.cat([z, z], 1).exp()))
    return with_factor(fit, factor=torch.ones(1), noise=torch.full((1,), 0.01, dtype=F64), domain=DOMAIN)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_search_sees_the_kernel_that_predicts(kernel):
    u = points(9) - 0.5
    fitted = correlation([kernel])
    gram = StationaryFamily(*kernel, n_z=2).gram(fitted.length_scales.log(), u)
    assert_close(gram, fitted(u, u).permute(2, 0, 1), rtol=1e-12, atol=0)


def test_the_screening_sees_the_kernels_that_predict():
    u = points(9)
    lengths = torch.from_numpy(LOG_LENGTHS).exp()[:, None].expand(-1, 2)
    no_trend = torch.zeros(len(lengths), dtype=F64)
    expected = []
    for smoothness in (RATIONAL_QUADRATIC, MATERN_3_2):
        at_every_length = StationaryCorrelation(torch.full_like(no_trend, smoothness), lengths, no_trend)
        expected.append(at_every_length(u, u).permute(2, 0, 1))
    assert_close(torch.from_numpy(screening_grams(u.numpy())), torch.cat(expected), rtol=1e-12, atol=0)


@pytest.mark.parametrize("kernels", [KERNELS, KERNELS[1:3], *([kernel] for kernel in KERNELS)], ids=str)
@pytest.mark.parametrize("count", [1, 7, 6 * FEW_POINTS])
def test_a_process_follows_the_kriging_formulas(kernels, count):
    model = gaussian_process(kernels)
    z = points(count, seed=1)
    u = model.scaling.inputs(z)
    k = model.correlation(u, model.u).permute(2, 0, 1)
    mean = model.scaling.outputs((k * model.weights.T[:, None]).sum(-1).T + model.constant)
    assert_close(model.predict(z), mean, rtol=1e-10, atol=0)

    inverse = model.root @ model.root.mT
    from_constant = (1 - (k @ inverse).sum(-1)).square() / inverse.sum((1, 2))[:, None]
    variance = model.correlation.diagonal(u) - ((k @ inverse * k).sum(-1) - from_constant).T + model.nugget
    assert_close((model.error_bound(z) / model.size).square(), variance, rtol=0, atol=1e-9)


def test_the_covariance_is_the_same_with_and_without_autograd():
    model = gaussian_process(KERNELS)
    z = points(200, seed=1)
    assert_close(model.error_covariance(z), model.error_covariance(z.clone().requires_grad_()), rtol=0, atol=1e-10)


@pytest.mark.parametrize("in_pieces", [False, True])
def test_many_points_get_what_a_few_get(in_pieces):
    model = calibrated(in_pieces)
    z = 1.2 * points(6 * FEW_POINTS, seed=1) - 0.1  # some are outside the domain
    methods = [model.predict, model.error_bound, model.jump_allowance]
    methods.append(lambda z: torch.cat(model.perturbation(z, z.new_full((len(z), 4), 0.5)), 1))
    for method in methods:
        few_at_a_time = torch.cat([method(few) for few in z.split(FEW_POINTS // 2)])
        assert_close(method(z), few_at_a_time, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("count", [3, 6 * FEW_POINTS])
def test_slopes_in_closed_form_are_those_of_autograd(in_pieces, count):
    model = calibrated(in_pieces)
    z = points(count).requires_grad_()  # the first are samples
    g = model.predict(z)
    slopes = torch.stack([torch.autograd.grad(output, z, retain_graph=True)[0] for output in g.sum(0)], 1)
    assert_close(value_and_slopes(model, z), (g, slopes), rtol=1e-8, atol=1e-10)


def test_a_users_kernel_is_left_to_autograd():
    z = points(6)
    model = asr.GaussianProcess(gpytorch.kernels.RBFKernel()).fit(z, z, DOMAIN)
    assert value_and_slopes(model, z) is None


@pytest.mark.parametrize("largest", [100, 300])
def test_the_logarithm_of_many_inputs_is_asinh(largest):
    sizes = torch.logspace(-300, largest, 2 * FEW_POINTS, dtype=F64)
    scales = replace(InputScales.linear(DOMAIN), small=torch.ones(2, dtype=F64))
    z = torch.stack([sizes, -sizes], 1)
    assert_close(scales.forward(z), z.asinh(), rtol=1e-15, atol=0)


@pytest.mark.parametrize("count", [20, 400])
def test_nearest_points_are_those_of_the_table_of_distances(count):
    a = points(5000)
    b = points(count, seed=1)
    table = (a[:, None] - b).norm(dim=-1)
    assert_close(distance_to_nearest(a, b), table.amin(1))
    assert index_of_nearest(a, b).equal(table.argmin(1))
    assert farthest_point_indices(b, 2) == [0, int((b - b[0]).norm(dim=1).argmax())]
