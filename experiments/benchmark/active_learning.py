"""BoTorch's active learning: each query lowers the posterior variance, integrated over the domain, the most."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.settings import min_fixed_noise
from scipy.stats import qmc
from torch import Tensor

_INTEGRATION_POINTS = 128  # more would integrate the variance better, and count against BoTorch's time
_CANDIDATES = 32  # for each query. Gradient ascent on the rule takes seconds a query, which would count against it too
_NOISE = 1e-8  # of the variance. The default floor, 1e-4, would stop it far short of the target
_NOISE_FLOOR = 1e-12  # what GPyTorch is told to allow, so that it does not round the noise up
_FIT_ATTEMPTS = 2  # more would seldom fail, and take longer


class ActiveLearner:
    """A GP on the unit cube, with its samples u (n, n_z) and y (n, n_g). It starts from a Latin hypercube."""

    def __init__(self, evaluate: Callable[[np.ndarray], np.ndarray], domain: Tensor, seed: int) -> None:
        torch.manual_seed(seed)
        n_z = len(domain)
        self.evaluate = evaluate
        self.low, self.high = domain.T
        self.u = torch.tensor(qmc.LatinHypercube(n_z, rng=seed).random(2 * n_z + 1))
        self.y = self._values_at(self.u)
        self.sobol = qmc.Sobol(n_z, rng=seed)
        self.integration_points = torch.tensor(self.sobol.random(_INTEGRATION_POINTS))

    def grow_to(self, size: int) -> SingleTaskGP:
        """Query until there are `size` samples, and return their GP. Hyperparameters are fitted first and last."""
        model = self._fitted_model()
        while len(self.u) < size:
            query = self._next_query(model)
            self.u = torch.cat([self.u, query])
            self.y = torch.cat([self.y, self._values_at(query)])
            model = self._fitted_model() if len(self.u) == size else self._model_like(model)
        return model

    def posterior_mean(self, model: SingleTaskGP) -> Callable[[np.ndarray], Tensor]:
        """Return the same function of z as `model.posterior(...).mean`, but fast enough for a right-hand side."""
        u = self.u
        y = self.y
        n_g = y.shape[1]
        at_first_sample = model.posterior(u[:1]).mean[0].detach()  # which also fills the cache of weights
        weights = model.prediction_strategy.mean_cache.detach().reshape(n_g, -1)
        weights = weights * model.covar_module.outputscale.detach().reshape(-1, 1)
        lengths = model.covar_module.base_kernel.lengthscale.detach().reshape(n_g, 1, -1)
        constant = model.mean_module.constant.detach()

        def mean(point: Tensor) -> Tensor:
            correlations = torch.exp(-0.5 * ((point - u) / lengths).square().sum(-1))
            return y.mean(0) + y.std(0) * (constant + (correlations * weights).sum(-1))

        torch.testing.assert_close(mean(u[0]), at_first_sample, rtol=1e-5, atol=1e-7)
        return lambda z: mean((torch.tensor(z) - self.low) / (self.high - self.low))

    def _values_at(self, u: Tensor) -> Tensor:
        z = self.low + u * (self.high - self.low)
        return torch.tensor(self.evaluate(z.numpy()))

    def _next_query(self, model: SingleTaskGP) -> Tensor:
        has_several_outputs = self.y.shape[1] > 1
        transform = ScalarizedPosteriorTransform(1 / self.y.std(0)) if has_several_outputs else None
        rule = qNegIntegratedPosteriorVariance(model, self.integration_points, posterior_transform=transform)
        query, _ = optimize_acqf_discrete(rule, q=1, choices=torch.tensor(self.sobol.random(_CANDIDATES)))
        return query

    def _unfitted_model(self) -> SingleTaskGP:
        with min_fixed_noise(double_value=_NOISE_FLOOR):
            model = SingleTaskGP(self.u, self.y, train_Yvar=(_NOISE * self.y.var(0)).expand_as(self.y))
        model.covar_module = ScaleKernel(model.covar_module, batch_shape=model._aug_batch_shape).double()
        return model

    def _fitted_model(self) -> SingleTaskGP:
        model = self._unfitted_model()
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), max_attempts=_FIT_ATTEMPTS)
        except ModelFittingError:
            warnings.warn("BoTorch could not fit its hyperparameters", stacklevel=1)
        return model.eval()

    def _model_like(self, earlier: SingleTaskGP) -> SingleTaskGP:
        """Return the GP of the present samples, with the hyperparameters of an earlier one."""
        model = self._unfitted_model()
        model.covar_module.load_state_dict(earlier.covar_module.state_dict())
        model.mean_module.load_state_dict(earlier.mean_module.state_dict())
        return model.eval()
