"""Which term to query next, and at which points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import as_float64
from adaptsurr.errors import InputError
from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.refinement.acquisition import Acquisition, bisections, density, widest_gap
from adaptsurr.refinement.error_bounds.candidates import SAME_POINT, Candidates
from adaptsurr.refinement.error_bounds.round_size import round_size
from adaptsurr.refinement.rounds import RoundResult
from adaptsurr.refinement.stopping.confirmation import CONFIRMATIONS
from adaptsurr.refinement.stopping.replicates import replicates_differ, scatter_is_known
from adaptsurr.refinement.terms.term_fit import TermFit

_NEGLIGIBLE = 0.03  # share of the bound, under which a term is left alone however cheap it is
_PROBE_REACH = 0.01  # of the samples' spacing. A smooth g is predicted about that much better there than between them


class Choice(NamedTuple):
    """The points z (k, n_z) to query next, all of one term."""

    fit: TermFit
    z: Tensor


def choose(round_: RoundResult, acquisition: Acquisition, count: int, most: int) -> Choice:
    """Choose up to `count` points, of the term whose first point takes most off the bound for its cost.

    Once the bound is met, the terms are confirmed in turn, the cheapest first. A random term may have larger
    rounds, of up to `most` points.
    """
    if (k := round_.verdict.term_to_probe) is not None:
        assert round_.assessment is not None  # the run was about to converge
        fit = round_.fits[k]
        probe = _beside_a_sample(round_.assessment.terms[k].z.flatten(0, 2), fit.region)
        probe = _lawful(probe, fit.region, count=1)
        return Choice(fit, probe if len(probe) else widest_gap(round_.candidates[k], probe))

    costs = [fit.term.spec.cost for fit in round_.fits]
    confirmations_left = round_.verdict.confirmations_left
    unconfirmed = [k for k, left in enumerate(confirmations_left) if left]
    if unconfirmed:
        k = min(unconfirmed, key=costs.__getitem__)
        if round_.fits[k].model.is_random:
            return _choice_of_random_term(round_, k, acquisition, min(confirmations_left[k], most))
        return Choice(
            round_.fits[k], _confirming_points(round_.candidates[k], acquisition, count, confirmations_left[k])
        )

    def offer(k: int) -> Tensor:
        fit = round_.fits[k]
        if not fit.model.is_random:
            return _points(round_.candidates[k], acquisition, count)
        size = max(round_size(round_.assessment, k, fit.term.stored.n_samples), count)
        return _choice_of_random_term(round_, k, acquisition, min(size, most)).z

    # A random term whose replicates have not differed yet holds the run up, however small its share of the bound.
    unseen = [k for k, fit in enumerate(round_.fits) if not scatter_is_known(fit)]
    is_held_up = round_.assessment is not None and (round_.assessment.bound <= round_.assessment.tolerance).all()
    offers = {k: offer(k) for k in (unseen if unseen and is_held_up else _terms_worth_asking(round_.candidates))}

    def gain_for_cost(k: int) -> float:
        if not len(offers[k]):
            return -1.0  # so that any term with a point to offer goes first
        candidates = round_.candidates[k]
        return candidates.rule.gain(candidates, offers[k][0]) / costs[k]

    # A single offer is taken without the work of estimating its gain.
    k = max(offers, key=gain_for_cost) if len(offers) > 1 else next(iter(offers))
    return Choice(round_.fits[k], offers[k])


def _choice_of_random_term(round_: RoundResult, k: int, acquisition: Acquisition, count: int) -> Choice:
    """Choose `count` points, which may repeat each other and the samples.

    The last goes to the widest gap, in case the mean has a feature there. Until two replicates have differed, the
    first repeats another point, to show whether the seed is fixed.
    """
    fit = round_.fits[k]
    candidates = round_.candidates[k]
    points = _within_domain(acquisition(candidates, count), fit.region, count)
    if not len(points):
        points = density(candidates, count)
    if not len(points):
        return Choice(fit, points)
    points = points[torch.arange(count) % len(points)]
    if count > 1 and len(in_gap := widest_gap(candidates, points[:-1])):
        points[-1] = in_gap[0]
    if not replicates_differ(fit.term.stored.samples):
        points[0] = points[1] if count > 1 else fit.region.succeeded[-1]
    return Choice(fit, points)


def _beside_a_sample(path: Tensor, region: QueryRegion) -> Tensor:
    """Return the new point (1, n_z) of a path (m, n_z) that is nearest to a sample.

    A path with few points may have none that is near enough. The point is then between that one and the sample.
    """
    path = region.clip(path)
    gaps = region.gap(path, region.succeeded)
    gaps[(gaps <= SAME_POINT) | region.near_failure(path)] = torch.inf
    point = path[[int(gaps.argmin())]]
    reach = _PROBE_REACH * region.extent(path).norm() / len(region.succeeded)
    if gaps.min() <= reach:
        return point
    sample = region.succeeded[region.distances(point, region.succeeded).argmin(1)]
    return torch.where(region.scales.whole, sample, sample.lerp(point, _PROBE_REACH))


def _terms_worth_asking(candidates: Sequence[Candidates]) -> list[int]:
    """Return the terms that have a new point and a share of the bound that is not negligible.

    If the answers give no term a weight, each term's share is that of its ε beside its spread. If no term has a new
    point, the first stands in, so that there is always a choice.
    """
    with_new_points = [k for k, of_term in enumerate(candidates) if not of_term.exhausted] or [0]
    with_weights = [k for k in with_new_points if candidates[k].has_weights] or with_new_points
    bounds = {k: (candidates[k].weights * candidates[k].epsilon).sum().item() for k in with_weights}
    least = _NEGLIGIBLE * sum(bounds.values())
    return [k for k, bound in bounds.items() if not bound < least]  # a bound of NaN is not negligible


def _confirming_points(candidates: Candidates, acquisition: Acquisition, count: int, left: int) -> Tensor:
    """Choose up to `count` of the queries that are `left` to confirm a bound.

    The last but one is the acquisition's. All others go to the widest gaps, in case ε misses a feature there.
    """

    def on_the_path(candidates: Candidates, count: int) -> Tensor:
        """Only the path's own points confirm a bound."""
        points = _lawful(acquisition(candidates, count), candidates.region, count)
        return points if candidates.region.on_path(points, candidates.z).all() else density(candidates, count)

    count = min(count, left)
    includes_last_but_one = left - count < CONFIRMATIONS <= left
    n_acquired = int(includes_last_but_one)
    return _points(candidates, on_the_path, n_acquired, n_gaps=count - n_acquired)


