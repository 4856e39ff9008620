"""The posterior error of a model that is linear in its weights, or is taken to be so near its fit.

Each output is v = β + φᵀw + noise, with M features φ, a flat prior on β, w ~ N(0, σ²I), and noise of variance σ²η.
Let Φ = U S Vᵀ be the singular value decomposition of the samples' centred features. The posterior covariance of w
is then σ² L², with

    L = I − V diag(1 − √(η / (S² + η))) Vᵀ.

Working with L and the singular values, and not with ΦᵀΦ, lets ε fall to 1e-11 of the outputs' spread.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006), section 2.1.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.surrogates.hyperparameters.evidence import evidence

SIGMAS = 3.0
"""Before calibration, ε is this many posterior standard deviations."""


@dataclass(frozen=True)
class LinearPosterior:
    """The posterior of each output's weights. Each output has its own features.

    Attributes:
        centre: The features' mean over the samples (n_g, M).
        directions: Vᵀ, the r = min(n, M) directions of weight space that the samples see (n_g, r, M).
        explained: The share of each direction's prior standard deviation that the samples remove (n_g, r).
        variance: The amplitude σ² (n_g,).
        nugget: η (n_g,).
    """

    centre: Tensor
    directions: Tensor
    explained: Tensor
    variance: Tensor
    nugget: Tensor

    @classmethod
    def fit(cls, features: Tensor, v: Tensor, nuggets: Tensor) -> LinearPosterior:
        """Condition on features (n_g, n, M) and outputs v (n, n_g). The evidence picks among the `nuggets`."""
        _, n, n_features = features.shape
        centre = features.mean(1)
        # The evidence needs all n eigenvectors of ΦΦᵀ, also those whose eigenvalue is zero.
        eigenvectors, singular_values, directions = torch.linalg.svd(
            features - centre[:, None], full_matrices=n > n_features
        )
        eigenvalues = torch.nn.functional.pad(singular_values**2, (0, n - singular_values.shape[1]))
        best = evidence(eigenvalues, eigenvectors, v - v.mean(0), nuggets).of_own_matrices()
        explained = _explained_share(singular_values, best.nugget)
        return cls(centre, directions, explained, variance=best.variance, nugget=best.nugget)

    def with_features(self, features: Tensor) -> LinearPosterior:
        """Return the posterior for other features of the same samples, with this amplitude and nugget."""
        centre = features.mean(1)
        _, singular_values, directions = torch.linalg.svd(features - centre[:, None], full_matrices=False)
        explained = _explained_share(singular_values, self.nugget)
        return LinearPosterior(centre, directions, explained, variance=self.variance, nugget=self.nugget)

    def epsilon(self, features: Tensor) -> Tensor:
        """Return ε (m, n_g) at points with these features (n_g, m, M)."""
        latent_variance = self._covariance_root(features).square().sum(-1).T
        return SIGMAS * (self.variance * (latent_variance + self.nugget)).sqrt()

    def covariance(self, features: Tensor) -> Tensor:
        """Return the errors' covariance (n_g, m, m) at points with these features, with ε² on its diagonal."""
        root = self._covariance_root(features)
        noise = torch.diag_embed(self.nugget[:, None].expand(root.shape[:2]))
        return SIGMAS**2 * self.variance[:, None, None] * (root @ root.mT + noise)

    def _covariance_root(self, features: Tensor) -> Tensor:
        """Return L times each point's centred features (n_g, m, M)."""
        centred = features - self.centre[:, None]
        explained_components = centred @ self.directions.mT * self.explained[:, None]
        return centred - explained_components @ self.directions


def _explained_share(singular_values: Tensor, nugget: Tensor) -> Tensor:
    return 1 - (nugget[:, None] / (singular_values**2 + nugget[:, None])).sqrt()
