"""A Bayesian Chebyshev expansion.

It has far more terms than the samples resolve, under a prior that falls with degree. The prior keeps the fit well
posed when the samples lie on a curve, and the unresolved terms give ε.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.surrogates.linear_posterior import LinearPosterior
from adaptsurr.surrogates.scaling import Scaling, standardise
from adaptsurr.surrogates.selection import select

_TERMS = 600
_DEGREE = 60
EDGE = 0.98  # where the domain ends in [−1, 1]
FLAT = 0.999  # and where the polynomial turns constant
_SEARCH_NUGGETS = torch.logspace(-12, 1, 27, dtype=F64)  # the search squares the features, so it sees less
_NUGGETS = torch.logspace(-22, 1, 47, dtype=F64)


@dataclass(frozen=True)
class Polynomial:
    """A polynomial for each output. The evidence chooses how fast its coefficients fall along each input."""

    unit_free = True

    @torch.no_grad()
    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> PolynomialModel:
        from sklearn.linear_model import Ridge

        scaling, u, v = standardise(z, y, domain)
        stretch = u.abs().amax(0).clamp(min=0.5) / EDGE  # samples outside the domain must fit in too
        scaling, u = replace(scaling, width=scaling.width * stretch), u / stretch
        degrees = _degrees(u.shape[1])
        priors = [_Prior(degrees), _Prior(degrees, rough=True), *(_Prior(degrees, cutoff=p) for p in (1, 2, 3, 4))]
        choice, theta = select(priors, u, v, _SEARCH_NUGGETS)
        scales = torch.stack([priors[i].scales(row) for i, row in zip(choice.tolist(), theta, strict=True)])
        kept = scales.amax(0) > 1e-14
        degrees, scales = degrees[kept], scales[:, kept]

        features = scales[:, None] * _chebyshev(u, degrees)
        posterior = LinearPosterior.fit(features, v, _NUGGETS)
        fits = [
            Ridge(alpha=nugget.item(), solver="svd").fit(rows.numpy(), column.numpy())
            for rows, column, nugget in zip(features, v.T, posterior.nugget, strict=True)
        ]
        coefficients = torch.stack([torch.tensor(fit.coef_) for fit in fits]) * scales
        constant = torch.tensor([fit.intercept_ for fit in fits], dtype=F64)
        return PolynomialModel(scaling, degrees, scales, coefficients.T.contiguous(), constant, posterior)


@dataclass(frozen=True, repr=False)
class PolynomialModel:
    """Just outside the domain it turns constant, where a polynomial would explode."""

    scaling: Scaling
    degrees: Tensor  # of each term along each input: (M, n_z)
    scales: Tensor  # each coefficient's prior size: (n_g, M)
    coefficients: Tensor  # (M, n_g)
    constant: Tensor  # (n_g,)
    posterior: LinearPosterior

    differentiable = True

    def __repr__(self) -> str:
        return f"PolynomialModel({len(self.degrees)} terms, {len(self.constant)} outputs)"

    def predict(self, z: Tensor) -> Tensor:
        return self.scaling.outputs(
            _chebyshev(self.scaling.inputs(z), self.degrees) @ self.coefficients + self.constant
        )

    def error_bound(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z).reshape(-1, z.shape[-1])
        beyond = (u.abs() - 1).clamp(min=0).norm(dim=-1, keepdim=True)
        epsilon = self.posterior.epsilon(self._features(u)) + beyond
        return (self.scaling.spread * epsilon).reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        return self.scaling.spread[:, None, None] ** 2 * self.posterior.covariance(
            self._features(self.scaling.inputs(z))
        )

    def _features(self, u: Tensor) -> Tensor:
        return self.scales[:, None] * _chebyshev(u, self.degrees)


@dataclass(frozen=True)
class _Prior:
    """The coefficients' sizes, with one θ for each input.

    They fall geometrically, as an analytic function's do; or like a power, as a `rough` one's do; or all but vanish
    above a `cutoff` degree, for a g that is a polynomial.
    """

    degrees: Tensor
    rough: bool = False
    cutoff: int | None = None

    @property
    def dimension(self) -> int:
        return self.degrees.shape[1]

    def scales(self, theta: Tensor) -> Tensor:
        """(..., n_z) -> (..., M)."""
        degrees = self.degrees.double()
        if self.rough:
            logarithm = -(1 + self.dimension / 2) * torch.log1p(((2 * theta).exp() @ degrees.T**2).sqrt())
        else:
            logarithm = -torch.asinh(2 * theta.exp()) @ degrees.T  # for a pole exp(θ) widths off the domain's centre
        if self.cutoff is not None:
            logarithm = logarithm + math.log(1e-10) * (degrees.sum(1) > self.cutoff)
        scales = (logarithm - logarithm.amax(-1, keepdim=True)).exp()
        return scales / scales.norm(dim=-1, keepdim=True)

    def gram(self, theta: Tensor, u: Tensor) -> Tensor:
        basis = _chebyshev(u, self.degrees)
        return (basis * self.scales(theta)[:, None] ** 2) @ basis.T


def _degrees(n_z: int) -> Tensor:
    """All terms but the constant, up to the highest total degree that _TERMS allows: (M, n_z)."""
    top = max(p for p in range(1, _DEGREE + 1) if p == 1 or math.comb(n_z + p, p) <= _TERMS)
    factors = torch.tensor(list(combinations_with_replacement(range(n_z + 1), top)))
    return torch.nn.functional.one_hot(factors).sum(1)[1:, 1:]


def _chebyshev(u: Tensor, degrees: Tensor) -> Tensor:
    """(..., n_z), (M, n_z) -> (..., M)."""
    angle = torch.acos(u.clamp(-FLAT, FLAT))
    table = torch.cos(angle[..., None] * torch.arange(int(degrees.max()) + 1))
    return reduce(torch.mul, (row.index_select(-1, k) for row, k in zip(table.unbind(-2), degrees.T, strict=True)))
