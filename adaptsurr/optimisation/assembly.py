"""Sparse matrices that keep their pattern from one iterate to the next, so that only their entries are computed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Terms(NamedTuple):
    """Each adds its weight times one number, the one at `sources`, to a matrix's entry at its row and column."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_matrix(cls, matrix: csr_array) -> Terms:
        """The matrix times a single number."""
        entries = matrix.tocoo()
        return cls(entries.row, entries.col, np.zeros(entries.nnz, int), entries.data)

    def lower_triangle(self) -> Terms:
        return Terms(*(part[self.rows >= self.columns] for part in self))


class Assembly:
    """A matrix that is the sum of several sets of terms, each with its own array of numbers."""

    def __init__(self, shape: tuple[int, int], *terms: Terms) -> None:
        keys = [each.rows.astype(np.int64) * shape[1] + each.columns for each in terms]
        entries, places = np.unique(np.concatenate(keys), return_inverse=True)
        self.pattern = csr_array((np.ones(len(entries)), np.divmod(entries, shape[1])), shape)
        each_places = np.split(places, np.cumsum([len(key) for key in keys])[:-1])
        self._maps = [
            csr_array((each.weights, (own, each.sources)), (len(entries), each.sources.max(initial=0) + 1))
            for each, own in zip(terms, each_places, strict=True)
        ]

    def __call__(self, *numbers: np.ndarray | float) -> csr_array:
        """It stores the entries of `pattern`, in that order, even where they are zero."""
        pairs = zip(self._maps, numbers, strict=True)
        entries = sum(to_entries @ np.ravel(own)[: to_entries.shape[1]] for to_entries, own in pairs)
        return csr_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
