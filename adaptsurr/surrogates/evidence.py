"""The evidence of Gaussian models v = β + f + noise, where f has covariance σ²K and the noise σ²η.

The constant β (flat prior) and the amplitude σ² (one imagined sample of unit variance) are integrated out. One
eigendecomposition of K then serves every nugget η and every output.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64

NUGGETS = torch.logspace(-12, 1, 27, dtype=F64)
_NOISE_PENALTY = 3.0  # in log evidence: most simulators are deterministic, so noise has to be shown


class Evidence(NamedTuple):
    """For each of m matrices and each output, at the best nugget: (m, n_g) each."""

    log: Tensor
    nugget: Tensor
    variance: Tensor


def evidence(values: Tensor, vectors: Tensor, v: Tensor, nuggets: Tensor = NUGGETS) -> Evidence:
    """`values` (m, n) and `vectors` (m, n, n) decompose the matrices K; v is (n, n_g)."""
    n = len(v)
    precision = 1 / (values.clamp(min=0)[:, None] + nuggets[:, None])  # (m, nuggets, n)
    ones, data = vectors.sum(1)[..., None], vectors.mT @ v
    information = precision @ ones**2
    constant = precision @ (ones * data) / information
    residual = data[:, None] - constant[:, :, None] * ones[:, None]
    variance = (1 + (precision[..., None] * residual**2).sum(2)) / n
    log = (precision.log().sum(2, keepdim=True) - information.log() - n * variance.log()) / 2
    log[:, 1:] -= _NOISE_PENALTY
    best, index = log.max(1)
    return Evidence(best, nuggets[index], variance.gather(1, index[:, None])[:, 0])
