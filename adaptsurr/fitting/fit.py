"""A surrogate fitted as the loop wants it: on scales, to the samples that matter, and in pieces if g jumps."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from adaptsurr.basics.distances import distances
from adaptsurr.basics.tensors import domain_width
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.fitting.choosing_scales import is_near_window, with_requested_logarithms_only
from adaptsurr.fitting.fitter import Fit, Fitter, Scales, fitter_for
from adaptsurr.fitting.output_scales import Targets
from adaptsurr.fitting.pieces import PiecewiseModel
from adaptsurr.fitting.scale_policies import scale_policy_for
from adaptsurr.fitting.screening import MOST_SCREENED
from adaptsurr.fitting.splitting import label_pieces
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.interface import CheckedModel, Model, Surrogate
from adaptsurr.surrogates.scales import InputScales
from adaptsurr.surrogates.scaling import output_spread

_SAMPLES_TO_SHOW_A_KINK = 5  # a piece with fewer cannot tell a kink from a curve, so its own ε is not believed
_KINK_SHARE = 0.25  # a kink in the middle of a gap misses the chord by this, times the gap and the change of slope
_LARGEST_KINK_GAIN = 1e3  # the gain widens ε over the whole piece, so one tiny ε must not make it boundless
_WHOLE_INPUT_UNIT = 1e-3  # of distance, which puts other settings far beyond any sample of a point's own


def fit(term: TermSpec, surrogate: Surrogate, samples: Samples, inputs: InputScales, last: Fit | None = None) -> Fit:
    """Choose the outputs' scales, look for jumps, and fit the surrogate to the samples near the window.

    Args:
        term: The term, with its domain and the scales that the user asked for.
        surrogate: The surrogate to fit.
        samples: All the samples, in the user's units.
        inputs: The scales and the window that the loop has chosen for the inputs.
        last: An earlier fit. A model with `refit` starts from it, if the scales are still the same.
    """
    fitter = fitter_for(surrogate)
    policy = scale_policy_for(surrogate)
    inputs = policy.allowed_inputs(term, inputs)
    samples = samples.subset(is_near_window(inputs, term.domain, samples.z))

    targets = Targets(term, samples, fitter.baseline(samples))
    requested = Scales(with_requested_logarithms_only(term, inputs), targets.requested_scales())
    preferred = Scales(inputs, targets.best_scales(inputs))
    scales = policy.choose(fitter, samples, preferred, requested)

    fitted = _fit_in_pieces(fitter, targets, scales, policy.refusal) or fitter.fit(samples, scales, last)
    return replace(fitted, input_names=term.input_labels, output_names=term.output_labels(samples.y.shape[1]))


def _fit_in_pieces(fitter: Fitter, targets: Targets, scales: Scales, refusal: type[Exception]) -> Fit | None:
    """Return a fit with a model for each side of g's jumps, or None if none is found or the surrogate refuses."""
    samples = targets.samples
    if len(samples) > MOST_SCREENED:  # the search for jumps screens all the samples, which would take too long
        return None
    scaled_targets = targets.scaled(scales.outputs)
    labels = label_pieces(scales.inputs.to_unit(samples.z), scaled_targets)
    if labels.any():
        with suppress(refusal):  # a plug-in may refuse a side with few samples
            model = _piecewise_model(fitter, samples, scales, labels, scaled_targets)
            return Fit(model, scales.inputs, scales.outputs, samples)
    return None


def _piecewise_model(
    fitter: Fitter, samples: Samples, scales: Scales, labels: Tensor, scaled_targets: Tensor
) -> PiecewiseModel:
    """Fit the samples of each label (n,) on their own, and find the gain by which each model's ε must widen."""
    inputs = scales.inputs
    overall_spread = output_spread(scaled_targets)
    models = []
    gains = []
    for label in labels.unique():
        members = labels == label
        piece = samples.subset(members)
        model = fitter.with_own_surrogate().fit(piece, scales).model
        if_constant = _gain_for_constant_outputs(scaled_targets[members], overall_spread)
        if_sparse = _gain_for_few_samples(model, inputs, piece.z, overall_spread)
        models.append(model)
        gains.append(torch.maximum(if_constant, if_sparse))
    return PiecewiseModel(
        models=tuple(models),
        gains=torch.stack(gains),
        z=inputs.forward(samples.z),
        labels=labels,
        width=torch.where(inputs.whole, _WHOLE_INPUT_UNIT, domain_width(inputs.box)),
    )


def _gain_for_constant_outputs(scaled_targets: Tensor, overall_spread: Tensor) -> Tensor:
    """Return the gain (n_g,) that sizes ε by the spread of all samples, for outputs that are constant on a piece.

    Such an output has no spread of its own to size its ε by, and `output_spread` has given its size instead.
    """
    own_spread = output_spread(scaled_targets)
    is_constant = own_spread > 2 * scaled_targets.std(0, correction=0)  # for any other, the spread is the deviation
    return torch.where(is_constant, overall_spread / own_spread, 1.0)


def _gain_for_few_samples(model: Model, inputs: InputScales, z: Tensor, spread: Tensor) -> Tensor:
    """Return the gain (n_g,) with which ε allows for a kink between a piece's samples z, if they are very few.

    It is set in the middle of the widest gap between a sample and its nearest neighbour of the same setting.
    """
    u = inputs.to_unit(z)
    separations = distances(u, u).masked_fill(~inputs.same_setting(z, z), torch.inf).fill_diagonal_(torch.inf)
    gaps, neighbours = separations.min(1)
    if len(z) >= _SAMPLES_TO_SHOW_A_KINK or gaps.isinf().all():
        return torch.ones_like(spread)
    widest = int(gaps.nan_to_num(posinf=0).argmax())  # a sample that is alone at its setting has no gap
    middle = inputs.forward(z[[widest, int(neighbours[widest])]]).mean(0)
    kink_error = spread * gaps[widest] * _KINK_SHARE  # for a change of slope of one spread per window
    gain = kink_error / CheckedModel(model).error_bound(middle)
    return gain.nan_to_num(1).clamp(1, _LARGEST_KINK_GAIN)  # NaN is 0 / 0: repeated samples, with an ε of zero
