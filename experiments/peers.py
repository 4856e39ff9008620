"""What a user would pick instead. Each peer is told the true answer, and stops as soon as it is close enough.

Each returns a curve: rows of (true evaluations, relative error, seconds that a user would have spent computing).
"""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.stats import qmc

from experiments.cases import Case
from testbed.reference import direct_solve

Point = tuple[int, float, float]


def direct(case: Case, target: float) -> list[Point]:
    """SciPy with the true g: each method, from a loose tolerance down to the first that meets the target."""
    curve = []
    for method in ("RK23", "RK45", "DOP853", "LSODA"):
        for rtol in np.logspace(-1, -8, 15):
            calls: list[float] = []

            def counted(z: np.ndarray, calls: list[float] = calls) -> object:
                start = time.perf_counter()
                if len(calls) > min((n for n, error, _ in curve if error < target), default=np.inf):
                    raise _Beaten
                value = case.truth(z)
                calls.append(time.perf_counter() - start)
                return value

            try:
                error, seconds = _solve(case, counted, method, rtol, dense=False)
            except _Beaten:
                break
            curve.append((len(calls) - 1, error, seconds - sum(calls)))  # less the call that only counts the QoIs
            if error < target:
                break
    return sorted(curve)


def table(case: Case, seed: int, target: float, limit: int) -> Iterator[Point]:
    """A regular grid over the domain, with splines of the highest degree up to three that it allows."""
    domain = case.problem.domain.numpy()
    for side in range(2, int(limit ** (1 / len(domain))) + 1):
        axes = [np.linspace(low, high, side) for low, high in domain]
        z = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        coefficients, knots, degree = _evaluate(case, z.reshape(-1, len(domain))), [], min(side - 1, 3)
        coefficients = coefficients.reshape(*z.shape[:-1], -1)
        for i, axis in enumerate(axes):
            spline = make_interp_spline(axis, coefficients, degree, axis=i)
            coefficients, knots = np.moveaxis(spline.c, 0, i), [*knots, spline.t]
        error, seconds = _solve(case, NdBSpline(tuple(knots), coefficients, degree))
        yield side ** len(domain), error, seconds
        if error < target:
            return


def smt(case: Case, seed: int, target: float, limit: int) -> Iterator[Point]:
    """SMT's kriging on a new optimised Latin hypercube of each size. A user would fit only the last."""
    from smt.sampling_methods import LHS
    from smt.surrogate_models import KRG

    domain = case.problem.domain.numpy()
    for n in _sizes(len(domain) + 2, limit):
        start = time.perf_counter()
        z = LHS(xlimits=domain, criterion="maximin", seed=seed)(n)
        designed = time.perf_counter() - start
        y = _evaluate(case, z)
        start, models = time.perf_counter(), []
        for column in y.T:
            models.append(KRG(theta0=[1e-2], print_global=False, seed=seed))
            models[-1].set_training_values(z, column)
            models[-1].train()
        fitted = time.perf_counter() - start
        error, solved = _solve(case, lambda p, models=models: [m.predict_values(p[None]).item() for m in models])
        yield n, error, designed + fitted + solved
        if error < target:
            return


