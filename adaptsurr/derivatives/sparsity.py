"""The sparsity pattern of a Jacobian, with a colouring of its columns.

Columns that share no row may have the same colour, and one directional derivative then gives them all. See Curtis,
Powell and Reid, On the estimation of sparse Jacobian matrices (1974).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.sparse_batch import SparseBatch

_LONG_ROW = 32  # entries. A longer row would need that many colours, and takes one backward pass instead


@dataclass(frozen=True)
class Pattern:
    entries: SparseBatch  # one matrix, with a one wherever the Jacobian may be non-zero
    colours: Tensor  # of each column: (n_in,)
    long_rows: list[int]  # which the colouring ignores

    @classmethod
    def coloured(cls, nonzero: csr_array, *, skip_long_rows: bool) -> Pattern:
        """Return the pattern of this matrix. Only a caller that has backward passes can skip the long rows."""
        nonzero.sum_duplicates()
        is_long = (np.diff(nonzero.indptr) > _LONG_ROW) & skip_long_rows
        colours = _greedy_colours(nonzero[~is_long])
        rows, columns = (torch.from_numpy(index).long() for index in nonzero.tocoo().coords)
        entries = SparseBatch(rows, columns, torch.ones(1, len(rows), dtype=F64), nonzero.shape)
        return cls(entries, torch.tensor(colours), np.flatnonzero(is_long).tolist())

    def seeds(self) -> Tensor:
        """Return the direction for each colour, with ones in its columns: (colours, n_in)."""
        return group_members(self.colours).double()

    def uncompress(self, by_colour: Tensor) -> Tensor:
        """Pick the entries (P, nnz) out of the derivatives along the seeds, laid end to end (P, colours · n_out)."""
        n_out = self.entries.shape[0]
        index = self.colours[self.entries.columns] * n_out + self.entries.rows
        return by_colour.gather(1, index.expand(len(by_colour), -1))


def group_members(groups: Tensor) -> Tensor:
    """From each column's group (n_in,), say which columns each group has: (groups, n_in)."""
    return groups == torch.arange(int(groups.max()) + 1)[:, None]


def _greedy_colours(nonzero: csr_array) -> list[int]:
    """Give each column in turn the lowest colour that none of its rows has yet. A set of colours is a bit mask."""
    by_column = nonzero.tocsc()
    colours_of_row = [0] * nonzero.shape[0]
    colours = []
    for rows in np.split(by_column.indices, by_column.indptr[1:-1]):
        taken = 0
        for row in rows.tolist():
            taken |= colours_of_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows.tolist():
            colours_of_row[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return colours
