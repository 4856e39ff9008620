"""Where the true g may be queried: inside the domain, and away from where it has failed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.blocks import column_major, in_blocks
from adaptsurr.basics.distances import distance_to_nearest, distances
from adaptsurr.surrogates.scales import InputScales

# Distances outside the domain, as shares of the window's width.
_ROUNDING_MARGIN = 1e-9  # a point that is no further out is on the edge, but for rounding
OFF_THE_EDGE = 1e-3  # the loosest solve's own error may take an input this far
WELL_OUTSIDE = 0.05  # further than a slight overshoot of the edge

# Radii, as shares of a trajectory's extent.
_ON_PATH_RADIUS = 0.05  # a trajectory moves a little with each fit, so its earlier samples lie only near it
_FAILURE_RADIUS = 0.02  # a query nearer to a failure would likely fail too. A wider zone would give up more of the path
_LEAST_RADIUS = 1e-3  # of either, as a share of the window, for a trajectory that hardly moves


@dataclass(frozen=True)
class QueryRegion:
    """A term's domain and its queries so far, with the measure of distance between points.

    Points are given in the user's units. Distances are in the coordinates of `to_unit`.

    Attributes:
        domain: The lower and upper end of each input (n_z, 2).
        scales: The inputs' scales, and the window.
        succeeded: The points at which g gave a value (n, n_z).
        failed: The points at which it failed (n_failed, n_z).
    """

    domain: Tensor
    scales: InputScales
    succeeded: Tensor
    failed: Tensor

    def to_unit(self, z: Tensor) -> Tensor:
        """Return the unit coordinates of z. Whole inputs stay as they are, so two settings are a window apart."""
        u = self.scales.to_unit(column_major(z))
        return torch.where(self.scales.whole, z, u) if self.scales.whole.any() else u

    def from_unit(self, u: Tensor) -> Tensor:
        """Return the points of the domain for coordinates in which the window is the unit box, along every input."""
        return self.clip(self.scales.from_unit(u))

    def clip(self, z: Tensor) -> Tensor:
        """Return the nearest point of the domain to each z (..., n_z)."""
        return z.clamp(*self.domain.T)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the distances (m, n) between the points a (m, n_z) and b (n, n_z)."""
        return distances(self.to_unit(a), self.to_unit(b))

    def gap(self, z: Tensor, others: Tensor) -> Tensor:
        """Return the distance (m,) from each z (m, n_z) to the nearest of `others`. It is infinite if they are none."""
        if not len(others):
            return z.new_full((len(z),), torch.inf)
        return distance_to_nearest(self.to_unit(z), self.to_unit(others))

    def extent(self, z: Tensor) -> Tensor:
        """Return the share (n_z,) of the window that the points (m, n_z) span. It is zero along a whole input."""
        u = self.to_unit(self.clip(column_major(z)))
        return (u.amax(0) - u.amin(0)) * ~self.scales.whole

    def on_path(self, z: Tensor, path: Tensor) -> Tensor:
        """Return whether each z (n, n_z) lies on, or very near, the points (m, n_z) of a trajectory."""
        return self.gap(z, self.clip(path)) <= self._radius(_ON_PATH_RADIUS, path)

    def outside(self, z: Tensor, margin: float = _ROUNDING_MARGIN) -> Tensor:
        """Return whether each z (..., n_z) is outside the domain, by more than this share of the window's width."""

        def is_beyond_margin(block: Tensor) -> Tensor:
            clipped = self.clip(block)
            if clipped.equal(block):
                return torch.zeros(block.shape[:-1], dtype=torch.bool)
            excess = (self.to_unit(block) - self.to_unit(clipped)).abs()
            return (excess > margin).any(-1)

        return in_blocks(is_beyond_margin, z)

    def near_failure(self, z: Tensor) -> Tensor:
        """Return whether each z (m, n_z) is close to a failure at its setting, or closer to one than to any success.

        Successes push this zone back, so it shrinks round a chance failure and settles on a region that really fails.
        What counts as close is a share of the extent of all the z, so a point's result depends on the others.
        """
        if not len(self.failed):
            return torch.zeros(len(z), dtype=torch.bool)
        is_other_setting = ~self.scales.same_setting(z, self.failed)
        to_failure = self.distances(z, self.failed).masked_fill(is_other_setting, torch.inf).amin(1)
        to_success = self.gap(z, self.succeeded)
        return to_failure < to_success.clamp(min=self._radius(_FAILURE_RADIUS, z))

    def _radius(self, share: float, path: Tensor) -> float:
        return max(share * self.extent(path).norm().item(), _LEAST_RADIUS)


def describe_excursions(z: Tensor, box: Tensor, names: Sequence[str], limit: str) -> str:
    """Say along which inputs the points z (m, n_z) leave the box (n_z, 2).

    `limit` has the words that introduce the box, as "the domain is" in "x needs [0, 2] but the domain is [0, 1]".
    """
    ranges = zip(names, z.amin(0).tolist(), z.amax(0).tolist(), box.tolist(), strict=True)
    return "; ".join(
        f"{name} needs [{least:.4g}, {most:.4g}] but {limit} [{low:.4g}, {high:.4g}]"
        for name, least, most, (low, high) in ranges
        if least < low or most > high
    )
