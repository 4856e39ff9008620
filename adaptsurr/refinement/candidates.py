"""The trajectory's inputs, thinned to a few hundred points that stand for it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from adaptsurr._tensors import F64, evenly_spaced
from adaptsurr.refinement.calibration import CalibratedModel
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


def candidates(
    z: Tensor, weights: Tensor, dt: Tensor, epsilon: Tensor, model: CalibratedModel, reach: Reach
) -> Candidates:
    """Thin the points z (n, n_z), with their |w| dt and ε (n, n_g) and their dt (n,)."""
    if not weights.any():
        weights = dt[:, None] / model.spread
    z, terms = reach.clip(z), (weights * epsilon).sum(-1)
    # ε plays no part in the thinning: near its floor it is rough with roundoff, which would move the points.
    mass = (weights @ model.spread).cumsum(0)
    quantiles = (torch.arange(_BY_WEIGHT, dtype=F64) + 0.382) / _BY_WEIGHT * mass[-1]
    heavy = z[torch.searchsorted(mass, quantiles).clamp(max=len(z) - 1)]
    gap = torch.nn.functional.pad(reach.gap(z, reach.succeeded), (1, 1))
    midway = z[(gap[1:-1] >= gap[:-2]) & (gap[1:-1] >= gap[2:])]
    u = reach.to_unit(torch.cat([_far_apart(z, _SPREAD_OUT, reach), heavy, _far_apart(midway, _MIDWAY, reach)]))
    # On a fine lattice, rounding in the user's units cannot move a choice.
    extent = reach.extent(z)
    cell = 2 ** torch.log2((extent / 1024).clamp(min=1e-9)).add(0.1).floor()
    points = reach.from_unit((u / cell).round() * cell).unique(dim=0)

    nearest = torch.cat([reach.distances(block, points).argmin(1) for block in z.split(4096)])
    summed = weights.new_zeros(len(points), weights.shape[1]).index_add_(0, nearest, weights)
    density = terms.new_zeros(len(points)).scatter_reduce_(0, nearest, (terms / dt).nan_to_num(0), "amax")
    new = reach.gap(points, reach.succeeded) > max(2e-4 * extent.norm().item(), 1e-6)
    return Candidates(
        points, summed, model.error_bound(points), density, new & ~reach.near_failure(points), model, reach
    )


def _far_apart(z: Tensor, count: int, reach: Reach) -> Tensor:
    z = z[evenly_spaced(len(z), 4096)]
    u = reach.to_unit(z).numpy()
    chosen, gap = [0], ((u - u[0]) ** 2).sum(1)
    while len(chosen) < count and gap.max() > 1e-14:
        chosen.append(int((gap >= (1 - 1e-6) * gap.max()).argmax()))
        gap = gap.clip(max=((u - u[chosen[-1]]) ** 2).sum(1))
    return z[chosen]


def initial_design(start: Tensor, count: int, reach: Reach, seed: int) -> Tensor:
    """The trajectory's first input, which is known without a model, then a Latin hypercube over the domain."""
    cube = torch.tensor(qmc.LatinHypercube(len(start), rng=seed).random(max(count - 1, 1)))
    return torch.cat([reach.clip(start)[None], reach.from_unit(cube)])[:count]
