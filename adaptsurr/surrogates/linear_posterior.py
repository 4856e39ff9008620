"""The error of a model that is linear in its weights, or taken to be so near its fit."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.surrogates.evidence import evidence

SIGMAS = 3.0
"""Before calibration, ε is this many posterior standard deviations."""


@dataclass(frozen=True)
class LinearPosterior:
    """For v = β + featuresᵀw + noise, with a flat prior on β and w ~ N(0, σ²I). Each output has its own features.

    It works from the features' singular values, not their squares, so ε can fall to 1e-11 of the outputs' spread.
    """

    centre: Tensor  # the features' mean over the samples: (n_g, M)
    directions: Tensor  # (n_g, r, M)
    explained: Tensor  # the share of each direction's standard deviation that the samples remove: (n_g, r)
    variance: Tensor  # σ²: (n_g,)
    nugget: Tensor  # (n_g,)

    @classmethod
    def fit(cls, features: Tensor, v: Tensor, nuggets: Tensor) -> LinearPosterior:
        """Features are (n_g, n, M) and v is (n, n_g). The evidence picks among the `nuggets`."""
        n, centre = len(v), features.mean(1)
        left, singular, directions = torch.linalg.svd(features - centre[:, None], full_matrices=n > features.shape[2])
        values = torch.nn.functional.pad(singular**2, (0, n - singular.shape[1]))
        _, nugget, variance = (part.diagonal().clone() for part in evidence(values, left, v - v.mean(0), nuggets))
        return cls(centre, directions, _explained(singular, nugget), variance, nugget)

    def relinearised(self, features: Tensor) -> LinearPosterior:
        """The posterior for other features of the same samples, with this amplitude and nugget."""
        centre = features.mean(1)
        _, singular, directions = torch.linalg.svd(features - centre[:, None], full_matrices=False)
        return LinearPosterior(centre, directions, _explained(singular, self.nugget), self.variance, self.nugget)

    def epsilon(self, features: Tensor) -> Tensor:
        """(n_g, m, M) -> (m, n_g)."""
        return SIGMAS * (self.variance * (self._root(features).square().sum(-1).T + self.nugget)).sqrt()

    def covariance(self, features: Tensor) -> Tensor:
        """(n_g, m, M) -> (n_g, m, m), with ε² on the diagonal."""
        root = self._root(features)
        noise = torch.diag_embed(self.nugget[:, None].expand(root.shape[:2]))
        return SIGMAS**2 * self.variance[:, None, None] * (root @ root.mT + noise)

    def _root(self, features: Tensor) -> Tensor:
        centred = features - self.centre[:, None]
        return centred - (centred @ self.directions.mT * self.explained[:, None]) @ self.directions


def _explained(singular: Tensor, nugget: Tensor) -> Tensor:
    return 1 - (nugget[:, None] / (singular**2 + nugget[:, None])).sqrt()
