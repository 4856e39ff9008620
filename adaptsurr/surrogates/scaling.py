"""Standardisation: the shift and stretch with which a surrogate's `fit` begins, so that it depends on no units.

It is the surrogate's own affair. The logarithms that the loop may take before it calls `fit` are in `scales`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import as_float64, domain_width
from adaptsurr.errors import InputError

MAX_SAMPLES = 5000
"""A fit needs time like n³ and memory like n²."""

_LEAST_VARIATION = 1e-11  # of an output, as a share of its size. Less may be rounding, which must not be magnified


@dataclass(frozen=True)
class Scaling:
    """The standardisation u = (z − centre) / width of the inputs, and v = (y − mean) / spread of the outputs.

    Attributes:
        centre: The domain's centre (n_z,).
        width: The domain's width (n_z,), so that it becomes [−½, ½].
        mean: The mean of the samples' outputs (n_g,).
        spread: Their `output_spread` (n_g,).
    """

    centre: Tensor
    width: Tensor
    mean: Tensor
    spread: Tensor

    def inputs(self, z: Tensor) -> Tensor:
        """Return u for z, on the way into a model."""
        return (z - self.centre) / self.width

    def outputs(self, v: Tensor) -> Tensor:
        """Return y for v, on the way out of a model."""
        return torch.addcmul(self.mean, self.spread, v)


def standardise(z: Any, y: Any, domain: Any) -> tuple[Scaling, Tensor, Tensor]:
    """Check the arguments of a surrogate's `fit`, and return their scaling, u (n, n_z) and v (n, n_g)."""
    z = as_float64(z, "z")
    y = as_float64(y, "y")
    domain = as_float64(domain, "domain")
    if z.dim() != 2 or y.dim() != 2 or len(z) != len(y) or domain.shape != (z.shape[1], 2):
        raise InputError(
            "fit needs z (n, n_z), y (n, n_g) and domain (n_z, 2); "
            f"got {tuple(z.shape)}, {tuple(y.shape)} and {tuple(domain.shape)}."
        )
    if not 0 < len(z) <= MAX_SAMPLES:
        raise InputError(f"fit needs between 1 and {MAX_SAMPLES} samples; got {len(z)}.")
    scaling = Scaling(centre=domain.mean(1), width=domain_width(domain), mean=y.mean(0), spread=output_spread(y))
    u = scaling.inputs(z)
    v = (y - scaling.mean) / scaling.spread
    return scaling, u, v


def output_spread(y: Tensor) -> Tensor:
    """Return how much each output varies (n_g,), which is the standard deviation of its samples (n, n_g).

    Equal samples do not show that g is constant. Their spread is their size, or one if they are all zero.
    """
    deviation = y.std(0, correction=0)
    size = y.abs().amax(0)
    spread_if_equal = torch.where(size > 0, size, 1.0)
    return torch.where(deviation > _LEAST_VARIATION * size, deviation, spread_if_equal)
