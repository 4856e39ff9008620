"""Rules for choosing the next queries. Each takes the candidates and a count k, and returns up to k points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from adaptsurr._tensors import F64, by_columns
from adaptsurr.refinement.candidates import Candidates
from adaptsurr.refinement.reach import Reach

Acquisition = Callable[[Candidates, int], Tensor]


def lookahead(candidates: Candidates, count: int) -> Tensor:
    """The points that leave the smallest bound once their values are known, each given those before it."""
    model, z = candidates.model, candidates.z
    covariance = model.raw_covariance(z)
    if covariance is None:
        return density(candidates, count)
    u = model.inputs.to_unit(z)
    same = model.inputs.same_setting(z, z)[..., None]
    low, high = (corner.expand_as(u) for corner in model.sampled_box(z))
    allowed, chosen = candidates.allowed.clone(), list[int]()
    while len(chosen) < count and allowed.any():
        if chosen:
            covariance = _given(covariance, chosen[-1])
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-300)
        left = torch.addcmul(variance[:, None], covariance / variance[..., None], covariance, value=-1)
        step = left.clamp_(min=0).sqrt_().permute(1, 2, 0).mul_(model.factor)  # (query, point, n_g)
        # A query widens the box round the samples, so no kink comes to hide at a point that is inside it.
        beyond = ((u < low) | (u > high)).any(1).nonzero()[:, 0]
        if len(beyond):
            boxes = _widened(low[beyond], high[beyond], u[:, None], same[:, beyond])
            step.index_add_(1, beyond, model.hidden_kink(u[beyond], *boxes))
        widths = model.outputs.width(candidates.g, step).permute(2, 0, 1)
        best = _best(-(widths @ candidates.weights.T[..., None]).sum((0, 2)), allowed)
        low, high = _widened(low, high, u[best], same[best])
        chosen.append(best)
        if len(chosen) < count:
            allowed &= _apart(candidates, best)
    return candidates.z[chosen]


def _given(covariance: Tensor, index: int) -> Tensor:
    """The covariance (n_g, m, m) that is left once the value at one of its points is known."""
    column = covariance[:, index]
    return covariance - column[..., None] * (column / column[:, index, None].clamp(min=1e-300))[:, None]


def _widened(low: Tensor, high: Tensor, query: Tensor, same_setting: Tensor) -> tuple[Tensor, Tensor]:
    """The corners of each point's box of samples, after a query."""
    query = by_columns(torch.broadcast_tensors(query, low)[0])
    if same_setting.all():
        return query.minimum(low), query.maximum(high)
    return torch.where(same_setting, query.minimum(low), low), torch.where(same_setting, query.maximum(high), high)


def gain(candidates: Candidates, z: Tensor) -> float:
    """About how much a query at z (n_z,) takes off the bound."""
    model, reach = candidates.model, candidates.reach
    points = torch.cat([z[None], candidates.z])
    if (covariance := model.raw_covariance(points)) is None:  # then ε is taken to go with the gap between samples
        gap = reach.gap(candidates.z, reach.succeeded)
        left = (reach.gap(candidates.z, z[None]) / gap).nan_to_num(1).clamp(max=1)[:, None]
    else:
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-300)
        left = (1 - covariance[:, 0] / variance * covariance[:, 0] / variance[:, :1]).clamp(0, 1).sqrt().T[1:]
    removable = (candidates.epsilon - model.noise * candidates.g.abs()).clamp(min=0)
    return (candidates.weights * removable * (1 - left)).sum().item()


def density(candidates: Candidates, count: int) -> Tensor:
    """The peaks of the bound's density. It needs only ε, so it works with any surrogate."""
    return _peaks(candidates, candidates.density, count)


def variance(candidates: Candidates, count: int) -> Tensor:
    """A baseline: the largest ε on the trajectory, whatever its effect."""
    return _peaks(candidates, (candidates.epsilon / candidates.model.spread_at(candidates.g)).sum(-1), count)


def space_filling(candidates: Candidates, count: int) -> Tensor:
    """A baseline: points that fill the domain, wherever the trajectory is."""
    return fill_domain(candidates.reach, count)


def widest_gap(candidates: Candidates, taken: Tensor) -> Tensor:
    """The point, if any, that best fills a gap between samples where g matters. It does not trust ε at all."""
    reach = candidates.reach
    gap = reach.gap(candidates.z, torch.cat([reach.succeeded, taken]))
    allowed = candidates.allowed & (gap > 0)
    left = torch.minimum(gap, reach.distances(candidates.z, candidates.z))
    weights = (candidates.weights * candidates.model.spread_at(candidates.g)).sum(-1)
    # Where g has no effect at all, it may be short of a threshold.
    score = -left.square() @ torch.where(weights > 0, weights, weights.mean() / 4)
    return candidates.z[[_best(score, allowed)] if allowed.any() else []]


def bisections(candidates: Candidates, count: int) -> Tensor:
    """The middles of the brackets whose halving gains more than a query elsewhere, which takes about half the rest."""
    (middles, shares), reach = candidates.brackets, candidates.reach
    worth = (shares > (1 - shares.sum()) / 2) | ~candidates.allowed.any()
    chosen = middles[:0]
    for z in middles[worth].split(1) if worth.any() else ():  # the members of an ensemble share their brackets
        if len(chosen) < count and reach.gap(z, chosen) > reach.gap(z, reach.succeeded):
            chosen = torch.cat([chosen, z])
    return chosen


def fill_domain(reach: Reach, count: int) -> Tensor:
    """Of a long Sobol sequence, the points furthest from all that were tried."""
    reach = replace(reach, scales=replace(reach.scales, window=reach.domain))
    pool = reach.from_unit(torch.quasirandom.SobolEngine(len(reach.domain)).draw(2048, dtype=F64))
    gap = reach.gap(pool, torch.cat([reach.succeeded, reach.failed]))
    if len(reach.succeeded):
        gap[reach.near_failure(pool)] = 0
    chosen: list[int] = []
    while len(chosen) < count and gap.max() > 1e-6:
        chosen.append(_best(gap, gap > 0))
        gap = torch.minimum(gap, reach.gap(pool, pool[chosen[-1:]]))
    return pool[chosen]


def _peaks(candidates: Candidates, score: Tensor, count: int) -> Tensor:
    """Take the peak, damp the score as far round it as the nearest sample, and repeat."""
    reach, allowed, chosen = candidates.reach, candidates.allowed.clone(), list[int]()
    gap = reach.gap(candidates.z, reach.succeeded)
    while len(chosen) < count and allowed.any():
        chosen.append(_best(score, allowed))
        closer = torch.minimum(gap, reach.gap(candidates.z, candidates.z[chosen[-1:]]))
        score, gap = score * (closer / gap).nan_to_num(0) ** 2, closer
        allowed &= _apart(candidates, chosen[-1])
    return candidates.z[chosen]


def _apart(candidates: Candidates, index: int) -> Tensor:
    """Which candidates may join a batch that has this one."""
    reach, z = candidates.reach, candidates.z
    return reach.gap(z, z[[index]]) > max(2e-3 * reach.extent(z).norm().item(), 1e-6)


def _best(score: Tensor, allowed: Tensor) -> int:
    """The first allowed index with the top score, up to roundoff, so that a tie falls the same way in any units."""
    score = score.masked_fill(~allowed, -torch.inf)
    top = score.max()
    return int(((score >= top - 1e-6 * top.abs().clamp(max=1e300)) & allowed).int().argmax())


ACQUISITIONS: dict[str, Acquisition] = {rule.__name__: rule for rule in (lookahead, density, variance, space_filling)}
