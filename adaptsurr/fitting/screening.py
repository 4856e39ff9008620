"""A quick score for how well a set of samples suits a smooth fit. It chooses scales and finds jumps."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptsurr.basics.tensors import evenly_spaced
from adaptsurr.surrogates.evidence import array_evidence, decompose
from adaptsurr.surrogates.scales import OutputScales
from adaptsurr.surrogates.scaling import output_spread
from adaptsurr.surrogates.selection import log_prior

MOST_SCREENED = 120  # samples
_DECADES = 10.0  # the ratio of the largest sample to the smallest, from which a logarithm is considered
_LOG_LENGTHS = np.arange(-4.0, 3.0)
_LOG_PRIOR = log_prior(np.tile(_LOG_LENGTHS, 2)[:, None])
_REMEMBERED = 32  # sets of inputs. Scales, jumps and frames screen the same set, and most sides last for a few rounds


class Screen(NamedTuple):
    """The best of a few isotropic Gaussian processes, for each output."""

    log: np.ndarray  # its evidence: (n_g,)
    root: np.ndarray  # R, with R Rᵀ the inverse of its covariance: (n_g, n, n)


def screen(u: np.ndarray, v: np.ndarray) -> Screen:
    """For inputs (n, n_z) in a box of width one, and outputs (n, n_g) of spread one."""
    n, n_g = v.shape
    values, vectors = _decomposed_grams(u.tobytes(), n)
    log, nugget, variance = array_evidence(values, vectors, v)
    log = log + _LOG_PRIOR
    best = log.argmax(0)
    chosen = best, np.arange(n_g)
    # What every model of n samples shares, and is needed to compare sets of different sizes.
    shared = math.lgamma(n / 2) - n / 2 * math.log(math.pi * n)
    spectrum = variance[chosen][:, None] * (np.maximum(values[best], 0) + nugget[chosen][:, None])
    return Screen(log[chosen] + shared, vectors[best] / np.sqrt(spectrum)[:, None])


@lru_cache(_REMEMBERED)
def _decomposed_grams(inputs: bytes, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the rational quadratic and then the Matérn-3/2 kernel, each at every length."""
    columns = np.frombuffer(inputs).reshape(n, -1).T
    squared = ((columns[:, None] - columns[..., None]) ** 2).sum(0) * np.exp(-2 * _LOG_LENGTHS)[:, None, None]
    r = np.sqrt(3 * squared)
    return decompose(np.concatenate([1 / (1 + squared / 4) ** 2, (1 + r) * np.exp(-r)]))


def one_signed(y: Tensor) -> Tensor:
    """(n, n_g) -> (n_g,)."""
    return (y > 0).all(0) | (y < 0).all(0)


def logarithmic_outputs(u: Tensor, y: Tensor, asked: tuple[str, ...], base: Tensor | None = None) -> Tensor:
    """Which outputs to take as logarithms: (n_g,).

    `asked` has "auto", "linear" or "log" for each. With `base`, it is the difference from that which will be fitted.
    """
    fewest, most = _possible_logarithms(y, asked, base)
    if fewest.equal(most):
        return most
    return fewest | (most & (_evidence_on(most, u, y, base) > _evidence_on(fewest, u, y, base)))


def output_evidence(u: Tensor, y: Tensor, asked: tuple[str, ...]) -> float:
    """The log evidence of all outputs, each on the better of the scales that it may have."""
    fewest, most = _possible_logarithms(y, asked, None)
    log = _evidence_on(most, u, y, None)
    if not fewest.equal(most):
        log = log.maximum(_evidence_on(fewest, u, y, None))
    return log.sum().item()


def _possible_logarithms(y: Tensor, asked: tuple[str, ...], base: Tensor | None) -> tuple[Tensor, Tensor]:
    """The outputs that must be logarithms, and those that may be."""
    forced, free = (torch.tensor([scale == name for scale in asked]) for name in ("log", "auto"))
    possible = one_signed(y if base is None else torch.cat([y, base]))
    possible &= forced | (free & (y.abs().amax(0) > _DECADES * y.abs().amin(0)))
    return possible & forced, possible


def _evidence_on(log: Tensor, u: Tensor, y: Tensor, base: Tensor | None) -> Tensor:
    """Each output's log evidence in the user's units, if those marked in `log` are fitted as logarithms."""
    scales = OutputScales.of(y, log)
    v = scales.forward(y) if base is None else scales.forward(y) - scales.forward(base)
    if len(u) > MOST_SCREENED:
        subset = evenly_spaced(len(u), MOST_SCREENED)
        u, y, v = u[subset], y[subset], v[subset]
    spread = output_spread(v)
    jacobian = (scales.slope(y) * spread).log().sum(0)
    return torch.from_numpy(screen(u.numpy(), ((v - v.mean(0)) / spread).numpy()).log) - jacobian