def _points(candidates: Candidates, acquisition: Acquisition, n_acquired: int, n_gaps: int = 0) -> Tensor:
    """Choose `n_acquired` points by bisecting jumps and by the acquisition, and `n_gaps` in the widest gaps.

    So that the run can go on, an empty choice falls back on the widest gap, and then on a bisection.
    """
    region = candidates.region
    points = bisections(candidates, n_acquired)
    n_more = n_acquired - len(points)
    if n_more:
        acquired = _lawful(acquisition(candidates, n_more), region, n_more)
        points = torch.cat([points, acquired[region.gap(acquired, points) > 0]])
    if not len(points):
        n_gaps = max(n_gaps, 1)
    for _ in range(n_gaps):
        points = torch.cat([points, widest_gap(candidates, points)])
    return points if len(points) else bisections(candidates, 1)


def _lawful(points: Tensor, region: QueryRegion, count: int) -> Tensor:
    """Hold a user's acquisition to the rules: in the domain, whole where it must be, and nothing twice."""
    points = _within_domain(points, region, count)
    repeats_an_earlier = (region.distances(points, points) == 0).tril(-1).any(1)
    untried = region.gap(points, torch.cat([region.succeeded, region.failed])) > 0
    return points[untried & ~repeats_an_earlier]


def _within_domain(points: Tensor, region: QueryRegion, count: int) -> Tensor:
    points = as_float64(points, "The acquisition's points")
    n_z = len(region.domain)
    if points.dim() != 2 or points.shape[1] != n_z or len(points) > count:
        raise InputError(f"An acquisition must return up to ({count}, {n_z}); got {tuple(points.shape)}.")
    return region.clip(torch.where(region.scales.whole, points.round(), points))