def botorch(case: Case, seed: int, target: float, limit: int) -> Iterator[Point]:
    """BoTorch's active learning: each query lowers the posterior variance, integrated over the domain, the most."""
    from botorch.acquisition import qNegIntegratedPosteriorVariance
    from botorch.acquisition.objective import ScalarizedPosteriorTransform
    from botorch.optim import optimize_acqf_discrete

    torch.manual_seed(seed)
    low, high = case.problem.domain.T
    n_z, spent = len(low), 0.0
    u = torch.tensor(qmc.LatinHypercube(n_z, rng=seed).random(2 * n_z + 1))
    y = torch.tensor(_evaluate(case, (low + u * (high - low)).numpy()))
    sobol = qmc.Sobol(n_z, rng=seed)
    grid = torch.tensor(sobol.random(128))
    for n in _sizes(len(u), limit):
        start = time.perf_counter()
        model = _fit_botorch(u, y)
        while len(u) < n:  # hyperparameters are fitted at each size, and kept between
            transform = ScalarizedPosteriorTransform(1 / y.std(0)) if y.shape[1] > 1 else None
            rule = qNegIntegratedPosteriorVariance(model, grid, posterior_transform=transform)
            # Gradient ascent on this rule takes seconds a query, which would count against BoTorch's time.
            new, _ = optimize_acqf_discrete(rule, q=1, choices=torch.tensor(sobol.random(32)))
            paused = time.perf_counter()
            u, y = (
                torch.cat([u, new]),
                torch.cat([y, torch.tensor(_evaluate(case, (low + new * (high - low)).numpy()))]),
            )
            start += time.perf_counter() - paused
            model = _fit_botorch(u, y, None if len(u) == n else model)
        spent += time.perf_counter() - start
        mean = _posterior_mean(model, u, y)
        error, solved = _solve(case, lambda p, mean=mean: mean((torch.tensor(p) - low) / (high - low)))
        yield n, error, spent + solved
        if error < target:
            return


def _fit_botorch(u: torch.Tensor, y: torch.Tensor, like: object = None) -> object:
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.kernels import ScaleKernel
    from gpytorch.mlls import ExactMarginalLogLikelihood
    from gpytorch.settings import min_fixed_noise

    # The default noise floor, 1e-4 of the variance, would stop it far short of the target.
    with min_fixed_noise(double_value=1e-12):
        model = SingleTaskGP(u, y, train_Yvar=(1e-8 * y.var(0)).expand_as(y))
    model.covar_module = ScaleKernel(model.covar_module, batch_shape=model._aug_batch_shape).double()
    if like is not None:
        for name in ("covar_module", "mean_module"):
            getattr(model, name).load_state_dict(getattr(like, name).state_dict())
    else:
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), max_attempts=2)
        except ModelFittingError:
            warnings.warn("BoTorch could not fit its hyperparameters", stacklevel=1)
    return model.eval()


def _posterior_mean(model: object, u: torch.Tensor, y: torch.Tensor) -> Callable:
    """The same as model.posterior(...).mean, fast enough for a right-hand side."""
    model.posterior(u[:1])
    weights = model.prediction_strategy.mean_cache.detach().reshape(y.shape[1], -1)
    kernel, constant = model.covar_module.base_kernel, model.mean_module.constant.detach()
    lengths = kernel.lengthscale.detach().reshape(y.shape[1], 1, -1)
    weights = weights * model.covar_module.outputscale.detach().reshape(-1, 1)

    def mean(point: torch.Tensor) -> torch.Tensor:
        k = torch.exp(-0.5 * ((point - u) / lengths).square().sum(-1))
        return y.mean(0) + y.std(0) * (constant + (k * weights).sum(-1))

    torch.testing.assert_close(mean(u[0]), model.posterior(u[:1]).mean[0].detach(), rtol=1e-5, atol=1e-7)
    return mean


class _Beaten(Exception):
    """This solve has already cost more than one that met the target."""


def _sizes(first: int, limit: int) -> Iterator[int]:
    n = first
    while n < limit:
        yield n
        n = max(n + 1, round(1.4 * n))
    yield limit


def _evaluate(case: Case, z: np.ndarray) -> np.ndarray:
    return np.array([np.reshape(case.truth(point), -1) for point in z], dtype=float)


def _solve(case: Case, g: Callable, method: str = "DOP853", rtol: float = 1e-7, dense: bool = False) -> tuple:
    """The relative error of the QoI with this g, and the seconds that the solve took."""
    start = time.perf_counter()
    try:
        qoi, solution = direct_solve(case.problem, g, method=method, rtol=rtol, dense=dense, most_calls=20_000)
    except (
        ValueError,
        RuntimeError,
    ):  # a poor g or a loose tolerance leads where the ODE or the simulator is undefined
        return np.inf, time.perf_counter() - start
    seconds = time.perf_counter() - start
    return abs(qoi / case.exact - 1) if solution.success and np.isfinite(qoi) else np.inf, seconds
