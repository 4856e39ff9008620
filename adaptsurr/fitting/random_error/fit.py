"""Fits the mean of a random g and the law of its scatter, each in turn from the other."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from adaptsurr.basics.distances import distances
from adaptsurr.basics.tensors import F64, TINY
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.fitting.calibration import with_factor
from adaptsurr.fitting.choosing_scales import is_near_window
from adaptsurr.fitting.fitter import Fit
from adaptsurr.fitting.random_error.model import POINTWISE_CONFIDENCE, Scatter, ScatteredModel
from adaptsurr.fitting.random_error.pools import Pools
from adaptsurr.fitting.random_error.scatter_law import STATED_DEGREES, Squares, variance_shape
from adaptsurr.fitting.random_error.weighted_gp import Data, WeightedFit, best_kernel, gram_of, weighted_fit
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.gp_model import SIGMAS, GaussianProcessModel, StationaryCorrelation
from adaptsurr.surrogates.interface import Surrogate
from adaptsurr.surrogates.kernel_profiles import MATERN_3_2
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import Scaling, standardise

_PASSES = 3  # of the mean and then the scatter. The first assumes constant scatter, which may be far from right
_LEVEL_DEVIATIONS = 2.0  # of the posterior, by which the mean's size is overestimated for the law of the scatter
_CHANCE = 0.05  # a scatter that right errors would give less often than this shows them to be too small
# A variance is known less well if the tails are heavy, which a few samples seldom show. Unless stated errors vouch for
# it, the degrees of freedom are those for a kurtosis of 7, which is between the Laplace and exponential distributions'.
_HEAVY_TAILS = 3.0
_LEAST_DEGREES = 2.0  # with fewer, Student's quantiles are too large to guide the first queries


def check_can_average(term: TermSpec, surrogate: Surrogate) -> None:
    """Raise InputError unless the surrogate and the scales suit a random g."""
    name = term.name or "g"
    if type(surrogate) is not GaussianProcess or surrogate.kernel is not None:
        kind = "A GaussianProcess with its own kernel" if isinstance(surrogate, GaussianProcess) else None
        raise InputError(
            f"{kind or type(surrogate).__name__} cannot weigh samples by their errors, as the random {name} needs. "
            "Use GaussianProcess(), or treat the scatter as a floor with noise= and plain values."
        )
    if "log" in (term.asked_output_scales or ()):
        raise InputError(
            f'output_scales has "log" for the random {name}, but the mean of a logarithm is not the logarithm of the '
            "mean. Leave it out: scatter that is relative is found anyway."
        )


def fit_mean(
    term: TermSpec, samples: Samples, is_query: Tensor, inputs: InputScales, noise: Tensor
) -> tuple[Fit, ScatteredModel]:
    """Return the fit to the pooled samples, and the same as a calibrated model.

    Args:
        term: The term, with its domain.
        samples: All its samples.
        is_query: Which of them the loop chose (n,).
        inputs: The scales and the window.
        noise: The relative noise that the user declared, beside the scatter.
    """
    near = is_near_window(inputs, term.domain, samples.z)
    samples = samples.subset(near)
    scaled_z = inputs.forward(samples.z)
    pools = Pools.of(torch.where(inputs.whole, samples.z, inputs.scaled_to_unit(scaled_z)), is_query[near])
    pooled = Samples(inputs.inverse(pools.means(scaled_z)), pools.means(samples.y))
    scaling, u, _ = standardise(pools.means(scaled_z), pooled.y, inputs.box)

    n_g = samples.y.shape[1]
    outputs = [_fit_output(samples, j, pools, scaling, u) for j in range(n_g)]
    linear = OutputScales(reference=torch.zeros(n_g, dtype=F64))
    fit = Fit(_posterior(outputs, scaling, u), inputs, linear, samples, term.input_labels, term.output_labels(n_g))

    deviation = _stacked([np.sqrt(output.variances) for output in outputs]).T * scaling.spread
    residuals = (samples.y - fit.predict(samples.z)) / deviation[pools.of_sample].clamp(min=TINY)
    degrees = _stacked([output.degrees for output in outputs])
    scatter = Scatter(
        n_samples=len(samples),
        z=pooled.z,
        deviation=deviation,
        degrees=degrees,
        correlation=_upper_correlation(residuals),
        over_stated=_stacked([output.over_stated for output in outputs]),
        is_wider_than_stated=torch.tensor([output.is_wider_than_stated for output in outputs]),
    )
    calibrated = with_factor(fit, scatter.quantile(POINTWISE_CONFIDENCE) / SIGMAS, noise, term.domain)
    as_calibrated = {field.name: getattr(calibrated, field.name) for field in fields(calibrated)}
    return Fit(fit.model, inputs, linear, pooled), ScatteredModel(**as_calibrated, scatter=scatter)


@dataclass(frozen=True)
class _Output:
    """One standardised output's fit. `variances` (m,) are those of one call, and `widening` multiplies the GP's."""

    theta: Tensor
    posterior: WeightedFit
    variances: np.ndarray
    widening: float
    degrees: float
    over_stated: float
    is_wider_than_stated: bool


def _fit_output(samples: Samples, j: int, pools: Pools, scaling: Scaling, u: Tensor) -> _Output:
    """Fit output j. The kernel is Matérn's 3/2: scatter hides a kink, so the prior must allow for one."""
    from adaptsurr.surrogates.kernels import StationaryFamily  # GPyTorch is slow to import

    spread = scaling.spread[j].item()
    zero = -scaling.mean[j].item() / spread
    v = samples.y[:, j, None] / spread + zero
    means = pools.means(v)
    within = pools.sums((v - means[pools.of_sample]) ** 2)[:, 0].numpy()
    counts = pools.counts.numpy()
    data = Data(means[:, 0].numpy(), counts, within, shape=np.ones(len(counts)))
    stated = _stated_squares(samples, j, pools, spread)
    separations = distances(u, u).numpy()
    separations = separations / (separations.max() or 1.0)

    family = StationaryFamily(MATERN_3_2, degree=0, n_z=u.shape[1])
    theta = best_kernel(family, u, data)
    for _ in range(_PASSES - 1):
        posterior = weighted_fit(gram_of(family, theta, u), data)
        level = np.abs(posterior.mean - zero) + _LEVEL_DEVIATIONS * posterior.deviation
        data = data._replace(shape=variance_shape(level, separations, _residual_squares(data, posterior), stated))
    theta = best_kernel(family, u, data)
    posterior = weighted_fit(gram_of(family, theta, u), data)
    return _with_tested_errors(theta, posterior, data, stated)


