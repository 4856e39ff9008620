"""A Bayesian Chebyshev expansion.

It has far more terms than the samples resolve, under a prior that falls with degree. The prior keeps the fit well
posed when the samples lie on a curve, and the unresolved terms give ε.

There are M terms, each a product of one Chebyshev polynomial for each input. For how fast their coefficients fall,
see Trefethen, "Approximation Theory and Approximation Practice" (2013), chapters 7 and 8.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.surrogates.hyperparameters.model_selection import select_kernels
from adaptsurr.surrogates.linear_posterior import LinearPosterior
from adaptsurr.surrogates.scaling import Scaling, standardise

# The size of the expansion, which trades sharp features against the time of every prediction.
_MOST_TERMS = 600
_HIGHEST_DEGREE = 60

# Two places in the polynomials' interval [−1, 1].
CLAMPED_FROM = 0.999  # the model is constant from here on, where it would explode. The slope of acos is infinite at 1
DOMAIN_EDGE = 0.98  # the domain ends a little before, so that the model still has a slope at its edge

_EXACT_DEGREES = (1, 2, 3, 4)  # each gets a prior for a g that is a polynomial of that degree
_ABOVE_EXACT_DEGREE = 1e-10  # the factor on such a prior's higher terms. With zero, they would leave nothing for ε
_NEGLIGIBLE_DEVIATION = 1e-14  # a term with a smaller prior is lost in rounding, and would only cost time

# Two to a decade, from each method's rounding to noise that hides the signal.
_NUGGETS = torch.logspace(-22, 1, 47, dtype=F64)
_SEARCH_NUGGETS = torch.logspace(-12, 1, 27, dtype=F64)  # the search squares the features, so it resolves less


@dataclass(frozen=True)
class Polynomial:
    """A polynomial for each output. The evidence chooses how fast its coefficients fall along each input.

    It suits a very smooth g with few inputs. Before calibration, its ε is three posterior standard deviations.

    Example:
        >>> import torch
        >>> z = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = asr.Polynomial().fit(z, z**3, domain=[(0, 1)])
        >>> round(model.predict(torch.tensor([0.3], dtype=torch.float64)).item(), 6)
        0.027
    """

    unit_free = True  # so the loop may choose the scales

    @torch.no_grad()
    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> PolynomialModel:
        """Choose each output's prior by the evidence, and condition it on the samples.

        Args:
            z: The inputs (n, n_z).
            y: The outputs (n, n_g).
            domain: The lower and upper end of each input (n_z, 2).

        Returns:
            The fitted model.

        Raises:
            InputError: If the arguments are not finite, or not of these shapes.
        """
        scaling, u, v = standardise(z, y, domain)
        half_width = u.abs().amax(0).clamp(min=1 / 2)  # samples outside the domain must fit in too
        stretch = half_width / DOMAIN_EDGE
        scaling = replace(scaling, width=scaling.width * stretch)
        u = u / stretch

        degrees, deviations = _most_probable_priors(u, v)
        features = deviations[:, None] * _chebyshev_basis(u, degrees)
        posterior = LinearPosterior.fit(features, v, _NUGGETS)
        weights, constant = _ridge_regression(features, v, posterior.nugget)
        return PolynomialModel(
            scaling=scaling,
            degrees=degrees,
            scales=deviations,
            coefficients=(weights * deviations).T.contiguous(),
            constant=constant,
            posterior=posterior,
        )


@dataclass(frozen=True, repr=False)
class PolynomialModel:
    """A fitted expansion for each output. Just outside the domain it turns constant, where a polynomial would explode.

    Attributes:
        scaling: The map between z and y, and u and v. Here the domain lies within ±DOMAIN_EDGE in u.
        degrees: The degree of each term along each input (M, n_z).
        scales: The prior deviation of each coefficient, over the amplitude σ (n_g, M).
        coefficients: The posterior mean of the coefficients (M, n_g).
        constant: The constant term (n_g,).
        posterior: The coefficients' posterior, each in units of its prior deviation.
    """

    scaling: Scaling
    degrees: Tensor
    scales: Tensor
    coefficients: Tensor
    constant: Tensor
    posterior: LinearPosterior

    differentiable = True  # by autograd

    def __repr__(self) -> str:
        return f"PolynomialModel({len(self.degrees)} terms, {len(self.constant)} outputs)"

    def predict(self, z: Tensor) -> Tensor:
        basis = _chebyshev_basis(self.scaling.inputs(z), self.degrees)
        return self.scaling.outputs(basis @ self.coefficients + self.constant)

    def error_bound(self, z: Tensor) -> Tensor:
        """Return the posterior's ε. That is constant outside [−1, 1], so the distance from there is added."""
        u = self.scaling.inputs(z).reshape(-1, z.shape[-1])
        distance_outside = (u.abs() - 1).clamp(min=0).norm(dim=-1, keepdim=True)
        epsilon = self.posterior.epsilon(self._features(u)) + distance_outside
        return (self.scaling.spread * epsilon).reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        features = self._features(self.scaling.inputs(z))
        return self.scaling.spread[:, None, None] ** 2 * self.posterior.covariance(features)

    def _features(self, u: Tensor) -> Tensor:
        return self.scales[:, None] * _chebyshev_basis(u, self.degrees)


