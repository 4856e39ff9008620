"""Which rows of a large table to fit. A fit needs time like n³, and only what is near the trajectory matters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from adaptsurr.basics.tensors import evenly_spaced, far_apart
from adaptsurr.fitting.calibration import needed_factor, with_factor
from adaptsurr.fitting.choosing_scales import nearby
from adaptsurr.fitting.fit import Fit
from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.interface import CheckedModel

MOST_FITTED = 300  # rows. With no more than these, all are fitted
_FOCUS = 128  # points that stand for the trajectory
_NEAREST = 160  # rows
_SPREAD_OUT = 60  # rows from all round it, since on a grid the nearest may all lie in one plane
_ADDED = 40  # rows that the fit has missed, in each of two passes


class Selected(NamedTuple):
    fit: Fit
    factor: Tensor  # by which ε must widen to cover the rows near the trajectory that were left out: (n_g,)


def focus_on(z: Tensor, region: QueryRegion) -> Tensor:
    """From the inputs along a trajectory (m, n_z)."""
    z = region.clip(z[evenly_spaced(len(z), 4096)])
    return z[far_apart(region.to_unit(z), _FOCUS)]


def fit_near(
    fit: Callable[[Samples], Fit],
    samples: Samples,
    own: Tensor,
    focus: Tensor | None,
    region: QueryRegion,
    noise: Tensor,
) -> Selected:
    """`own` (n,) marks the loop's queries, which are always fitted. Without a `focus`, rows are taken from all over."""
    z, y = samples
    if int((~own).sum()) <= MOST_FITTED:
        return Selected(fit(samples), y.new_ones(1))
    u, chosen = region.to_unit(z), own.clone()
    around = (nearby(region.scales, region.domain, z) & ~region.outside(z, 0.25)).nonzero()[:, 0]
    around = around if len(around) >= _SPREAD_OUT else torch.arange(len(z))
    chosen[around[far_apart(u[around], _SPREAD_OUT)]] = True
    if focus is None:
        return Selected(fit(Samples(z[chosen], y[chosen])), y.new_ones(1))

    path = region.to_unit(focus).numpy()
    ranked = KDTree(u.numpy()).query(path, _NEAREST)[1].T.flatten()
    nearest = list(dict.fromkeys(ranked.tolist()))[:_NEAREST]
    chosen[nearest] = True
    # The rows that are as close as those are free tests, and show a feature that falls between the chosen ones.
    to_path = torch.from_numpy(KDTree(path).query(u.numpy())[0])
    spacing = KDTree(path).query(path, 2)[0][:, 1].max() if len(path) > 1 else 0.0
    close = to_path <= to_path[nearest].max() + spacing
    for passes_left in (2, 1, 0):
        fitted, rows = fit(Samples(z[chosen], y[chosen])), (close & ~chosen).nonzero()[:, 0]
        if not len(rows):
            return Selected(fitted, y.new_ones(1))
        needed = _needed(fitted, z[rows], y[rows], noise, region.domain)
        worst, order = needed.amax(1).sort(descending=True)
        if not passes_left or worst[0] <= 3:
            break
        missed = rows[order[worst > 1.5]]
        chosen[missed[far_apart(u[missed], _ADDED)]] = True
    return Selected(fitted, needed.amax(0).clamp(min=1))


def _needed(fit: Fit, z: Tensor, y: Tensor, noise: Tensor, domain: Tensor) -> Tensor:
    trial = with_factor(fit, torch.ones(1), noise, domain)
    return needed_factor(
        y, CheckedModel(trial).finite_prediction(z), trial.raw_step(z) + trial.bracket(z), noise, trial.outputs.log
    )
