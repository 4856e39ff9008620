"""Responses that were measured in an earlier round. They change slowly, so most rounds need no rerun for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from adaptsurr.programs.responses import Response
from adaptsurr.programs.term_path import TermPath

# A point is new if it is further from every cell than these two together, in the coordinates of the cells.
_BEYOND_RADIUS = 1.5  # times the cell's radius
_BEYOND_ANY = 0.05  # so that a cell round one point may drift a little
_CORE = 0.9  # share of a cell's points that its ball holds, so that a few wild trial points do not widen it
_MOST_NEW = 0.25  # share of the calls. A path with more new points has moved, and is measured again


@dataclass(frozen=True)
class RememberedResponses:
    """One term's cells, each reduced to a ball. It is stored as JSON with each query.

    Attributes:
        centres: The point of each cell that is nearest to its middle, as inputs (n_cells, n_z).
        radii: In the coordinates of the cells (n_cells,).
        weights: Each cell's sum of w (n_cells, n_g, n_q).
    """

    centres: np.ndarray
    radii: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, responses: Sequence[Response], path: TermPath) -> RememberedResponses:
        centres = []
        radii = []
        weights = []
        for response in responses:
            cell = response.cell
            distances = np.linalg.norm(path.coordinates[cell.members] - cell.mean(path.coordinates, path), axis=1)
            centre = cell.members[distances.argmin()]
            centres.append(path.z[centre])
            radii.append(np.quantile(distances, _CORE))
            weights.append(response.values / path.scale(path.g[centre])[:, None])
        return cls(np.array(centres), np.array(radii), np.nan_to_num(weights))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> RememberedResponses:
        return cls(**{name: np.array(values) for name, values in stored.items()})

    def to_json(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in vars(self).items()}

    def cover_path(self, path: TermPath) -> bool:
        """Say whether this path is still near enough to the cells for their weights to serve."""
        is_new = ~self._is_near(self._distances(path)).any(1)
        return bool(path.counts[is_new].sum() <= _MOST_NEW * path.counts.sum())

    def point_weights(self, path: TermPath) -> np.ndarray:
        """Share each cell's weight among the points that are nearest to it. Return w there (m, n_g, n_q).

        New points get none, since a few of them are most often a solver's trials. The weight of a cell to which no
        point is nearest goes to the point that is nearest to it.
        """
        distances = self._distances(path)
        # A solver's trials far outside the domain have a huge ε, and differ from run to run. They share no weight
        # with the points inside.
        is_wild = path.surrogate.is_well_outside(path.z)
        centre_is_wild = path.surrogate.is_well_outside(self.centres)
        if not is_wild.all():
            distances[is_wild[:, None] & ~centre_is_wild] = np.inf
        belongs = (distances.argmin(1)[:, None] == np.arange(len(self.radii))) & self._is_near(distances)
        belongs[distances.argmin(0), np.arange(len(self.radii))] = True
        calls = belongs * path.counts[:, None]
        # The weights are shared on the term's scale, which for a logarithmic output may change much within a cell.
        scale = path.scale(path.g)
        responses = self.weights * scale[distances.argmin(0), :, None]
        return np.einsum("mc,cgq->mgq", calls / calls.sum(0), responses) / scale[..., None]

    def _is_near(self, distances: np.ndarray) -> np.ndarray:
        return distances <= _BEYOND_RADIUS * self.radii + _BEYOND_ANY

    def _distances(self, path: TermPath) -> np.ndarray:
        return cdist(path.coordinates, path.to_coordinates(self.centres))
