"""The default Gaussian process's kernels, as functions of the scaled distance r between two points.

With a length scale ℓ for each input, r² = c Σ (Δu / ℓ)², where c is the kernel's distance factor:

    kernel                       smoothness ν    c       profile k(r)
    Matérn-3/2                   1.5             2ν      (1 + r) exp(−r)
    Matérn-5/2                   2.5             2ν      (1 + r + r²/3) exp(−r)
    rational quadratic, α = 2    ∞               1/2α    (1 + r²)⁻²

See Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006), section 4.2.

A kernel may have a polynomial trend added. Without one, a g that is nearly a polynomial needs so long a length scale
and so large an amplitude that the fit is lost in rounding.

`gp_model.StationaryCorrelation` is the reference form of these kernels. The others exist for these reasons, and
tests/surrogates/test_fast_paths.py holds each equal to it:

- `gp_evaluation.FewPointsKernel` leaves out the terms that no output needs, since each is a cost in every ODE step.
- `gp_evaluation.ManyPointsKernel` works in place, and gets the slope from the same intermediate arrays.
- `kernels.StationaryFamily` has GPyTorch compute them, for many length scales at once.
- `fitting.screening` is in NumPy, whose calls cost less on its small matrices.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

# The smoothness ν, by which a model names each output's kernel.
MATERN_3_2 = 1.5
MATERN_5_2 = 2.5
RATIONAL_QUADRATIC = torch.inf  # it is infinitely differentiable. This is not the Matérn kernels' limit

RATIONAL_QUADRATIC_ALPHA = 2.0  # the exponent, which `rational_quadratic` has built in
RATIONAL_QUADRATIC_FACTOR = 1 / (2 * RATIONAL_QUADRATIC_ALPHA)  # its distance factor c

SQUARED_DISTANCE_FLOOR = 1e-30  # added under the root of r², it keeps the gradient finite at a sample

HIGHEST_TREND_DEGREE = 3
TREND_VARIANCE = 100.0  # of a trend's terms, over the stationary part's. It is large, so that the trend is fitted first


def rational_quadratic(r_squared: Any, one: Any = 1) -> Any:
    """Return (1 + r²)⁻², for a tensor or an array. Passing `one` as a tensor saves its conversion in each call."""
    base = one + r_squared
    return one / (base * base)


def matern_quadratic_coefficient(smoothness: Tensor) -> Tensor:
    """Return the coefficient of r² in each Matérn profile: ⅓ for ν = 5/2, and otherwise zero."""
    return (smoothness == MATERN_5_2).double() / 3


def trend_normaliser(n_z: int) -> float:
    """Return the factor that takes the scalar product of two points of [−½, ½]^n_z into [−1, 1]."""
    return 4 / n_z


def trend_terms(degree: Tensor) -> list[Tensor]:
    """Return, for the powers 1, 2 and 3, one where a trend of this degree has that power, and zero elsewhere."""
    return [(degree >= power).double() for power in range(1, HIGHEST_TREND_DEGREE + 1)]


def trend(scalar_product: Any, n_z: int, degree: Tensor) -> Any:
    """Return the covariance of a random polynomial of this degree at two points, given their scalar product.

    It is TREND_VARIANCE · (s + s² + … + s^degree), where s is the normalised product.
    """
    s = scalar_product * trend_normaliser(n_z)
    linear, quadratic, cubic = trend_terms(degree)
    return TREND_VARIANCE * s * (linear + s * (quadratic + s * cubic))
