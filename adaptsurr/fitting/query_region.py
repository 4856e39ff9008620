"""Where the true g may be queried: inside the domain, and away from where it has failed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.tensors import by_columns, distances, gaps, in_blocks
from adaptsurr.surrogates.scales import InputScales

WELL_OUTSIDE = 0.05  # the domain, as a share of the window's width
OFF_THE_EDGE = 1e-3  # the same. The loosest solve's own error may take an input this far
_ON = 0.05  # a trajectory, as a share of its extent
_KEEP_OFF = 0.02  # from a failure, as a share of the trajectory's extent


@dataclass(frozen=True)
class QueryRegion:
    domain: Tensor  # (n_z, 2)
    scales: InputScales
    succeeded: Tensor  # (n, n_z)
    failed: Tensor  # (n_f, n_z)

    def to_unit(self, z: Tensor) -> Tensor:
        """Coordinates in which the window is the unit box, and two settings are at least as far apart as it is wide."""
        u = self.scales.to_unit(by_columns(z))
        return torch.where(self.scales.whole, z, u) if self.scales.whole.any() else u

    def from_unit(self, u: Tensor) -> Tensor:
        return self.clip(self.scales.from_unit(u))

    def clip(self, z: Tensor) -> Tensor:
        return z.clamp(*self.domain.T)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """In unit coordinates: (m, n_z), (n, n_z) -> (m, n)."""
        return distances(self.to_unit(a), self.to_unit(b))

    def gap(self, z: Tensor, others: Tensor) -> Tensor:
        """The distance from each z (m, n_z) to the nearest of `others`."""
        if not len(others):
            return z.new_full((len(z),), torch.inf)
        return gaps(self.to_unit(z), self.to_unit(others))

    def extent(self, z: Tensor) -> Tensor:
        """The share of the window that the points (m, n_z) span, along each input that is not a setting."""
        u = self.to_unit(self.clip(by_columns(z)))
        return (u.amax(0) - u.amin(0)) * ~self.scales.whole

    def on_path(self, z: Tensor, path: Tensor) -> Tensor:
        """Whether each z (n, n_z) lies on the points (m, n_z) of a trajectory, which moves a little with each fit."""
        return self.gap(z, self.clip(path)) <= max(_ON * self.extent(path).norm().item(), 1e-3)

    def outside(self, z: Tensor, margin: float = 1e-9) -> Tensor:
        """By more than this share of the window's width."""

        def beyond_margin(block: Tensor) -> Tensor:
            nearest = self.clip(block)
            if nearest.equal(block):
                return torch.zeros(block.shape[:-1], dtype=torch.bool)
            return ((self.to_unit(block) - self.to_unit(nearest)).abs() > margin).any(-1)

        return in_blocks(beyond_margin, z)

    def near_failure(self, z: Tensor) -> Tensor:
        """Whether each z is close to a failure, or closer to one than to any success.

        Successes push this zone back, so it shrinks round a chance failure and settles on a region that really fails.
        """
        if not len(self.failed):
            return torch.zeros(len(z), dtype=torch.bool)
        radius = max(_KEEP_OFF * self.extent(z).norm().item(), 1e-3)
        to_failure = self.distances(z, self.failed).masked_fill(~self.scales.same_setting(z, self.failed), torch.inf)
        return to_failure.amin(1) < self.gap(z, self.succeeded).clamp(min=radius)


def beyond(z: Tensor, box: Tensor, names: Sequence[str], limit: str) -> str:
    """In words, the inputs along which the points (m, n_z) leave the box."""
    ranges = zip(names, z.amin(0).tolist(), z.amax(0).tolist(), box.tolist(), strict=True)
    return "; ".join(
        f"{name} needs [{least:.4g}, {most:.4g}] but {limit} [{low:.4g}, {high:.4g}]"
        for name, least, most, (low, high) in ranges
        if least < low or most > high
    )
