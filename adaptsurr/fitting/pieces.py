"""A g that jumps, as one smooth model for each side.

Only the samples show where a side ends. Between the last sample of one and the first of the next lies a bracket, in
which g may be on either side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from adaptsurr.basics.tensors import are_many, distances, nearest_of
from adaptsurr.surrogates.interface import CheckedModel, LookAhead, Model, points_per_call, value_and_slopes

CONE = 0.85  # the cosine of the angle within which a sample shields the points behind it
BESIDE = 0.05  # a point is on a sample's side if it is this much nearer to it than to any other side
_PAIRS = 2**16  # of a point and a sample, that are looked at in one block


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseModel:
    """A point takes the model of its nearest sample. `error_bound` is that model's own, and `bracket` adds the jump."""

    models: tuple[Model, ...]
    gains: Tensor  # for each model's ε: (k, n_g)
    z: Tensor  # the samples: (n, n_z)
    labels: Tensor  # their pieces: (n,)
    width: Tensor  # the unit of distance along each input: (n_z,)

    def __repr__(self) -> str:
        return f"PiecewiseModel{self.models!r}"

    @property
    def differentiable(self) -> bool:
        return all(getattr(model, "differentiable", False) for model in self.models)

    @property
    def points_per_call(self) -> int:
        return min(map(points_per_call, self.models))

    def piece(self, z: Tensor) -> Tensor:
        return self.labels[self.nearest(z)]

    def nearest(self, z: Tensor) -> Tensor:
        """The index of the nearest sample: (..., n_z) -> (...)."""
        u = z.detach() / self.width
        points = u.reshape(-1, u.shape[-1])
        if are_many(points):
            return nearest_of(points, self._u).reshape(u.shape[:-1])
        return (
            torch.cdist(points, self._u, compute_mode="donot_use_mm_for_euclid_dist").argmin(-1).reshape(u.shape[:-1])
        )

    def predict(self, z: Tensor) -> Tensor:
        if z.dim() == 1:
            return self._checked[int(self.piece(z))].predict(z)
        return self._by_piece(CheckedModel.predict, z, self.piece(z))

    def value_and_slopes(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        piece = self.piece(z)
        g = z.new_empty(len(z), self.gains.shape[1])
        g_z = z.new_empty(*g.shape, z.shape[1])
        for k in piece.unique().tolist():
            rows = (piece == k).nonzero()[:, 0]
            if (found := value_and_slopes(self.models[k], z[rows])) is None:
                return None
            g[rows], g_z[rows] = found
        return g, g_z

    def error_bound(self, z: Tensor) -> Tensor:
        piece = self.piece(z)
        if piece.numel() == 1:
            return self.gains[int(piece)] * self._checked[int(piece)].error_bound(z)
        return self._by_piece(CheckedModel.error_bound, z, piece) * self.gains[piece]

    def _by_piece(self, method: Callable[[CheckedModel, Tensor], Tensor], z: Tensor, piece: Tensor) -> Tensor:
        """Each point's value from its own piece's model. A few are given to every model, which keeps shapes fixed."""
        if not are_many(z):
            return _pick(torch.stack([method(model, z) for model in self._checked]), piece)
        values = z.new_empty(*piece.shape, self.gains.shape[1])
        for k, model in enumerate(self._checked):
            rows = (piece == k).nonzero(as_tuple=True)
            if len(rows[0]):
                values[rows] = method(model, z[rows])
        return values

    def covariance(self, z: Tensor) -> Tensor | None:
        """As `LookAhead.error_covariance`, if the pieces have it. Their errors are independent."""
        piece, total = self.piece(z), z.new_zeros(self.gains.shape[1], len(z), len(z))
        for k, model in enumerate(self.models):
            if not isinstance(model, LookAhead):
                return None
            scale = self.gains[k, :, None] * (piece == k)
            total += scale[..., None] * model.error_covariance(z).detach() * scale[:, None]
        return total

    def bracket(self, z: Tensor) -> Tensor:
        """How far off ĝ is if a point belongs to another side, and zero where it cannot: (..., n_z) -> (..., n_g)."""
        points = z.detach().reshape(-1, z.shape[-1])
        blocks = map(self.neighbour, points.split(max(_PAIRS // len(self.z), 1)))
        piece, other, unsure = map(torch.cat, zip(*blocks, strict=True))
        size = points.new_zeros(len(points), self.gains.shape[1])
        if unsure.any():
            here, there = (
                self._by_piece(CheckedModel.predict, points[unsure], side[unsure]) for side in (piece, other)
            )
            size[unsure] = (here - there).detach().abs()
        return size.reshape(*z.shape[:-1], -1)

    def neighbour(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For points (m, n_z): their piece, the nearest other one, and whether they lie in the bracket between the two.

        A point is out of it if a sample of its own side stands between it and the nearest sample of the other.
        """
        u = z / self.width
        apart = distances(u, self._u)
        nearest, index = apart.min(1)
        piece = self.labels[index]
        own = self.labels == piece[:, None]
        to_other, across = apart.masked_fill(own, torch.inf).min(1)
        # At a shield, the way on to the point and the way back from the other side have nearly one direction.
        alignment = torch.zeros_like(apart)
        for coordinates, samples in zip(u.T, self._u.T.contiguous(), strict=True):
            alignment.addcmul_(coordinates[:, None] - samples, samples - samples[across, None])
        shields = own & (alignment > CONE * apart * self._apart.index_select(0, across))
        return piece, self.labels[across], ~shields.any(1) & (nearest > BESIDE * to_other)

    @cached_property
    def largest_step(self) -> Tensor:
        """Between any two pieces, where they are closest: (n_g,)."""
        apart, steps = self._apart, []
        for a, b in combinations(range(len(self.models)), 2):
            across = (self.labels[:, None] == a) & (self.labels == b)
            pair = self.z[list(divmod(int(apart.masked_fill(~across, torch.inf).argmin()), len(self.z)))]
            steps.append((self._checked[a].predict(pair) - self._checked[b].predict(pair)).detach().abs().amin(0))
        return torch.stack(steps).amax(0)

    @cached_property
    def _u(self) -> Tensor:
        return self.z / self.width

    @cached_property
    def _apart(self) -> Tensor:
        return distances(self._u, self._u)

    @cached_property
    def _checked(self) -> list[CheckedModel]:
        return [CheckedModel(model, self.gains.shape[1]) for model in self.models]


def _pick(values: Tensor, piece: Tensor) -> Tensor:
    """(k, ..., n_g), (...) -> (..., n_g)."""
    return values.gather(0, piece[None, ..., None].expand(1, *values.shape[1:]))[0]
