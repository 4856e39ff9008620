"""Many sparse matrices with one pattern, as a Jacobian has at P points. SciPy would take a call for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy.sparse import csr_array
from torch import Tensor


@dataclass(frozen=True)
class SparseBatch:
    """P matrices in coordinate form. The nnz entries are sorted by row and then by column, with no place twice."""

    rows: Tensor  # (nnz,)
    columns: Tensor  # (nnz,)
    values: Tensor  # (P, nnz)
    shape: tuple[int, int]  # of each matrix

    @classmethod
    def summed(cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> SparseBatch:
        """Build the matrices from entries in any order, of which those in one place add up."""
        width = shape[1]
        places, place_of_entry = (rows * width + columns).unique(return_inverse=True)
        totals = values.new_zeros(len(values), len(places))
        totals.scatter_add_(1, place_of_entry.expand_as(values), values)
        return cls(places // width, places % width, totals, shape)

    @classmethod
    def stacked(cls, parts: Sequence[SparseBatch], *, diagonal: bool = False) -> SparseBatch:
        """Put the parts one below the other. On the `diagonal`, each is also to the right of the last."""
        if len(parts) == 1:
            return parts[0]
        rows = []
        columns = []
        height = 0
        width = 0
        for part in parts:
            first_column = width if diagonal else 0
            rows.append(part.rows + height)
            columns.append(part.columns + first_column)
            height += part.shape[0]
            width = first_column + part.shape[1]
        values = torch.cat([part.values for part in parts], 1)
        return cls(torch.cat(rows), torch.cat(columns), values, (height, width))

    @classmethod
    def of_blocks(cls, blocks: Tensor) -> SparseBatch:
        """Build block-diagonal matrices from k dense blocks each: (P, k, m, n)."""
        _, k, m, n = blocks.shape
        grid = torch.meshgrid(torch.arange(k), torch.arange(m), torch.arange(n), indexing="ij")
        block, row, column = (index.flatten() for index in grid)
        return cls(block * m + row, block * n + column, blocks.flatten(1), (k * m, k * n))

    def split_columns(self, at: int) -> tuple[SparseBatch, SparseBatch]:
        """Return the matrices of the columns before `at`, and those of the rest."""
        return self._column_range(0, at), self._column_range(at, self.shape[1])

    def __add__(self, other: SparseBatch) -> SparseBatch:
        rows = torch.cat([self.rows, other.rows])
        columns = torch.cat([self.columns, other.columns])
        return SparseBatch.summed(rows, columns, torch.cat([self.values, other.values], 1), self.shape)

    def __matmul__(self, other: SparseBatch) -> SparseBatch:
        """Multiply each entry (i, k) by every entry (k, j) in row k of the other, and sum the products by (i, j)."""
        row_lengths = torch.bincount(other.rows, minlength=other.shape[0])
        row_starts = row_lengths.cumsum(0) - row_lengths
        n_products = row_lengths[self.columns]  # of each entry
        first_product = n_products.cumsum(0) - n_products

        # For each product, the index of its entry here and of its entry in the other.
        left = torch.repeat_interleave(n_products)
        position_in_row = torch.arange(len(left)) - first_product[left]
        right = row_starts[self.columns[left]] + position_in_row
        products = _take(self.values, left) * _take(other.values, right)
        return SparseBatch.summed(self.rows[left], other.columns[right], products, (self.shape[0], other.shape[1]))

    def times(self, vectors: Tensor, *, transposed: bool = False) -> Tensor:
        """Multiply each matrix, or its transpose, by its own r vectors: (P, n, r) -> (P, m, r)."""
        rows = self.columns if transposed else self.rows
        columns = self.rows if transposed else self.columns
        height = self.shape[1] if transposed else self.shape[0]
        products = vectors.new_zeros(vectors.shape[2], len(vectors), height)
        for product, vector in zip(products, vectors.unbind(2), strict=True):
            product.scatter_add_(1, rows.expand_as(self.values), self.values * _take(vector, columns))
        return products.permute(1, 2, 0)

    def times_one(self, vector: Tensor) -> Tensor:
        """Multiply each matrix by the same vector: (n,) -> (P, m)."""
        product = vector.new_zeros(len(self.values), self.shape[0])
        return product.scatter_add_(1, self.rows.expand_as(self.values), self.values * vector[self.columns])

    def same_places(self, other: SparseBatch) -> bool:
        """Say whether the two have the same pattern."""
        return self.shape == other.shape and self.rows.equal(other.rows) and self.columns.equal(other.columns)

    def with_values(self, values: Tensor) -> SparseBatch:
        """Return matrices with the same pattern and these values, of which there may be another number P."""
        return replace(self, values=values)

    def matrix(self, index: int) -> csr_array:
        """Return one of the matrices for SciPy, without a copy of its values."""
        row_starts = torch.searchsorted(self.rows, torch.arange(self.shape[0] + 1))
        return csr_array((self.values[index].numpy(), self.columns.numpy(), row_starts.numpy()), self.shape)

    def _column_range(self, start: int, stop: int) -> SparseBatch:
        kept = ((self.columns >= start) & (self.columns < stop)).nonzero()[:, 0]
        shape = (self.shape[0], stop - start)
        return SparseBatch(self.rows[kept], self.columns[kept] - start, _take(self.values, kept), shape)


@dataclass(frozen=True)
class Packed:
    """A `SparseBatch` in less memory. A value that all the matrices share, as in a linear term, is held once."""

    first: SparseBatch  # the first matrix alone
    varying: Tensor  # the indices, among the nnz, of the entries that differ between the matrices
    values: Tensor  # of those entries: (P, varying)

    @classmethod
    def of(cls, entries: SparseBatch) -> Packed:
        values = entries.values
        varying = (values.amax(0) != values.amin(0)).nonzero()[:, 0]
        return cls(entries.with_values(values[:1].clone()), varying, _take(values, varying))

    def scaled(self, factors: Tensor) -> SparseBatch:
        """Unpack the matrices, each times its factor (P, 1). A factor of zero also removes what is not finite."""
        values = factors * self.first.values
        values.scatter_(1, self.varying.expand_as(self.values), factors * self.values)
        values.index_fill_(0, (factors[:, 0] == 0).nonzero()[:, 0], 0)
        return self.first.with_values(values)


def _take(values: Tensor, columns: Tensor) -> Tensor:
    """Return values[:, columns]."""
    return values.gather(1, columns.expand(len(values), -1))