def _with_tested_errors(theta: Tensor, posterior: WeightedFit, data: Data, stated: Squares) -> _Output:
    """Size the scatter by the residuals or by the stated errors, whichever is larger."""
    residuals = _residual_squares(data, posterior)
    degrees = max(residuals.degrees.sum(), _LEAST_DEGREES)
    seen = max(residuals.factor(data.shape), posterior.factor)
    claimed = stated.factor(data.shape)
    is_wider = bool(stated.degrees.any() and seen > claimed * chi2.isf(_CHANCE, degrees) / degrees)
    is_vouched_for = claimed > 0 and not is_wider
    factor = max(seen, claimed)
    return _Output(
        theta=theta,
        posterior=posterior,
        variances=factor * data.shape,
        widening=factor / posterior.factor,
        degrees=degrees if is_vouched_for else max(degrees / _HEAVY_TAILS, _LEAST_DEGREES),
        over_stated=np.sqrt(seen / claimed) if claimed else np.nan,
        is_wider_than_stated=is_wider and claimed > 0,
    )


def _residual_squares(data: Data, posterior: WeightedFit) -> Squares:
    sums = data.within + data.counts * (data.v - posterior.mean) ** 2
    return Squares(sums, degrees=data.counts - posterior.leverage)


def _stated_squares(samples: Samples, j: int, pools: Pools, spread: float) -> Squares:
    error = torch.full_like(samples.y, torch.nan) if samples.error is None else samples.error
    squares = (error[:, j] / spread) ** 2
    by_pool = pools.sums(torch.stack([squares.nan_to_num(0), squares.isfinite().to(F64)], 1))
    return Squares(*(STATED_DEGREES * by_pool.T.numpy()))


def _posterior(outputs: list[_Output], scaling: Scaling, u: Tensor) -> GaussianProcessModel:
    """Join the outputs. The nugget is zero, since the model is of the mean, and the scatter is in `root` already."""
    zeros = torch.zeros(len(outputs), dtype=F64)
    length_scales = torch.stack([output.theta.exp() for output in outputs])
    return GaussianProcessModel(
        scaling=scaling,
        correlation=StationaryCorrelation(zeros + MATERN_3_2, length_scales, degree=zeros),
        u=u,
        root=_stacked([output.posterior.root for output in outputs]),
        weights=_stacked([output.posterior.weights for output in outputs]).T.contiguous(),
        constant=_stacked([output.posterior.constant for output in outputs]),
        variance=_stacked([output.widening * output.posterior.variance for output in outputs]),
        nugget=zeros,
    )


def _upper_correlation(residuals: Tensor) -> Tensor:
    """Return the size of the correlations (n_g, n_g) of residuals (n, n_g), plus the standard error of one."""
    directions = residuals / residuals.norm(dim=0).clamp(min=TINY)
    return ((directions.T @ directions).abs() + len(residuals) ** -0.5).fill_diagonal_(1).clamp(max=1)


def _stacked(by_output: list) -> Tensor:
    return torch.tensor(np.array(by_output), dtype=F64)
