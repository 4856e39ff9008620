"""The calibration factor κ, by which a surrogate's own ε is widened.

With few samples that ε is often far too small, but each query is a free test of it. For each output, κ is a margin
times the worst ratio of error to ε among the latest queries, and it never narrows ε.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.fitting.calibrated_model import (
    CalibratedModel,
)
from adaptsurr.fitting.fitter import Fit
from adaptsurr.fitting.predictions import PredictionTest
from adaptsurr.surrogates.scales import InputScales
from adaptsurr.surrogates.scaling import output_spread

_LATEST_TESTS = 3  # fewer could all pass by luck, and more would hold an early, poor fit against a later one
_MARGIN = 1.5  # since the next error may be larger than the worst of so few. A larger one costs queries
_LARGEST_FACTOR = 1e30  # keeps κ finite where the ε that was claimed is nearly zero


def calibrate(
    fit: Fit, tests: Sequence[PredictionTest], noise: Tensor, domain: Tensor, least: Tensor
) -> CalibratedModel:
    """Return the fit with its ε widened until, with a margin, it would have covered the latest tests.

    Args:
        fit: The surrogate's fit.
        tests: The queries' tests of earlier fits, the oldest first.
        noise: The relative noise of g, (1,) or (n_g,).
        domain: The lower and upper end of each input (n_z, 2).
        least: The least factor, (1,) or (n_g,).
    """
    factor = least
    for prediction, y in _latest(tests):
        actual, predicted, claimed = torch.tensor([y, prediction.value, prediction.raw_epsilon], dtype=F64)
        is_log = torch.tensor(prediction.logarithmic or [False])  # a store of format 1 has only linear outputs
        factor = torch.maximum(factor, needed_factor(actual, predicted, claimed, noise, is_log))
    return with_factor(fit, factor, noise, domain)


def needed_factor(actual: Tensor, predicted: Tensor, claimed: Tensor, noise: Tensor, log: Tensor) -> Tensor:
    """Return the factor (..., n_g) with which ε covers, with a margin, the error that noise does not explain.

    Args:
        actual: g, in the user's units (..., n_g).
        predicted: ĝ, in the user's units (..., n_g).
        claimed: The uncalibrated ε, on the outputs' scales (..., n_g).
        noise: The relative noise of g.
        log: The mask of the logarithmic outputs.
    """
    linear_error = (actual - predicted).abs() - noise * actual.abs()
    ratio = actual / predicted
    same_sign_error = ratio.abs().log().abs() - noise
    # No ratio reaches the other sign. There the error is the scaled ε whose band would be as wide as the miss.
    other_sign_error = (linear_error / predicted.abs()).log1p()
    log_error = torch.where(ratio > 0, same_sign_error, other_sign_error)
    scaled_error = torch.where(log, log_error, linear_error)
    # An undefined ratio, such as 0 / 0, asks for no widening. Nor does a negative one, where noise explains it all.
    return (_MARGIN * scaled_error / claimed).nan_to_num(0).clamp(max=_LARGEST_FACTOR)


def with_factor(fit: Fit, factor: Tensor, noise: Tensor, domain: Tensor) -> CalibratedModel:
    """Return the fit as a model in the user's units, with this calibration factor, (1,) or (n_g,)."""
    scaled_y = fit.outputs.forward(fit.samples.y)
    spread = output_spread(scaled_y)
    magnitude = torch.where(fit.outputs.log, 1.0, scaled_y.abs().amax(0))  # a logarithm's errors are relative already
    size = torch.maximum(magnitude, spread)
    return CalibratedModel(
        model=fit.model,
        factor=factor.to(F64).expand_as(size),
        noise=noise.expand_as(size),
        domain=domain,
        sampled=_ranges_by_setting(fit.samples.z, fit.inputs),
        size=size,
        spread=spread,
        inputs=fit.inputs,
        outputs=fit.outputs,
        input_names=fit.input_names,
        output_names=fit.output_names,
    )


def _latest(tests: Sequence[PredictionTest]) -> Iterator[PredictionTest]:
    """Yield the latest tests, the newest first. The last batch of queries counts whole, however large it is."""
    for age, test in enumerate(reversed(tests)):
        in_last_batch = test.prediction.n_samples == tests[-1].prediction.n_samples
        if age >= _LATEST_TESTS and not in_last_batch:
            return
        yield test


def _ranges_by_setting(z: Tensor, inputs: InputScales) -> Tensor:
    """Return the range (k, n_z, 2) of the points z (n, n_z) along each input, for each of their k settings."""
    groups = [z]
    if inputs.whole.any():
        groups = [z[members] for members in inputs.same_setting(z, z).unique(dim=0)]
    return torch.stack([torch.stack(group.aminmax(dim=0), 1) for group in groups])
