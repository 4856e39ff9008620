"""The trajectory's inputs, thinned to a few hundred points that stand for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from adaptsurr._tensors import F64, by_columns, evenly_spaced, far_apart, nearest_of
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.jumps import Brackets, brackets
from adaptsurr.refinement.reach import Reach

_SPREAD_OUT = 128  # points spaced evenly along the trajectory
_BY_WEIGHT = 48  # more where the answer is sensitive
_MIDWAY = 64  # and more halfway between samples, however close those are


@dataclass(frozen=True)
class Candidates:
    """What an acquisition chooses from. The bound is about the sum of `weights` · `epsilon`."""

    z: Tensor  # clipped to the domain: (m, n_z)
    weights: Tensor  # ∫ |w| dt over the stretch that each point stands for: (m, n_g)
    epsilon: Tensor  # (m, n_g)
    density: Tensor  # the peak of |w|ᵀε on that stretch: (m,)
    allowed: Tensor  # neither sampled already nor near a failure: (m,)
    model: CalibratedModel
    reach: Reach
    g: Tensor  # ĝ: (m, n_g)
    brackets: Brackets
    weighted: bool  # whether `weights` are the answer's, and not even ones in their place

    @property
    def exhausted(self) -> bool:
        return not self.allowed.any() and not len(self.brackets.middles)


def candidates(
    z: Tensor, weights: Tensor | None, dt: Tensor, epsilon: Tensor, model: CalibratedModel, reach: Reach
) -> Candidates:
    """Thin the points z (n, n_z), with their |w| dt and ε (n, n_g) and their dt (n,). No weights means even ones."""
    z = by_columns(z)
    spread = model.spread_near(z)
    weighted = weights is not None and bool(weights.any())
    if weights is None or not weighted:
        weights = dt[:, None] / spread
    z, terms = reach.clip(z), (weights * epsilon).sum(-1)
    # ε plays no part in the thinning: near its floor it is rough with roundoff, which would move the points.
    mass = (weights * spread).sum(-1).cumsum(0)
    quantiles = (torch.arange(_BY_WEIGHT, dtype=F64) + 0.382) / _BY_WEIGHT * mass[-1]
    heavy = z[torch.searchsorted(mass, quantiles).clamp(max=len(z) - 1)]
    gap = torch.nn.functional.pad(reach.gap(z, reach.succeeded), (1, 1))
    midway = z[(gap[1:-1] >= gap[:-2]) & (gap[1:-1] >= gap[2:])]
    points = _distinct(torch.cat([_far_apart(z, _SPREAD_OUT, reach), heavy, _far_apart(midway, _MIDWAY, reach)]))
    g = model.predict(points).detach()

    nearest = nearest_of(reach.to_unit(z), reach.to_unit(points))
    # Summed on the scales, since a logarithmic output may change by much over one stretch.
    summed = torch.zeros_like(g).index_add_(0, nearest, weights * spread) / model.spread_at(g)
    density = terms.new_zeros(len(points)).scatter_reduce_(0, nearest, (terms / dt).nan_to_num(0), "amax")
    new = reach.gap(points, reach.succeeded) > max(2e-4 * reach.extent(z).norm().item(), 1e-6)
    allowed = new & ~reach.near_failure(points)

    middles, shares = brackets(z, weights, epsilon, model)
    if len(middles):  # a bracket may become far narrower than two other samples are ever apart
        free = (reach.gap(middles, reach.succeeded) > 1e-11) & ~reach.near_failure(middles)
        middles, shares = middles[free], shares[free]
    return Candidates(
        points,
        summed,
        model.error_bound(points),
        density,
        allowed,
        model,
        reach,
        g,
        Brackets(middles, shares),
        weighted,
    )


def _distinct(z: Tensor) -> Tensor:
    """The same as `z.unique(dim=0)`, which takes a call of torch for each row."""
    rows = z.numpy()
    rows = rows[np.lexsort(rows.T[::-1])]
    return torch.from_numpy(rows[np.append(True, (rows[1:] != rows[:-1]).any(1))])


def _far_apart(z: Tensor, count: int, reach: Reach) -> Tensor:
    z = z[evenly_spaced(len(z), 4096)]
    return z[far_apart(reach.to_unit(z), count)]


def initial_design(early: Tensor, count: int, reach: Reach, seed: int) -> Tensor:
    """The trajectory's first input, which is known without a model, then a Latin hypercube over the domain.

    `early` (m, n_z) starts with that input. A setting takes only values that it has there: the rest may not exist.
    """
    cube = torch.tensor(qmc.LatinHypercube(early.shape[1], rng=seed).random(max(count - 1, 1)))
    design = reach.from_unit(cube)
    for i in reach.scales.whole.nonzero()[:, 0].tolist():
        settings = reach.clip(early)[:, i].unique()
        design[:, i] = settings[(cube[:, i] * len(settings)).long()]
    return torch.cat([reach.clip(early[:1]), design])[:count]
