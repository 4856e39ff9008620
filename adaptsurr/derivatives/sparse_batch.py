"""Many sparse matrices with one pattern. SciPy would take a call for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy.sparse import csr_array
from torch import Tensor


@dataclass(frozen=True)
class SparseBatch:
    """Sorted by row, then by column, with no place twice."""

    rows: Tensor  # (nnz,)
    columns: Tensor  # (nnz,)
    values: Tensor  # (P, nnz)
    shape: tuple[int, int]

    @classmethod
    def summed(cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> SparseBatch:
        """From entries in any order, of which those in one place add up."""
        places, place = (rows * shape[1] + columns).unique(return_inverse=True)
        total = values.new_zeros(len(values), len(places)).scatter_add_(1, place.expand_as(values), values)
        return cls(places // shape[1], places % shape[1], total, shape)

    @classmethod
    def stacked(cls, parts: Sequence[SparseBatch], *, diagonal: bool = False) -> SparseBatch:
        """One below the other, and on the `diagonal` also each to the right of the last."""
        if len(parts) == 1:
            return parts[0]
        rows, columns, height, width = [], [], 0, 0
        for part in parts:
            rows.append(part.rows + height)
            columns.append(part.columns + width * diagonal)
            height, width = height + part.shape[0], width * diagonal + part.shape[1]
        return cls(torch.cat(rows), torch.cat(columns), torch.cat([part.values for part in parts], 1), (height, width))

    @classmethod
    def of_blocks(cls, blocks: Tensor) -> SparseBatch:
        """Block diagonal, from (P, k, m, n)."""
        _, k, m, n = blocks.shape
        block, row, column = (index.flatten() for index in torch.meshgrid(*map(torch.arange, (k, m, n)), indexing="ij"))
        return cls(block * m + row, block * n + column, blocks.flatten(1), (k * m, k * n))

    def split_columns(self, at: int) -> tuple[SparseBatch, SparseBatch]:
        height, width = self.shape
        left, right = (self.columns < at).nonzero()[:, 0], (self.columns >= at).nonzero()[:, 0]
        return (
            SparseBatch(self.rows[left], self.columns[left], _take(self.values, left), (height, at)),
            SparseBatch(self.rows[right], self.columns[right] - at, _take(self.values, right), (height, width - at)),
        )

    def __add__(self, other: SparseBatch) -> SparseBatch:
        rows, columns = torch.cat([self.rows, other.rows]), torch.cat([self.columns, other.columns])
        return SparseBatch.summed(rows, columns, torch.cat([self.values, other.values], 1), self.shape)

    def __matmul__(self, other: SparseBatch) -> SparseBatch:
        lengths = torch.bincount(other.rows, minlength=other.shape[0])
        counts = lengths[self.columns]
        left = torch.repeat_interleave(counts)
        right = (
            torch.arange(len(left)) + ((lengths.cumsum(0) - lengths)[self.columns] - counts.cumsum(0) + counts)[left]
        )
        values = _take(self.values, left) * _take(other.values, right)
        return SparseBatch.summed(self.rows[left], other.columns[right], values, (self.shape[0], other.shape[1]))

    def times(self, vectors: Tensor, *, transposed: bool = False) -> Tensor:
        """Each matrix times its own r vectors: (P, n, r) -> (P, m, r)."""
        rows, columns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        out = vectors.new_zeros(vectors.shape[2], len(vectors), self.shape[transposed])
        for total, vector in zip(out, vectors.unbind(2), strict=True):
            total.scatter_add_(1, rows.expand_as(self.values), self.values * _take(vector, columns))
        return out.permute(1, 2, 0)

    def times_one(self, vector: Tensor) -> Tensor:
        """Each matrix times the same vector: (n,) -> (P, m)."""
        total = vector.new_zeros(len(self.values), self.shape[0])
        return total.scatter_add_(1, self.rows.expand_as(self.values), self.values * vector[self.columns])

    def same_places(self, other: SparseBatch) -> bool:
        return self.shape == other.shape and self.rows.equal(other.rows) and self.columns.equal(other.columns)

    def with_values(self, values: Tensor) -> SparseBatch:
        return replace(self, values=values)

    def matrix(self, index: int) -> csr_array:
        starts = torch.searchsorted(self.rows, torch.arange(self.shape[0] + 1))
        return csr_array((self.values[index].numpy(), self.columns.numpy(), starts.numpy()), self.shape)


@dataclass(frozen=True)
class Packed:
    """`SparseBatch` for keeping. A value that is the same in all the matrices, as a linear term's is, is held once."""

    first: SparseBatch
    varying: Tensor  # places among the nnz
    values: Tensor  # there: (P, varying)

    @classmethod
    def of(cls, entries: SparseBatch) -> Packed:
        values = entries.values
        varying = (values.amax(0) != values.amin(0)).nonzero()[:, 0]
        return cls(entries.with_values(values[:1].clone()), varying, _take(values, varying))

    def scaled(self, factors: Tensor) -> SparseBatch:
        """Each matrix times its factor (P, 1). Zero also removes what is not finite."""
        values = factors * self.first.values
        values.scatter_(1, self.varying.expand_as(self.values), factors * self.values)
        return self.first.with_values(values.index_fill_(0, (factors[:, 0] == 0).nonzero()[:, 0], 0))


def _take(values: Tensor, columns: Tensor) -> Tensor:
    return values.gather(1, columns.expand(len(values), -1))
