"""Two layouts of the default Gaussian process's formulas: one for a few points, and one for very many.

Inside a solver's step, the cost is the number of array operations. On a mesh with many sites, it is the traffic to
memory. Both give what `StationaryCorrelation` does, up to rounding.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

TREND = 100.0  # the prior variance of a trend's terms, beside that of the stationary part
_BLOCK = 2**15  # points times samples, so that a block's few arrays stay in the processor's cache
_FEWEST_IN_BLOCK = 256  # points. With fewer, the product with the covariance's root is slow
_TINY = 1e-30  # under a root, it keeps the gradient finite at a sample


class Rows:
    """Every output's correlations with the samples, in few operations and none in place, so autograd can follow."""

    def __init__(self, u: Tensor, metric: Tensor, smoothness: Tensor, degree: Tensor) -> None:
        """For samples u (n, n_z), and each output's weights on the squared offsets, `metric` (n_z, n_g)."""
        self._samples = u.T.contiguous()
        self._metric = metric.T.contiguous()
        self._matern = smoothness.isfinite()[:, None]
        self._any_matern, self._all_matern = bool(self._matern.any()), bool(self._matern.all())
        self._quadratic = (smoothness == 2.5).double()[:, None] / 3 if (smoothness == 2.5).any() else None
        self._trend = [TREND * (degree > power).double()[:, None] for power in range(3)] if degree.any() else None
        self._trend_samples = self._samples * (4 / u.shape[1])
        self._one = u.new_ones(1)  # a Python number would be converted in every call

    def __call__(self, u: Tensor) -> Tensor:
        """(..., n_z) -> (..., n_g, n)."""
        k = self._stationary(self._metric @ (u[..., None] - self._samples).square())
        if self._trend is None:
            return k
        s = (u @ self._trend_samples)[..., None, :]
        first, second, third = self._trend
        return k + s * (first + s * (second + s * third))

    def _stationary(self, squared: Tensor) -> Tensor:
        if not self._any_matern:
            return self._rational_quadratic(squared)
        r = (squared + _TINY).sqrt()
        polynomial = self._one + r if self._quadratic is None else self._one + r + self._quadratic * squared
        matern = polynomial * (-r).exp()
        return matern if self._all_matern else torch.where(self._matern, matern, self._rational_quadratic(squared))

    def _rational_quadratic(self, squared: Tensor) -> Tensor:
        return self._one / (self._one + squared).square()


class Columns:
    """One output at many points, in blocks and in place. The points are the last axis: u is (n_z, m)."""

    def __init__(self, u: Tensor, metric: Tensor, smoothness: float, degree: int) -> None:
        """For samples u (n, n_z) and this output's `metric` (n_z,)."""
        self._stretch = metric.sqrt()[:, None]
        self._samples = (u.T * self._stretch)[..., None].contiguous().unbind()
        self._trend_samples = u * (4 / u.shape[1])
        self._smoothness, self._degree = smoothness, degree
        self._block = max(_BLOCK // len(u), _FEWEST_IN_BLOCK)
        self._one = u.new_ones(1)

    def correlations(self, u: Tensor) -> Iterator[Tensor]:
        """With the samples, for one block of the points after another: (n, block)."""
        for block in u.split(self._block, 1):
            k, _ = self._stationary(self._offsets(block), with_slope=False)
            yield self._add_trend(k, self._trend_samples @ block) if self._degree else k

    def mean(self, u: Tensor, weights: Tensor) -> Tensor:
        """The sum of the correlations, with the samples' `weights` (n,): (m,)."""
        return torch.cat([weights @ k for k in self.correlations(u)])

    def mean_and_gradient(self, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`mean` (m,), and its gradient with respect to u (n_z, m)."""
        means, gradients = [], []
        for block in u.split(self._block, 1):
            offsets = self._offsets(block)
            k, decay = self._stationary(offsets, with_slope=True)
            gradient = torch.stack([weights @ offset.mul_(decay) for offset in offsets]) * -self._stretch
            if self._degree:
                s = self._trend_samples @ block
                k = self._add_trend(k, s)
                gradient += (TREND * weights * self._trend_samples.T) @ self._trend_slope(s)
            means.append(weights @ k)
            gradients.append(gradient)
        return torch.cat(means), torch.cat(gradients, 1)

    def _offsets(self, u: Tensor) -> list[Tensor]:
        """From each sample, in length scales: (n, m) for each input."""
        return [points - samples for points, samples in zip(u * self._stretch, self._samples, strict=True)]

    def _stationary(self, offsets: list[Tensor], with_slope: bool) -> tuple[Tensor, Tensor]:
        """The kernel k(r), and −k′(r) / r. Without `with_slope`, the second means nothing."""
        squared = offsets[0].square()
        for offset in offsets[1:]:
            squared.addcmul_(offset, offset)
        if self._smoothness == torch.inf:
            inverse = squared.add_(self._one).reciprocal_()
            k = inverse.square()
            return k, inverse.mul_(k).mul_(4) if with_slope else k
        r = squared.sqrt()
        exponential = r.neg().exp_()
        k = r.add_(self._one).mul_(exponential)
        if self._smoothness == 1.5:
            return k, exponential
        decay = k / 3 if with_slope else k
        return k.addcmul_(squared, exponential, value=1 / 3), decay

    def _add_trend(self, k: Tensor, s: Tensor) -> Tensor:
        """k + TREND · (s + s² + …), by Horner's rule."""
        factor = self._one
        for _ in range(self._degree - 1):
            factor = torch.addcmul(self._one, s, factor)
        return k.addcmul_(s, factor, value=TREND)

    def _trend_slope(self, s: Tensor) -> Tensor:
        """1 + 2s + …, by Horner's rule."""
        slope = torch.full_like(s, self._degree)
        for power in range(self._degree - 1, 0, -1):
            slope.mul_(s).add_(power)
        return slope
