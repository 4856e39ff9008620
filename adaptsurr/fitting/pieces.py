"""A g that jumps, as one smooth model for each side. Each side is called a piece.

Only the samples show where a piece ends. Between the last sample of one and the first of the next lies a bracket, in
which g may be on either side. A point is in the bracket unless it is

- shielded: a sample of its own piece stands between it and the nearest sample of another, or
- right beside a sample of its own piece.

All inputs and outputs here are on the scales.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from adaptsurr.basics.blocks import are_many
from adaptsurr.basics.distances import distances, index_of_nearest
from adaptsurr.surrogates.interface import CheckedModel, LookAhead, Model, points_per_call, value_and_slopes

# Both trade the risk of putting a point on the wrong side against queries that are spent on brackets.
SHIELD_COSINE = 0.85  # of the angle within which a sample shields the points behind it
BESIDE_SHARE = 0.05  # of the distance to another piece, within which a point is right beside a sample

_PAIRS_PER_BLOCK = 2**16  # of a point and a sample, so that their tables stay small


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseModel:
    """A point takes the model of its nearest sample. Its `error_bound` leaves the jumps to `jump_allowance`.

    Attributes:
        models: The model of each of k pieces.
        gains: The factor on each model's own ε (k, n_g).
        z: The samples' inputs (n, n_z).
        labels: The piece of each sample (n,).
        width: The unit of distance along each input (n_z,).
    """

    models: tuple[Model, ...]
    gains: Tensor
    z: Tensor
    labels: Tensor
    width: Tensor

    def __repr__(self) -> str:
        return f"PiecewiseModel{self.models!r}"

    @property
    def differentiable(self) -> bool:
        return all(getattr(model, "differentiable", False) for model in self.models)

    @property
    def points_per_call(self) -> int:
        return min(map(points_per_call, self.models))

    def piece(self, z: Tensor) -> Tensor:
        """Return the piece (...) of each z (..., n_z)."""
        return self.labels[self.nearest_sample(z)]

    def nearest_sample(self, z: Tensor) -> Tensor:
        """Return the index (...) of the sample that is nearest to each z (..., n_z)."""
        points = (z.detach() / self.width).reshape(-1, z.shape[-1])
        if are_many(points):
            nearest = index_of_nearest(points, self._u)
        else:  # in torch, so that it can be recorded. The product form would lose small distances to cancellation
            nearest = torch.cdist(points, self._u, compute_mode="donot_use_mm_for_euclid_dist").argmin(-1)
        return nearest.reshape(z.shape[:-1])

    def predict(self, z: Tensor) -> Tensor:
        if z.dim() == 1:
            return self._checked[int(self.piece(z))].predict(z)
        return self._by_piece(CheckedModel.predict, z, self.piece(z))

    def value_and_slopes(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return ĝ (m, n_g) and ĝ_z (m, n_g, n_z) at z (m, n_z), or None if a piece has no closed form for them."""
        pieces = self.piece(z)
        g = z.new_empty(len(z), self._n_g)
        g_z = z.new_empty(len(z), self._n_g, z.shape[1])
        for piece in pieces.unique().tolist():
            rows = (pieces == piece).nonzero()[:, 0]
            of_piece = value_and_slopes(self.models[piece], z[rows])
            if of_piece is None:
                return None
            g[rows], g_z[rows] = of_piece
        return g, g_z

    def error_bound(self, z: Tensor) -> Tensor:
        pieces = self.piece(z)
        if pieces.numel() == 1:
            piece = int(pieces)
            return self.gains[piece] * self._checked[piece].error_bound(z)
        return self._by_piece(CheckedModel.error_bound, z, pieces) * self.gains[pieces]

    def covariance(self, z: Tensor) -> Tensor | None:
        """Return `LookAhead.error_covariance`, or None if a piece lacks it. The pieces' errors are independent."""
        pieces = self.piece(z)
        total = z.new_zeros(self._n_g, len(z), len(z))
        for piece, model in enumerate(self.models):
            if not isinstance(model, LookAhead):
                return None
            gain = self.gains[piece, :, None] * (pieces == piece)  # zero at the other pieces' points: (n_g, m)
            total += gain[..., None] * model.error_covariance(z).detach() * gain[:, None]
        return total

    def jump_allowance(self, z: Tensor) -> Tensor:
        """Return how far off ĝ is (..., n_g) if z (..., n_z) belongs to the next piece. It is zero outside brackets."""
        points = z.detach().reshape(-1, z.shape[-1])
        block_size = max(_PAIRS_PER_BLOCK // len(self.z), 1)
        by_block = [self._locate(block) for block in points.split(block_size)]
        own_piece, other_piece, in_bracket = map(torch.cat, zip(*by_block, strict=True))
        allowance = points.new_zeros(len(points), self._n_g)
        if in_bracket.any():
            bracketed = points[in_bracket]
            on_own = self._by_piece(CheckedModel.predict, bracketed, own_piece[in_bracket])
            on_other = self._by_piece(CheckedModel.predict, bracketed, other_piece[in_bracket])
            allowance[in_bracket] = (on_own - on_other).detach().abs()
        return allowance.reshape(*z.shape[:-1], -1)

    @cached_property
    def largest_step(self) -> Tensor:
        """The largest jump (n_g,) between any two pieces, each measured at the samples where the two are closest.

        The models differ at both of those samples, and the smaller difference counts as the jump.
        """
        steps = []
        for first, second in combinations(range(len(self.models)), 2):
            is_across = (self.labels[:, None] == first) & (self.labels == second)
            closest = int(self._sample_distances.masked_fill(~is_across, torch.inf).argmin())
            pair = self.z[list(divmod(closest, len(self.z)))]
            difference = self._checked[first].predict(pair) - self._checked[second].predict(pair)
            steps.append(difference.detach().abs().amin(0))
        return torch.stack(steps).amax(0)

    def _by_piece(self, method: Callable[[CheckedModel, Tensor], Tensor], z: Tensor, pieces: Tensor) -> Tensor:
        """Call the method at each z (..., n_z), on the model that `pieces` (...) names for it."""
        if not are_many(z):
            # A few points are given to every model, which keeps the shapes fixed.
            of_every_model = torch.stack([method(model, z) for model in self._checked])
            index = pieces[None, ..., None].expand(1, *of_every_model.shape[1:])
            return of_every_model.gather(0, index)[0]
        values = z.new_empty(*pieces.shape, self._n_g)
        for piece, model in enumerate(self._checked):
            rows = (pieces == piece).nonzero(as_tuple=True)
            if len(rows[0]):
                values[rows] = method(model, z[rows])
        return values

    def _locate(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the piece of each z (m, n_z), the nearest other one, and whether z is in the bracket between them."""
        u = z / self.width
        to_samples = distances(u, self._u)
        to_nearest, nearest = to_samples.min(1)
        piece = self.labels[nearest]
        is_own = self.labels == piece[:, None]
        to_foreign, foreign = to_samples.masked_fill(is_own, torch.inf).min(1)  # the nearest sample of another piece

        # A sample is a shield if the way to it from the foreign one, and the way on to the point, are nearly aligned.
        scalar_products = torch.zeros_like(to_samples)
        for coordinates, samples in zip(u.T, self._u.T.contiguous(), strict=True):
            scalar_products.addcmul_(coordinates[:, None] - samples, samples - samples[foreign, None])
        is_aligned = scalar_products > SHIELD_COSINE * to_samples * self._sample_distances.index_select(0, foreign)
        is_shielded = (is_own & is_aligned).any(1)
        is_away_from_samples = to_nearest > BESIDE_SHARE * to_foreign
        return piece, self.labels[foreign], ~is_shielded & is_away_from_samples

    @property
    def _n_g(self) -> int:
        return self.gains.shape[1]

    @cached_property
    def _u(self) -> Tensor:
        """The samples' inputs, in the units of distance."""
        return self.z / self.width

    @cached_property
    def _sample_distances(self) -> Tensor:
        return distances(self._u, self._u)

    @cached_property
    def _checked(self) -> list[CheckedModel]:
        return [CheckedModel(model, self._n_g) for model in self.models]
