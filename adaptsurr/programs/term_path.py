"""The points at which one run of a program used one term, and the scales on which that term is perturbed."""

from __future__ import annotations

import numpy as np
import torch

from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.programs.fast_surrogate import FastSurrogate
from adaptsurr.surrogates.scales import InputScales
from adaptsurr.surrogates.scaling import output_spread

_MOST_POINTS = 2000  # that are kept of a run. More do not change the weights or the choice of queries
_FINEST_GRID = 2**-13  # of the points' extent, on which they are merged. It is coarsened until few enough are left


class TermPath:
    """Where a run called one term.

    Attributes:
        z: The inputs (m, n_z). Points that lie close together are merged if there are many.
        counts: How many calls each point stands for (m,).
        coordinates: The points in the coordinates in which cells are drawn (m, n_z).
        g, epsilon: ĝ and ε (m, n_g).
        relative_epsilon: ε over `scale`, which is the unit of the responses.
    """

    def __init__(self, surrogate: FastSurrogate, points: np.ndarray) -> None:
        self.surrogate = surrogate
        model = surrogate.model
        is_fitted = isinstance(model, CalibratedModel)
        scales = model.inputs if isinstance(model, CalibratedModel) else _scales_of(points)
        self._logarithmic_inputs = scales.small.numpy() > 0 if scales.small.any() else None
        self._divisor = scales.divisor.numpy()
        self._centre = scales.box.mean(1).numpy()
        self._half_width = scales.width.numpy() / 2

        kept, self.counts = _merged(self.to_coordinates(points))
        if points.shape[1] == 1:  # then sorted points are a path, even if the calls jumped between sites
            order = np.argsort(points[kept, 0], kind="stable")
            kept = kept[order]
            self.counts = self.counts[order]
        self.z = points[kept]
        self.coordinates = self.to_coordinates(self.z)
        self.g, self.epsilon = surrogate.with_epsilon(self.z)

        self._absolute, self._relative = _fitted_scale(model) if is_fitted else _scale_along(self.g)  # type: ignore[arg-type]
        self.relative_epsilon = self.epsilon / self.scale(self.g)

    def to_coordinates(self, z: np.ndarray) -> np.ndarray:
        """Map inputs to coordinates in which the surrogate's window is about one wide.

        They grow only like a logarithm beyond it, so that a solver's wild trial points do not squeeze all the others
        into one cell.
        """
        if self._logarithmic_inputs is not None:
            z = np.where(self._logarithmic_inputs, np.arcsinh(z / self._divisor), z)
        return np.arcsinh((z - self._centre) / self._half_width) / 2

    def scale(self, g: np.ndarray) -> np.ndarray:
        """Return a change of g that is large for the program: how much g varies, but no more than its size."""
        return self._absolute + self._relative * np.abs(g)


def _scales_of(points: np.ndarray) -> InputScales:
    return InputScales.linear(torch.from_numpy(np.stack([points.min(0), points.max(0)], 1)))


def _fitted_scale(model: CalibratedModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the absolute and the relative part of the scale (n_g,). A logarithmic output has only the second."""
    spread = model.spread.numpy()
    is_logarithmic = model.outputs.log.numpy()
    absolute = np.where(is_logarithmic, np.finfo(float).tiny, spread)
    return absolute, np.where(is_logarithmic, np.minimum(spread, 1.0), 0.0)


def _scale_along(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same from the values (m, n_g) of a model that has no samples."""
    spread = output_spread(torch.from_numpy(g)).numpy()
    return spread, np.zeros_like(spread)


def _merged(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the first point in each occupied box of a grid. Return their indices in order, and the boxes' counts.

    Unlike every n-th point, this keeps a lone point that matters among thousands that do not. The points with each
    coordinate's least and largest value are kept too, since they show whether the run leaves the domain.
    """
    n_points, n_z = coordinates.shape
    if n_points <= _MOST_POINTS:
        return np.arange(n_points), np.ones(n_points)

    extremes = np.concatenate([coordinates.argmin(0), coordinates.argmax(0)])
    hashing = np.random.default_rng(0).integers(2**62, size=n_z)
    kept = np.arange(n_points)
    counts: np.ndarray = np.ones(n_points)
    spacing = _FINEST_GRID * np.ptp(coordinates, axis=0).max() or 1.0
    while len(kept) > _MOST_POINTS:
        boxes = np.floor(coordinates[kept] / spacing).astype(np.int64) @ hashing
        _, first, box_of = np.unique(boxes, return_index=True, return_inverse=True)
        kept = kept[first]
        counts = np.bincount(box_of, counts)
        spacing *= 2

    kept, place = np.unique(np.concatenate([kept, extremes]), return_inverse=True)
    return kept, np.bincount(place, np.concatenate([counts, np.zeros(len(extremes))])).clip(min=1)
