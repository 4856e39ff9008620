"""A quick score for how well a set of samples suits a smooth fit. It chooses scales and finds jumps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64, evenly_spaced
from adaptsurr.surrogates.evidence import evidence
from adaptsurr.surrogates.gp_model import StationaryCorrelation
from adaptsurr.surrogates.scales import OutputScales
from adaptsurr.surrogates.scaling import output_spread
from adaptsurr.surrogates.selection import log_prior

MOST_SCREENED = 120  # samples
_DECADES = 10.0  # the ratio of the largest sample to the smallest, from which a logarithm is considered
_LOG_LENGTHS = torch.arange(-4.0, 3.0, dtype=F64).repeat(2)[:, None]
_SMOOTHNESS = torch.tensor([torch.inf, 1.5], dtype=F64).repeat_interleave(len(_LOG_LENGTHS) // 2)


class Screen(NamedTuple):
    """The best of a few isotropic Gaussian processes, for each output."""

    log: Tensor  # its evidence: (n_g,)
    root: Tensor  # R, with R Rᵀ the inverse of its covariance: (n_g, n, n)


def screen(u: Tensor, v: Tensor) -> Screen:
    """For inputs (n, n_z) in a box of width one, and outputs (n, n_g) of spread one."""
    lengths = _LOG_LENGTHS.exp().expand(-1, u.shape[1])
    grams = StationaryCorrelation(_SMOOTHNESS, lengths, torch.zeros(len(lengths)))(u, u).permute(2, 0, 1)
    values, vectors = torch.linalg.eigh(grams)
    log, nugget, variance = evidence(values, vectors, v)
    n = torch.tensor(len(u), dtype=F64)
    # What every model of n samples shares, and is needed to compare sets of different sizes.
    shared = torch.lgamma(n / 2) - n / 2 * (torch.pi * n).log()
    best, index = (log + log_prior(_LOG_LENGTHS)).max(0)
    nugget, variance = (part.gather(0, index[None]).T for part in (nugget, variance))
    return Screen(best + shared, vectors[index] * (variance * (values[index].clamp(min=0) + nugget)).rsqrt()[:, None])


def one_signed(y: Tensor) -> Tensor:
    """(n, n_g) -> (n_g,)."""
    return (y > 0).all(0) | (y < 0).all(0)


def output_evidence(u: Tensor, y: Tensor, asked: tuple[str, ...], base: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Which outputs to take as logarithms (n_g,), and the evidence of all outputs then.

    `asked` has "auto", "linear" or "log" for each. With `base`, it is the difference from that which will be fitted.
    """
    subset = evenly_spaced(len(u), MOST_SCREENED)
    forced, free = (torch.tensor([scale == name for scale in asked]) for name in ("log", "auto"))
    possible = one_signed(y if base is None else torch.cat([y, base]))
    possible &= forced | (free & (y.abs().amax(0) > _DECADES * y.abs().amin(0)))
    scores = []
    for scales in (OutputScales.of(y, log) for log in (possible & forced, possible)):
        v = (scales.forward(y) - (0 if base is None else scales.forward(base)))[subset]
        spread = output_spread(v)
        jacobian = (scales.slope(y[subset]) * spread).log().sum(0)
        scores.append(screen(u[subset], (v - v.mean(0)) / spread).log - jacobian)
    return possible & (forced | (scores[1] > scores[0])), torch.maximum(*scores).sum()
