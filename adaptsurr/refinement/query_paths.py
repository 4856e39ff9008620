"""The paths along which a round looks for its next queries, when the solved model's own path is not enough."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from adaptsurr.basics.tensors import TINY
from adaptsurr.errors import SolveFailed
from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.error_bounds.paths import Path
from adaptsurr.refinement.error_bounds.replay import Replay
from adaptsurr.refinement.error_bounds.term_sensitivity import TermSensitivity, joint_effect
from adaptsurr.refinement.terms.term_fit import TermFit
from adaptsurr.surrogates.interface import CheckedModel


def paths_until_failure(failure: SolveFailed, fits: Sequence[TermFit]) -> list[Path]:
    """Return each term's inputs along the part that was solved. There is no answer, so their weights are zero."""
    paths = []
    for fit, inputs in zip(fits, failure.inputs, strict=True):
        model = fit.model
        z = fit.region.clip(inputs)
        # A surrogate that gives NaN inside the domain is the true cause, and this names it.
        CheckedModel(model.model).finite_prediction(model.inputs.forward(z))
        epsilon = model.error_bound(z)
        paths.append(Path(z, model.predict(z).detach(), epsilon, torch.zeros_like(epsilon), z.new_ones(len(z))))
    return paths


def paths_beyond_first_order(assessment: Assessment, replay: Replay | None, fits: Sequence[TermFit]) -> list[Path]:
    """Return each term's path for a round in which the first-order weights have failed, or say nothing.

    Those weights then share the choice equally with even ones along the same path, with the weights of each replay
    along its own path, and with as much of a replay as was solved before it failed.
    """
    even_weights = [term.measure[..., None, None] / term.spread for term in assessment.terms]
    alternatives = [
        _with_unit_bound(assessment.terms, assessment.combined_weights()),
        _with_unit_bound(assessment.terms, even_weights),
    ]
    for terms in replay.solves if replay else ():
        alternatives.append(_with_unit_bound(terms, _weights_of_equal_answers(terms)))

    failure = replay.failure if replay else None
    paths = []
    for k, fit in enumerate(fits):
        pieces = [alternative[k] for alternative in alternatives]
        if failure and len(failure.inputs[k]):
            pieces.append(_evenly_weighted(fit.region.clip(failure.inputs[k]), fit.model))
        paths.append(Path.joined(pieces))
    return paths


def _with_unit_bound(terms: Sequence[TermSensitivity], weights: Sequence[Tensor]) -> list[Path]:
    """Return the terms' paths, with these weights scaled so that Σ weights · ε over all of them is one."""
    pairs = list(zip(terms, weights, strict=True))
    bound = torch.stack([(of_term * term.epsilon).sum() for term, of_term in pairs]).sum().clamp(min=TINY)
    return [term.path(of_term / bound) for term, of_term in pairs]


def _weights_of_equal_answers(terms: Sequence[TermSensitivity]) -> list[Tensor]:
    """Sum the absolute weights over the answers, each scaled so that its bound, summed over the members, is one."""
    bounds = joint_effect(terms, [term.epsilon for term in terms]).sum(0).clamp(min=TINY)
    return [(term.absolute_weights / bounds).sum(-1) for term in terms]


def _evenly_weighted(z: Tensor, model: CalibratedModel) -> Path:
    """Return the points z (m, n_z) as a path, with even weights for which Σ weights · ε is one."""
    g = model.predict(z).detach()
    epsilon = model.error_bound(z)
    weights = 1 / model.spread_at(g)
    return Path(z, g, epsilon, weights / (weights * epsilon).sum().clamp(min=TINY), z.new_ones(len(z)))
