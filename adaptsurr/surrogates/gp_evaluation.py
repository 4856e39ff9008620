"""Two fast ways to evaluate the default kernels between points and samples: for a few points, and for very many.

Inside a solver's step, the cost is the number of array operations. On a mesh with many sites, it is the traffic to
memory. Both give what `StationaryCorrelation` does, up to rounding. `kernel_profiles` has the formulas.

The metric is the weight c / ℓ² of each input's squared offset in r².
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from adaptsurr.surrogates.kernel_profiles import (
    MATERN_3_2,
    MATERN_5_2,
    RATIONAL_QUADRATIC,
    SQUARED_DISTANCE_FLOOR,
    TREND_VARIANCE,
    matern_quadratic_coefficient,
    rational_quadratic,
    trend_normaliser,
    trend_terms,
)

_PAIRS_PER_BLOCK = 2**15  # points times samples, so that a block's few arrays stay in the processor's cache
_FEWEST_POINTS_PER_BLOCK = 256  # with fewer, the product with the root of C⁻¹ is slow


class FewPointsKernel:
    """Every output's kernel at once, in few operations. None is in place, so autograd can follow.

    Args:
        samples: The standardised inputs of the samples (n, n_z).
        metric: Each output's metric (n_z, n_g).
        smoothness: Each output's kernel (n_g,).
        degree: The degree of each output's trend (n_g,).
    """

    def __init__(self, samples: Tensor, metric: Tensor, smoothness: Tensor, degree: Tensor) -> None:
        self._samples = samples.T.contiguous()
        self._metric = metric.T.contiguous()
        self._one = samples.new_ones(1)  # a Python number would be converted in every call

        self._is_matern = smoothness.isfinite()[:, None]
        self._any_matern = bool(self._is_matern.any())
        self._all_matern = bool(self._is_matern.all())
        quadratic_coefficient = matern_quadratic_coefficient(smoothness)[:, None]
        self._quadratic_coefficient = quadratic_coefficient if quadratic_coefficient.any() else None

        self._trend_samples = self._samples * trend_normaliser(samples.shape[1])
        self._trend_variances = [TREND_VARIANCE * term[:, None] for term in trend_terms(degree)] if degree.any() else []

    def __call__(self, u: Tensor) -> Tensor:
        """Return the correlations (..., n_g, n) between the points u (..., n_z) and the samples."""
        r_squared = self._metric @ (u[..., None] - self._samples).square()
        k = self._profile(r_squared)
        if not self._trend_variances:
            return k
        s = (u @ self._trend_samples)[..., None, :]
        linear, quadratic, cubic = self._trend_variances
        return k + s * (linear + s * (quadratic + s * cubic))

    def _profile(self, r_squared: Tensor) -> Tensor:
        if not self._any_matern:
            return rational_quadratic(r_squared, self._one)
        r = (r_squared + SQUARED_DISTANCE_FLOOR).sqrt()
        polynomial = self._one + r
        if self._quadratic_coefficient is not None:
            polynomial = polynomial + self._quadratic_coefficient * r_squared
        matern = polynomial * (-r).exp()
        if self._all_matern:
            return matern
        return torch.where(self._is_matern, matern, rational_quadratic(r_squared, self._one))


class ManyPointsKernel:
    """One output's kernel, in blocks and in place. The points are the last axis, so u is (n_z, m).

    Args:
        samples: The standardised inputs of the samples (n, n_z).
        metric: This output's metric (n_z,).
        smoothness: This output's kernel.
        degree: The degree of its trend.
    """

    def __init__(self, samples: Tensor, metric: Tensor, smoothness: float, degree: int) -> None:
        self._stretch = metric.sqrt()[:, None]
        self._stretched_samples = (samples.T * self._stretch)[..., None].contiguous().unbind()
        self._trend_samples = samples * trend_normaliser(samples.shape[1])
        self._profile = _IN_PLACE_PROFILES[smoothness]
        self._degree = degree
        self._block_size = max(_PAIRS_PER_BLOCK // len(samples), _FEWEST_POINTS_PER_BLOCK)
        self._one = samples.new_ones(1)

    def correlation_blocks(self, u: Tensor) -> Iterator[Tensor]:
        """Yield the correlations (n, block) with the samples, for one block of the points after another."""
        for block in u.split(self._block_size, 1):
            k, _ = self._profile(_squared_norm(self._offsets(block)), self._one, False)
            if self._degree:
                self._add_trend(k, self._trend_samples @ block)
            yield k

    def mean(self, u: Tensor, weights: Tensor) -> Tensor:
        """Return Σ weights_i k(u, u_i) at each point (m,), for the samples' weights (n,)."""
        return torch.cat([weights @ k for k in self.correlation_blocks(u)])

    def mean_and_gradient(self, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return `mean` (m,), and its gradient with respect to u (n_z, m)."""
        means = []
        gradients = []
        for block in u.split(self._block_size, 1):
            offsets = self._offsets(block)
            k, decay = self._profile(_squared_norm(offsets), self._one, True)
            gradient = torch.stack([weights @ offset.mul_(decay) for offset in offsets]) * -self._stretch
            if self._degree:
                s = self._trend_samples @ block
                self._add_trend(k, s)
                gradient += (TREND_VARIANCE * weights * self._trend_samples.T) @ self._trend_slope(s)
            means.append(weights @ k)
            gradients.append(gradient)
        return torch.cat(means), torch.cat(gradients, 1)

    def _offsets(self, u: Tensor) -> list[Tensor]:
        """Return the points' offsets (n, m) from the samples along each input, in the units of r."""
        pairs = zip(u * self._stretch, self._stretched_samples, strict=True)
        return [points - samples for points, samples in pairs]

    def _add_trend(self, k: Tensor, s: Tensor) -> None:
        """Add TREND_VARIANCE · (s + s² + …) to k, by Horner's rule."""
        factor = self._one
        for _ in range(self._degree - 1):
            factor = torch.addcmul(self._one, s, factor)
        k.addcmul_(s, factor, value=TREND_VARIANCE)

    def _trend_slope(self, s: Tensor) -> Tensor:
        """Return 1 + 2s + 3s² + …, by Horner's rule."""
        slope = torch.full_like(s, self._degree)
        for power in range(self._degree - 1, 0, -1):
            slope.mul_(s).add_(power)
        return slope


def _squared_norm(offsets: list[Tensor]) -> Tensor:
    r_squared = offsets[0].square()
    for offset in offsets[1:]:
        r_squared.addcmul_(offset, offset)
    return r_squared


# Each profile below may overwrite r². It returns k(r) and the decay −k′(r) / r. Without `with_decay` the second
# result means nothing, which saves passes over the array.


def _rational_quadratic_in_place(r_squared: Tensor, one: Tensor, with_decay: bool) -> tuple[Tensor, Tensor]:
    """The decay is 4 (1 + r²)⁻³."""
    inverse = r_squared.add_(one).reciprocal_()
    k = inverse.square()
    decay = inverse.mul_(k).mul_(4) if with_decay else k
    return k, decay


def _matern_3_2_in_place(r_squared: Tensor, one: Tensor, with_decay: bool) -> tuple[Tensor, Tensor]:
    """The decay is exp(−r), which costs nothing more."""
    r = r_squared.sqrt()
    exponential = r.neg().exp_()
    k = r.add_(one).mul_(exponential)
    return k, exponential


def _matern_5_2_in_place(r_squared: Tensor, one: Tensor, with_decay: bool) -> tuple[Tensor, Tensor]:
    """The decay is (1 + r) exp(−r) / 3, a third of the Matérn-3/2 profile."""
    k, exponential = _matern_3_2_in_place(r_squared, one, with_decay)  # which leaves r² as it is
    decay = k / 3 if with_decay else k
    return k.addcmul_(r_squared, exponential, value=1 / 3), decay


_IN_PLACE_PROFILES: dict[float, Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor]]] = {
    RATIONAL_QUADRATIC: _rational_quadratic_in_place,
    MATERN_3_2: _matern_3_2_in_place,
    MATERN_5_2: _matern_5_2_in_place,
}
