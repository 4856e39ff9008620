"""Where the true g may be queried: inside the domain, and away from where it has failed."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.surrogates.scaling import domain_width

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
        return torch.cdist(self.to_unit(a), self.to_unit(b), compute_mode="donot_use_mm_for_euclid_dist")

    def gap(self, z: Tensor, others: Tensor) -> Tensor:
        """The distance from each z (m, n_z) to the nearest of `others`."""
        if not len(others):
            return z.new_full((len(z),), torch.inf)
        return torch.cat([self.distances(block, others).amin(1) for block in z.split(4096)])

    def extent(self, z: Tensor) -> Tensor:
        """The share of the domain that the points (m, n_z) span, along each input."""
        u = self.to_unit(self.clip(z))
        return u.amax(0) - u.amin(0)

    def outside(self, z: Tensor) -> Tensor:
        return (z != self.clip(z)).any(-1)

    def near_failure(self, z: Tensor) -> Tensor:
        """Whether each z is close to a failure, or closer to one than to any success.

        Successes push this zone back, so it shrinks round a chance failure and settles on a region that really fails.
        """
        if not len(self.failed):
            return torch.zeros(len(z), dtype=torch.bool)
        radius = max(_KEEP_OFF * self.extent(z).norm().item(), 1e-3)
        return self.gap(z, self.failed) < self.gap(z, self.succeeded).clamp(min=radius)
