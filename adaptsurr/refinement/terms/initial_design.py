"""The first queries of a term, which are chosen before there is a surrogate."""

from __future__ import annotations

import torch
from scipy.stats import qmc
from torch import Tensor

from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.refinement.acquisition import fill_domain

DESIGN_SIZE = 3  # points before the first fit, whatever n_z: later ones lie on the path, and are worth more
_SAME_POINT = 1e-3  # in the unit box. So few points must lie well apart to tell anything


def next_design_points(known_inputs: Tensor, region: QueryRegion, batch: int, seed: int) -> Tensor:
    """Return up to `batch` points of the initial design that were not tried yet. If all were, fill the domain."""
    size = max(DESIGN_SIZE, batch)
    design = _design(known_inputs, size, region, seed)
    untried = region.gap(design, torch.cat([region.succeeded, region.failed])) > _SAME_POINT
    repeats_an_earlier = (region.distances(design, design) <= _SAME_POINT).tril(-1).any(1)
    new = untried & ~repeats_an_earlier
    wanted = min(batch, size - len(region.succeeded))
    return design[new][:wanted] if new.any() else fill_domain(region, wanted)


def _design(known_inputs: Tensor, size: int, region: QueryRegion, seed: int) -> Tensor:
    """Return the first of the model's known inputs (m, n_z), and then a Latin hypercube over the domain.

    An integer input takes only values that it has among the known inputs, since others may not exist.
    """
    known = region.clip(known_inputs)
    cube = torch.tensor(qmc.LatinHypercube(known.shape[1], rng=seed).random(size - 1))
    design = region.from_unit(cube)
    for i in region.scales.whole.nonzero()[:, 0].tolist():
        settings = known[:, i].unique()
        design[:, i] = settings[(cube[:, i] * len(settings)).long()]
    return torch.cat([known[:1], design])
