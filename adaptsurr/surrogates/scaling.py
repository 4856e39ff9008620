"""Unit-free coordinates for fitting, so that no surrogate depends on the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import as_float64, domain_width
from adaptsurr.errors import InputError

MAX_SAMPLES = 5000
"""A fit needs time like n³ and memory like n²."""


@dataclass(frozen=True)
class Scaling:
    """u = (z − centre) / width maps the domain to [−½, ½]; v = (y − mean) / spread, for each output."""

    centre: Tensor
    width: Tensor
    mean: Tensor
    spread: Tensor

    def inputs(self, z: Tensor) -> Tensor:
        return (z - self.centre) / self.width

    def outputs(self, v: Tensor) -> Tensor:
        return torch.addcmul(self.mean, self.spread, v)


def standardise(z: Any, y: Any, domain: Any) -> tuple[Scaling, Tensor, Tensor]:
    """Check the arguments of `fit`. Returns the scaling, u (n, n_z) and v (n, n_g)."""
    z, y, domain = as_float64(z, "z"), as_float64(y, "y"), as_float64(domain, "domain")
    if z.dim() != 2 or y.dim() != 2 or len(z) != len(y) or domain.shape != (z.shape[1], 2):
        raise InputError(
            "fit needs z (n, n_z), y (n, n_g) and domain (n_z, 2); "
            f"got {tuple(z.shape)}, {tuple(y.shape)} and {tuple(domain.shape)}."
        )
    if not 0 < len(z) <= MAX_SAMPLES:
        raise InputError(f"fit needs between 1 and {MAX_SAMPLES} samples; got {len(z)}.")
    scaling = Scaling(domain.mean(1), domain_width(domain), y.mean(0), output_spread(y))
    return scaling, scaling.inputs(z), (y - scaling.mean) / scaling.spread


def output_spread(y: Tensor) -> Tensor:
    """How much each output varies. Equal samples do not show that g is constant, so there it is their size."""
    deviation, size = y.std(0, correction=0), y.abs().amax(0)
    return torch.where(deviation > 1e-11 * size, deviation, torch.where(size > 0, size, 1.0))
