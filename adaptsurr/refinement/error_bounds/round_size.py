"""How many more queries the scatter of g needs, and how many of them one round asks for."""

from __future__ import annotations

import math

import torch

from adaptsurr.basics.tensors import TINY
from adaptsurr.fitting.random_error.model import ScatteredModel
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.error_bounds.statistical import Statistical

_FEWEST_TO_JUDGE = 12  # samples, from which the scatter and the weights are known well enough for a forecast
_LEAST_GROWTH = 1 / 16  # of the samples in one round, so that the rounds grow only like their logarithm
_LEAST_ROUND = 3  # queries: two replicates, and one for the widest gap
_BEYOND_FLOOR = 1 / 2  # of the samples: the most that a round counts on beyond the floor
_MOST_GROWTH = 1.0  # since the path and the scatter may still change
_SHARE_OF_NEED = 1 / 2  # that a round asks for, since a forecast that is too high would waste queries
_MOST_FORECAST = 1e12  # for a tolerance of zero


def queries_still_needed(assessment: Assessment | None) -> int:
    """Estimate them from the floor N = (k Σ |w|σ / tolerance)², which no allocation beats. Zero if g is not random."""
    if assessment is None:
        return 0
    return sum(_needed_by_term(assessment, k) for k in range(len(assessment.terms)))


def round_size(assessment: Assessment | None, k: int, n_samples: int) -> int:
    """Return how many queries of the random term k, which has these samples, one round should ask for."""
    wanted = _LEAST_GROWTH * n_samples
    if assessment is not None:
        # A bound falls like 1/√n. That also counts what the floor leaves out, such as how little the scatter is known.
        excess = (assessment.bound / assessment.tolerance).nan_to_num(0, _MOST_FORECAST).max().item()
        from_bound = n_samples * (min(excess, _MOST_FORECAST) ** 2 - 1)
        needed = min(from_bound, _needed_by_term(assessment, k) + _BEYOND_FLOOR * n_samples)
        wanted = max(wanted, min(_SHARE_OF_NEED * needed, _MOST_GROWTH * n_samples))
    return max(math.ceil(wanted), _LEAST_ROUND)


def _needed_by_term(assessment: Assessment, k: int) -> int:
    term = assessment.terms[k]
    model = term.model
    rule = assessment.target.rule
    if not isinstance(model, ScatteredModel) or not isinstance(rule, Statistical):
        return 0
    n_samples = model.scatter.n_samples
    if n_samples < _FEWEST_TO_JUDGE:
        return 0
    deviations = term.evaluate(lambda z, g: model.deviation_of_a_call(z))
    by_output = torch.einsum("spigq,spig->sqg", term.absolute_weights, deviations)
    of_one_query = torch.einsum("sqg,gh,sqh->sq", by_output, model.scatter.correlation, by_output).sqrt()
    risk = (1 - rule.confidence) / assessment.value.numel()
    quantile = -torch.special.ndtri(torch.tensor(risk / 2, dtype=of_one_query.dtype))
    floor = (quantile * of_one_query / assessment.tolerance.clamp(min=TINY)).square().max().item()
    return max(math.ceil(min(floor, _MOST_FORECAST)) - n_samples, 0) if floor > 0 else 0
