"""Cells that cover a term's path, as a smooth partition of unity.

A cell is split in two by a plane. Its function φ is the product of a logistic step across each of the planes that bound
it, so the functions of two halves add up to their parent's, and those of all cells to one. Smooth steps cost an
adaptive solver no rejected steps, and a root finder no convergence.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptsurr.basics.tensors import TINY
from adaptsurr.programs.term_path import TermPath

# The width of a step is the distance over which its logistic function grows by the factor e.
_WIDTH_OVER_SPREAD = 0.2  # of the narrower half's standard deviation: an even line's halves then overlap by a quarter
_WIDTH_OVER_GAP = 1 / 24  # of the gap between the halves, so that φ is 1e-5 at the other's nearest point
_LEAST_WIDTH = 5e-4  # a perturbation moves the points too, and must not carry them across many cells
_LEAST_EXTENT = 8 * _LEAST_WIDTH  # of a cell that can be split
_UNEVEN = 2.5  # a cell's mean ε over its median. Between samples ε is a row of arches, whose ratio is near one


@dataclass(frozen=True, eq=False)
class Cell:
    """Part of one term's inputs, where φ = Π logistic(normals · coordinates + offsets).

    Attributes:
        term: The term's index.
        members: The indices of the path's points that are on the inner side of all its planes.
        normals: (depth, n_z), divided by the widths of the steps.
        offsets: (depth,).
    """

    term: int
    members: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    @classmethod
    def everywhere(cls, term: int, path: TermPath) -> Cell:
        """Return the cell with φ = 1. Its one plane is infinitely far away."""
        n_points, n_z = path.z.shape
        return cls(term, np.arange(n_points), np.zeros((1, n_z)), np.array([np.inf]))

    def mean(self, values: np.ndarray, path: TermPath) -> np.ndarray:
        """Average values (m, ...) of the path's points over the calls in this cell."""
        return np.average(values[self.members], axis=0, weights=path.counts[self.members])

    def extent(self, path: TermPath) -> float:
        return float(np.linalg.norm(np.ptp(path.coordinates[self.members], axis=0)))

    def can_be_split(self, path: TermPath) -> bool:
        return self.extent(path) > _LEAST_EXTENT

    def has_uneven_epsilon(self, path: TermPath) -> bool:
        """Say whether a few of its points, such as a solver's wild trials, have most of its ε."""
        epsilon = path.relative_epsilon[self.members].sum(1)
        return bool(self.mean(path.relative_epsilon, path).sum() > _UNEVEN * np.median(epsilon))

    def halves(self, path: TermPath) -> tuple[Cell, Cell]:
        """Split it across the principal axis of its points, where that separates them best."""
        points = path.coordinates[self.members]
        centred = points - points.mean(0)
        axis = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        return self._split_across(axis, points @ axis, scores=points @ axis)

    def halves_by_epsilon(self, path: TermPath) -> tuple[Cell, Cell]:
        """Split off the points with a large ε, across the direction in which the largest lies from the others."""
        points = path.coordinates[self.members]
        epsilon = path.relative_epsilon[self.members].sum(1)
        axis = points[epsilon.argmax()] - np.median(points, axis=0)
        if np.linalg.norm(axis) < _LEAST_EXTENT:
            return self.halves(path)
        axis /= np.linalg.norm(axis)
        return self._split_across(axis, points @ axis, scores=np.log1p(epsilon / max(np.median(epsilon), TINY)))

    def _split_across(self, axis: np.ndarray, along: np.ndarray, scores: np.ndarray) -> tuple[Cell, Cell]:
        """Split it where the members' `scores` differ most between the sides. `along` are their places on the axis."""
        order = np.argsort(along)
        lower, upper = np.split(along[order], [_best_cut(along[order], scores[order])])
        middle = (lower[-1] + upper[0]) / 2
        gap = upper[0] - lower[-1]
        width = max(_WIDTH_OVER_SPREAD * min(lower.std(), upper.std()), _WIDTH_OVER_GAP * gap, _LEAST_WIDTH)
        is_lower = along <= lower[-1]
        return (
            self._bounded(is_lower, -axis / width, middle / width),
            self._bounded(~is_lower, axis / width, -middle / width),
        )

    def _bounded(self, inside: np.ndarray, normal: np.ndarray, offset: float) -> Cell:
        return Cell(self.term, self.members[inside], np.vstack([self.normals, normal]), np.append(self.offsets, offset))


def _best_cut(places: np.ndarray, scores: np.ndarray) -> int:
    """Return the index at which to cut sorted places, so that the scores' variance between the parts is largest.

    This is Otsu's method. With the places as scores it halves an even line, and sets a root finder's last iterates
    apart from its first. Equal places are never parted.
    """
    n_lower = np.arange(1, len(places))
    sums = np.cumsum(scores - scores.mean())[:-1]
    between = sums**2 / (n_lower * (len(places) - n_lower))
    return int(n_lower[np.where(np.diff(places) > 0, between, -1).argmax()])


def largest(cells: Sequence[Cell], path: TermPath) -> Cell | None:
    """Return the cell that has the largest share of the calls or of the path's length, of those that can be split.

    Solvers crowd their calls where the solution is fast, so neither share alone says where the answers are sensitive.
    """
    splittable = [cell for cell in cells if cell.can_be_split(path)]
    length = sum(cell.extent(path) for cell in splittable)

    def share(cell: Cell) -> float:
        return max(path.counts[cell.members].sum() / path.counts.sum(), cell.extent(path) / length)

    return max(splittable, key=share, default=None)


def cover(term: int, path: TermPath, count: int) -> list[Cell]:
    """Cover a path with up to `count` cells of about equal size."""
    cells = [Cell.everywhere(term, path)]
    while len(cells) < count and (cell := largest(cells, path)):
        cells.remove(cell)
        cells += cell.halves(path)
    return cells


class Blend:
    """The smooth function Σ φ_m(z) · values_m over some cells of one term, for values (n_cells, n_g)."""

    def __init__(self, cells: Sequence[Cell], values: np.ndarray, path: TermPath) -> None:
        self._to_coordinates = path.to_coordinates
        self._outward = -np.vstack([cell.normals for cell in cells]).T
        self._offsets = np.concatenate([cell.offsets for cell in cells])
        self._first_planes = np.cumsum([0, *(len(cell.offsets) for cell in cells[:-1])])
        self._values = values

    def __call__(self, z: np.ndarray) -> np.ndarray:
        # The logarithm of logistic(x) is −log(1 + exp(−x)).
        minus_logs = np.logaddexp(0.0, self._to_coordinates(z) @ self._outward - self._offsets)
        return np.exp(-np.add.reduceat(minus_logs, self._first_planes, axis=-1)) @ self._values
