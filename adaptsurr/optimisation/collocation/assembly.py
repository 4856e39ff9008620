"""Sparse matrices that keep their pattern from one iterate to the next, so that only their entries are computed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Contributions(NamedTuple):
    """Additions to a matrix from a flat array of numbers.

    For each i, matrix[rows[i], columns[i]] += weights[i] · numbers[sources[i]].
    """

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_matrix(cls, matrix: csr_array) -> Contributions:
        """Return the contributions that add this matrix times a single number."""
        entries = matrix.tocoo()
        return cls(rows=entries.row, columns=entries.col, sources=np.zeros(entries.nnz, int), weights=entries.data)

    def lower_triangle(self) -> Contributions:
        is_lower = self.rows >= self.columns
        return Contributions(*(part[is_lower] for part in self))


class Assembly:
    """A matrix that is the sum of several sets of contributions, each from its own array of numbers.

    Attributes:
        pattern: A matrix with a one at each entry that gets a contribution.
    """

    def __init__(self, shape: tuple[int, int], *sets: Contributions) -> None:
        n_columns = shape[1]
        flat_indices = [each.rows.astype(np.int64) * n_columns + each.columns for each in sets]
        entries, entry_of_contribution = np.unique(np.concatenate(flat_indices), return_inverse=True)
        self.pattern = csr_array((np.ones(len(entries)), np.divmod(entries, n_columns)), shape)

        # For each set, the linear map from its numbers to the stored entries.
        ends = np.cumsum([len(indices) for indices in flat_indices])
        self._maps = []
        for each, own_entries in zip(sets, np.split(entry_of_contribution, ends[:-1]), strict=True):
            n_numbers = each.sources.max(initial=0) + 1
            self._maps.append(csr_array((each.weights, (own_entries, each.sources)), (len(entries), n_numbers)))

    def __call__(self, *numbers: np.ndarray | float) -> csr_array:
        """Return the matrix. It stores the entries of `pattern`, in that order, even where they are zero."""
        pairs = zip(self._maps, numbers, strict=True)
        # A map ends at the last number that its set uses, so any after that are cut off.
        entries = sum(to_entries @ np.ravel(own)[: to_entries.shape[1]] for to_entries, own in pairs)
        return csr_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
