"""The evidence of Gaussian models v = β + f + noise, where f has covariance σ²K and the noise σ²η.

The constant β (flat prior) and the amplitude σ² (one imagined sample of unit variance) are integrated out. One
eigendecomposition of K then serves every nugget η and every output.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64

NUGGETS = torch.cat([torch.zeros(1, dtype=F64), torch.logspace(-13, 1, 29, dtype=F64)])
_ROUNDING = 2e-15  # of an eigenvalue, beside the largest
_NOISE_PENALTY = 3.0  # in log evidence: most simulators are deterministic, so noise has to be shown


class Evidence(NamedTuple):
    """For each of m matrices and each output, at the best nugget: (m, n_g) each."""

    log: Tensor
    nugget: Tensor
    variance: Tensor


def evidence(values: Tensor, vectors: Tensor, v: Tensor, nuggets: Tensor | None = None) -> Evidence:
    """`values` (m, n) and `vectors` (m, n, n) decompose the matrices K; v is (n, n_g).

    By default the nuggets start at each matrix's own rounding.
    """
    n = len(v)
    nuggets = NUGGETS + _ROUNDING * values[:, -1:] if nuggets is None else nuggets.expand(len(values), -1)
    precision = 1 / (values.clamp(min=0)[:, None] + nuggets[..., None])  # (m, nuggets, n)
    ones, data = vectors.sum(1)[..., None], vectors.mT @ v
    information = precision @ ones**2
    constant = precision @ (ones * data) / information
    residual = data[:, None] - constant[:, :, None] * ones[:, None]
    variance = (1 + (precision[..., None] * residual**2).sum(2)) / n
    log = (precision.log().sum(2, keepdim=True) - information.log() - n * variance.log()) / 2
    log[:, 1:] -= _NOISE_PENALTY
    best, index = log.max(1)
    return Evidence(best, nuggets.gather(1, index), variance.gather(1, index[:, None])[:, 0])
