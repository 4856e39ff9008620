"""Where the true g may be queried: inside the domain, and away from where it has failed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr._tensors import distances
from adaptsurr.surrogates.scaling import domain_width

WELL_OUTSIDE = 0.05  # the domain, as a share of its width
_KEEP_OFF = 0.02  # from a failure, as a share of the trajectory's extent


@dataclass(frozen=True)
class Reach:
    domain: Tensor  # (n_z, 2)
    succeeded: Tensor  # (n, n_z)
    failed: Tensor  # (n_f, n_z)

    def to_unit(self, z: Tensor) -> Tensor:
        """Coordinates in which the domain is the unit box."""
        return (z - self.domain[:, 0]) / domain_width(self.domain)

    def from_unit(self, u: Tensor) -> Tensor:
        return self.clip(self.domain[:, 0] + u * domain_width(self.domain))

    def clip(self, z: Tensor) -> Tensor:
        return z.clamp(*self.domain.T)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """In unit coordinates: (m, n_z), (n, n_z) -> (m, n)."""
        return distances(self.to_unit(a), self.to_unit(b))

    def gap(self, z: Tensor, others: Tensor) -> Tensor:
        """The distance from each z (m, n_z) to the nearest of `others`."""
        if not len(others):
            return z.new_full((len(z),), torch.inf)
        return torch.cat([self.distances(block, others).amin(1) for block in z.split(4096)])

    def extent(self, z: Tensor) -> Tensor:
        """The share of the domain that the points (m, n_z) span, along each input."""
        u = self.to_unit(self.clip(z))
        return u.amax(0) - u.amin(0)

    def shortened(self, z: Tensor) -> Tensor:
        """The points (m, n_z) with few digits, which are easy to type and survive a spreadsheet.

        One that this would move far, beside its distance from any other point, is left as it is.
        """
        decimals = [4 - math.ceil(math.log10(width)) for width in domain_width(self.domain).tolist()]
        rounded = [list(map(round, point, decimals)) for point in z.tolist()]
        short = self.clip(z.new_tensor(rounded).reshape(z.shape))
        others = self.distances(z, torch.cat([z, self.succeeded, self.failed]))
        others.diagonal().fill_(torch.inf)
        harmless = self.distances(z, short).diagonal() < 0.1 * others.amin(1)
        return torch.where(harmless[:, None], short, z)

    def outside(self, z: Tensor, margin: float = 1e-9) -> Tensor:
        """By more than this share of the domain's width."""
        return ((z - self.clip(z)).abs() > margin * domain_width(self.domain)).any(-1)

    def near_failure(self, z: Tensor) -> Tensor:
        """Whether each z is close to a failure, or closer to one than to any success.

        Successes push this zone back, so it shrinks round a chance failure and settles on a region that really fails.
        """
        if not len(self.failed):
            return torch.zeros(len(z), dtype=torch.bool)
        radius = max(_KEEP_OFF * self.extent(z).norm().item(), 1e-3)
        return self.gap(z, self.failed) < self.gap(z, self.succeeded).clamp(min=radius)


def beyond(z: Tensor, box: Tensor, names: Sequence[str], limit: str) -> str:
    """In words, the inputs along which the points (m, n_z) leave the box."""
    ranges = zip(names, z.amin(0).tolist(), z.amax(0).tolist(), box.tolist(), strict=True)
    return "; ".join(
        f"{name} needs [{least:.4g}, {most:.4g}] but {limit} [{low:.4g}, {high:.4g}]"
        for name, least, most, (low, high) in ranges
        if least < low or most > high
    )
