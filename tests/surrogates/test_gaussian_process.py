"""The default surrogate, against GPyTorch's posterior and SciPy's densities."""

import gpytorch
import pytest
import torch
from linear_operator import to_linear_operator
from scipy.stats import multivariate_t

import adaptsurr as asr
from adaptsurr.surrogates.gp_model import SIGMAS
from adaptsurr.surrogates.hyperparameters.evidence import evidence
from tests.helpers import tensor

SQUARE = tensor([[0, 1], [0, 1]])


def points(n, seed=0):
    return torch.rand(n, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def outputs(z):
    """Return a smooth, a kinked and a noisy output."""
    noise = 0.05 * torch.sin(1e6 * z[:, 0])
    return torch.stack([torch.sin(4 * z.sum(1)), (z[:, 0] - 0.5).abs() + z[:, 1], z[:, 1] + noise], 1)


class Reference(gpytorch.models.ExactGP):
    def __init__(self, u, v, kernel, noise):
        super().__init__(u, v, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise.expand(len(u))))
        self.kernel = kernel

    def forward(self, u):
        # A constant of very large variance stands for the flat prior on the mean.
        covariance = to_linear_operator(self.kernel(u).to_dense() + 1e3)
        return gpytorch.distributions.MultivariateNormal(0 * u[:, 0], covariance)


def gpytorch_kernel(smoothness):
    if smoothness == torch.inf:
        return gpytorch.kernels.RQKernel(ard_num_dims=2).initialize(alpha=2.0)
    return gpytorch.kernels.MaternKernel(smoothness, ard_num_dims=2)


@pytest.mark.filterwarnings("ignore")
def test_predictions_agree_with_gpytorch():
    z = points(25)
    test = points(9, seed=1)
    model = asr.GaussianProcess().fit(z, outputs(z), SQUARE)
    v = (outputs(z) - model.scaling.mean) / model.scaling.spread
    for i, smoothness in enumerate(model.correlation.smoothness.tolist()):
        kernel = gpytorch_kernel(smoothness)
        kernel.double().lengthscale = model.correlation.length_scales[i]
        with torch.no_grad(), gpytorch.settings.min_fixed_noise(double_value=0.0):
            posterior = Reference(z - 0.5, v[:, i], kernel, model.nugget[i]).double().eval()(test - 0.5)
            sigma = ((posterior.variance + model.nugget[i]) * model.variance[i]).sqrt()
            mean = model.scaling.mean[i] + model.scaling.spread[i] * posterior.mean
        torch.testing.assert_close(model.predict(test)[:, i], mean, atol=1e-3, rtol=0)
        torch.testing.assert_close(
            model.error_bound(test)[:, i], SIGMAS * model.scaling.spread[i] * sigma, atol=1e-4, rtol=2e-2
        )


def test_evidence_is_that_of_a_student_t():
    z = points(8)
    v = outputs(z)[:, :1]
    grams = torch.stack([torch.exp(-torch.cdist(z, z) / length) for length in (0.3, 2.0)])
    ours = evidence(*torch.linalg.eigh(grams), v, tensor([1e-3])).log_evidence[:, 0]
    contrasts = torch.eye(8, dtype=torch.float64).diff(dim=0)  # differences, in which the constant cancels
    shapes = contrasts @ (grams + 1e-3 * torch.eye(8)) @ contrasts.T
    first, second = (multivariate_t(shape=shape, df=1).logpdf((contrasts @ v)[:, 0]) for shape in shapes)
    assert ours[0] - ours[1] == pytest.approx(first - second, rel=1e-6)


def test_each_output_gets_its_own_kernel_and_nugget():
    z = points(60)
    model = asr.GaussianProcess().fit(z, outputs(z), SQUARE)
    assert model.correlation.smoothness[0] == torch.inf
    assert model.correlation.smoothness[1] < 3
    assert model.nugget[0] < 1e-9
    assert model.error_bound(z)[:, 2].median() == pytest.approx(SIGMAS * 0.05 / 2**0.5, rel=0.4)


def test_a_users_kernel_is_fitted_and_left_as_it_was():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.PeriodicKernel())
    kernel.base_kernel.period_length = 0.25
    kernel.base_kernel.raw_period_length.requires_grad_(False)
    before = kernel.base_kernel.lengthscale.item()
    z = torch.linspace(0, 0.24, 12, dtype=torch.float64)[:, None]
    far = tensor([[0.83]])
    g = lambda z: torch.exp(torch.sin(8 * torch.pi * z))
    model = asr.GaussianProcess(kernel=kernel).fit(z, g(z), SQUARE[:1])
    assert (model.predict(far) - g(far)).abs() < model.error_bound(far) + 1e-5 < 1e-2
    assert kernel.base_kernel.lengthscale.item() == before


def test_a_kernel_for_other_inputs_is_refused():
    with pytest.raises(asr.InputError, match="RBFKernel does not work on 2 inputs"):
        asr.GaussianProcess(gpytorch.kernels.RBFKernel(ard_num_dims=5)).fit(points(4), points(4), SQUARE)