@dataclass(frozen=True)
class _Prior(ABC):
    """A `KernelFamily` of priors on the coefficients of the terms `degrees` (M, n_z), with one θ for each input."""

    degrees: Tensor

    @property
    def dimension(self) -> int:
        return self.degrees.shape[1]

    @abstractmethod
    def log_deviations(self, theta: Tensor) -> Tensor:
        """Return the logarithm of each coefficient's deviation, up to a constant: (..., n_z) -> (..., M)."""

    def deviations(self, theta: Tensor) -> Tensor:
        """Return the coefficients' deviations, with a norm of one: (..., n_z) -> (..., M)."""
        logarithms = self.log_deviations(theta)
        deviations = (logarithms - logarithms.amax(-1, keepdim=True)).exp()
        return deviations / deviations.norm(dim=-1, keepdim=True)

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        basis = _chebyshev_basis(u, self.degrees)
        return (basis * self.deviations(theta)[:, None] ** 2) @ basis.T


class _AnalyticPrior(_Prior):
    """The coefficients fall geometrically, as they do if g has a pole exp(θ) domain widths off the domain's centre."""

    def log_deviations(self, theta: Tensor) -> Tensor:
        log_ratios = torch.asinh(2 * theta.exp())  # log ρ, of the Bernstein ellipse through that pole
        return -log_ratios @ self.degrees.double().T


class _RoughPrior(_Prior):
    """The coefficients fall like a power of the degree, as they do if g has few derivatives. exp(θ) is a length."""

    def log_deviations(self, theta: Tensor) -> Tensor:
        frequencies = ((2 * theta).exp() @ self.degrees.double().T ** 2).sqrt()
        # The power ν + n_z/2 is that of the root of a Matérn kernel's spectrum, here with ν = 1.
        return -(1 + self.dimension / 2) * torch.log1p(frequencies)


@dataclass(frozen=True)
class _ExactDegreePrior(_AnalyticPrior):
    """The coefficients all but vanish above a total degree, as they do if g is a polynomial."""

    exact_degree: int

    def log_deviations(self, theta: Tensor) -> Tensor:
        is_above = self.degrees.sum(1) > self.exact_degree
        return super().log_deviations(theta) + torch.where(is_above, math.log(_ABOVE_EXACT_DEGREE), 0.0)


def _most_probable_priors(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Return the degrees (M, n_z) of the terms that any output needs, and each output's deviations (n_g, M)."""
    degrees = _term_degrees(n_z=u.shape[1])
    priors: list[_Prior] = [_AnalyticPrior(degrees), _RoughPrior(degrees)]
    priors += [_ExactDegreePrior(degrees, exact_degree) for exact_degree in _EXACT_DEGREES]
    selected = select_kernels(priors, u, v, _SEARCH_NUGGETS)
    by_output = zip(selected.family.tolist(), selected.theta, strict=True)
    deviations = torch.stack([priors[family].deviations(theta) for family, theta in by_output])
    needed = deviations.amax(0) > _NEGLIGIBLE_DEVIATION
    return degrees[needed], deviations[:, needed]


def _ridge_regression(features: Tensor, v: Tensor, nuggets: Tensor) -> tuple[Tensor, Tensor]:
    """Return each output's weights (n_g, M) and intercept (n_g,), for features (n_g, n, M) and v (n, n_g)."""
    from sklearn.linear_model import Ridge  # slow to import

    regressions = [
        Ridge(alpha=nugget.item(), solver="svd").fit(own_features.numpy(), output.numpy())
        for own_features, output, nugget in zip(features, v.T, nuggets, strict=True)
    ]
    weights = torch.stack([torch.tensor(regression.coef_) for regression in regressions])
    intercepts = torch.tensor([regression.intercept_ for regression in regressions], dtype=F64)
    return weights, intercepts


def _term_degrees(n_z: int) -> Tensor:
    """Return the degrees (M, n_z) of all terms but the constant, up to the highest total degree that is allowed."""
    allowed = [degree for degree in range(1, _HIGHEST_DEGREE + 1) if math.comb(n_z + degree, degree) <= _MOST_TERMS]
    total_degree = max(allowed, default=1)  # the linear terms are kept, however many inputs there are
    # A term is a product of that many factors, each of which is the number one (index 0) or an input.
    factors = torch.tensor(list(combinations_with_replacement(range(n_z + 1), total_degree)))
    counts = torch.nn.functional.one_hot(factors).sum(1)
    return counts[1:, 1:]  # without the constant term, and without the count of ones


def _chebyshev_basis(u: Tensor, degrees: Tensor) -> Tensor:
    """Return the terms (..., M) at u (..., n_z), from T_k(u) = cos(k acos u)."""
    angle = torch.acos(u.clamp(-CLAMPED_FROM, CLAMPED_FROM))
    polynomials = torch.cos(angle[..., None] * torch.arange(int(degrees.max()) + 1))  # (..., n_z, degree)
    by_input = zip(polynomials.unbind(-2), degrees.T, strict=True)
    return reduce(torch.mul, (of_input.index_select(-1, degree) for of_input, degree in by_input))
