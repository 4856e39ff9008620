"""Which rows of a large table to fit. A fit needs time like n³, and only what is near the trajectory matters.

The fit takes the rows that are nearest to the trajectory, and some from all round it. The other rows that are as
close are free tests, and show a feature that falls between the chosen ones. Those that the fit misses are added, and
it is made again. Whatever it misses in the end widens ε.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from adaptsurr.basics.distances import farthest_point_indices
from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.fitting.calibration import needed_factor, with_factor
from adaptsurr.fitting.choosing_scales import is_near_window
from adaptsurr.fitting.fitter import Fit
from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.interface import CheckedModel

# The rows of a fit, which trade its accuracy against its time. The parts below add up to the first.
MOST_FITTED = 300  # a table with no more rows than this is fitted whole
_NEAREST_ROWS = 160
_SPREAD_OUT_ROWS = 60  # from all round the trajectory, since on a grid the nearest may all lie in one plane
_ROWS_PER_REFIT = 40  # of those that the fit has missed
_MOST_REFITS = 2

_FOCUS_POINTS = 128  # that stand for the trajectory. They are fewer than the nearest rows, so that each gets one
_MOST_FOCUS_CANDIDATES = 4096  # points of the trajectory from which those are picked, which limits the time
_DOMAIN_MARGIN = 0.25  # share of the window. Rows just outside the domain still inform its edge

# Factors by which ε would have to widen to cover a row.
_FACTOR_TO_REFIT = 3  # under this, widening ε is cheaper than another fit
_FACTOR_OF_A_MISS = 1.5  # the calibration's margin, so a row that needs more lies outside ε


class TableFit(NamedTuple):
    """A fit to some of a table's rows."""

    fit: Fit
    factor: Tensor  # by which ε must widen to cover the rows near the trajectory that were left out: (1,) or (n_g,)


def focus_on(z: Tensor, region: QueryRegion) -> Tensor:
    """Return a few well-spread points of the domain that stand for a trajectory's inputs (m, n_z)."""
    candidates = region.clip(z[evenly_spaced(len(z), _MOST_FOCUS_CANDIDATES)])
    return candidates[farthest_point_indices(region.to_unit(candidates), _FOCUS_POINTS)]


def fit_near(
    fit: Callable[[Samples], Fit],
    samples: Samples,
    own: Tensor,
    focus: Tensor | None,
    region: QueryRegion,
    noise: Tensor,
) -> TableFit:
    """Fit the rows that matter to a trajectory, or all of them if they are few.

    Args:
        fit: Fits the surrogate to a training set.
        samples: All the rows.
        own: The mask (n,) of the loop's own queries, which are always passed to `fit`.
        focus: The result of `focus_on`. With None, rows are taken from all over the window.
        region: The domain and its scales.
        noise: The relative noise of g.
    """
    no_widening = samples.y.new_ones(1)
    if int((~own).sum()) <= MOST_FITTED:
        return TableFit(fit(samples), no_widening)
    u = region.to_unit(samples.z)
    chosen = own.clone()
    chosen[_spread_out_rows(samples.z, u, region)] = True
    if focus is None:
        return TableFit(fit(samples.subset(chosen)), no_widening)

    nearest, is_close = _rows_near_path(u, region.to_unit(focus))
    chosen[nearest] = True
    refits_left = _MOST_REFITS
    while True:
        fitted = fit(samples.subset(chosen))
        test_rows = (is_close & ~chosen).nonzero()[:, 0]
        if not len(test_rows):
            return TableFit(fitted, no_widening)
        factors = _needed_factors(fitted, samples.subset(test_rows), noise, region.domain)
        worst_first, order = factors.amax(1).sort(descending=True)
        if not refits_left or worst_first[0] <= _FACTOR_TO_REFIT:
            return TableFit(fitted, factors.amax(0).clamp(min=1))
        missed = test_rows[order[worst_first > _FACTOR_OF_A_MISS]]
        chosen[missed[farthest_point_indices(u[missed], _ROWS_PER_REFIT)]] = True
        refits_left -= 1


def _spread_out_rows(z: Tensor, u: Tensor, region: QueryRegion) -> Tensor:
    """Return the indices of rows that are far apart, from round the window if it has enough. u is z in unit terms."""
    is_relevant = is_near_window(region.scales, region.domain, z) & ~region.outside(z, _DOMAIN_MARGIN)
    rows = is_relevant.nonzero()[:, 0]
    if len(rows) < _SPREAD_OUT_ROWS:
        rows = torch.arange(len(z))
    return rows[farthest_point_indices(u[rows], _SPREAD_OUT_ROWS)]


def _rows_near_path(u: Tensor, path: Tensor) -> tuple[list[int], Tensor]:
    """Return the indices of the rows u (n, n_z) nearest to the path's points, and the mask (n,) of all as close."""
    rows = u.numpy()
    points = path.numpy()
    _, neighbours = KDTree(rows).query(points, _NEAREST_ROWS)
    by_rank = neighbours.T.flatten().tolist()  # every point's nearest row, then every point's second nearest, ...
    nearest = list(dict.fromkeys(by_rank))[:_NEAREST_ROWS]

    path_tree = KDTree(points)
    to_path = torch.from_numpy(path_tree.query(rows)[0])
    spacing = 0.0  # of the points. A row between two of them may be on the trajectory all the same
    if len(points) > 1:
        to_self_and_next, _ = path_tree.query(points, 2)
        spacing = to_self_and_next[:, 1].max()
    return nearest, to_path <= to_path[nearest].max() + spacing


def _needed_factors(fit: Fit, tests: Samples, noise: Tensor, domain: Tensor) -> Tensor:
    """Return the factor (n, n_g) by which the fit's own ε must widen to cover each of the tests."""
    model = with_factor(fit, torch.ones(1), noise, domain)
    predicted = CheckedModel(model).finite_prediction(tests.z)
    claimed = model.uncalibrated_epsilon(tests.z) + model.jump_allowance(tests.z)
    return needed_factor(tests.y, predicted, claimed, noise, model.outputs.log)
