"""Sparse Jacobians. Columns that share no row have one colour, and one directional derivative gives them all.

The pattern is found by trial. A branch may add to it anywhere, so each result is checked along a random direction.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced
from adaptsurr.derivatives.differences import STEP, central, step_scale
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.sparse_batch import SparseBatch

_LONG_ROW = 32  # entries. A longer one would need that many colours, and takes one backward pass instead
_TRIALS = 4  # points at which a pattern is looked for at once


@dataclass(frozen=True)
class _Pattern:
    places: SparseBatch
    colours: Tensor  # of each column
    long_rows: list[int]

    @classmethod
    def of(cls, found: csr_array, backward: bool) -> _Pattern:
        found.sum_duplicates()
        long = (np.diff(found.indptr) > _LONG_ROW) & backward
        by_column, used, colours = found[~long].tocsc(), [0] * found.shape[0], []
        for rows in np.split(by_column.indices, by_column.indptr[1:-1]):
            taken = 0
            for row in rows.tolist():
                taken |= used[row]
            free = ~taken & (taken + 1)  # the lowest bit that is not set
            for row in rows.tolist():
                used[row] |= free
            colours.append(free.bit_length() - 1)
        row_of, column_of = (torch.from_numpy(index).long() for index in found.tocoo().coords)
        places = SparseBatch(row_of, column_of, torch.ones(1, len(row_of), dtype=F64), found.shape)
        return cls(places, torch.tensor(colours), np.flatnonzero(long).tolist())


def sparse_jacobian(
    function: Function, t: Tensor, *vectors: Tensor, verify: bool = False
) -> tuple[Tensor, SparseBatch]:
    """The values (P, n_out) of function(t, *vectors), and its Jacobian by the vectors end to end."""
    here = _Linearised(function, t, vectors)
    if verify and function.by_autograd and here.is_cut():
        function.use_differences()
        function.pattern, here = None, _Linearised(function, t, vectors)
    known, suspects = function.pattern, evenly_spaced(len(t), _TRIALS)
    if known is None or known.places.shape != here.shape:
        known = here.part(suspects).search(None)
    while True:
        function.pattern, jacobian = known, here.jacobian(known)
        wrong = here.misses(jacobian).nonzero()[:, 0]
        if not len(wrong):
            return here.value, jacobian
        wider = here.part(wrong[evenly_spaced(len(wrong), _TRIALS)]).search(known)
        if len(wider.places.rows) == len(known.places.rows):  # a kink, which differences see in their own way
            return here.value, jacobian
        known = wider


class _Linearised:
    """A function at P points, with its derivatives along any direction."""

    def __init__(self, function: Function, t: Tensor, vectors: tuple[Tensor, ...]) -> None:
        self.function, self.t, self.sizes = function, t, [vector.shape[1] for vector in vectors]
        self.y, self.exact = torch.cat(vectors, 1) if len(vectors) > 1 else vectors[0], False
        self.random = torch.Generator().manual_seed(0)
        # The random direction along which an exact Jacobian is checked. One serves all the points: (n_in,).
        self._probe = step_scale(self.y.abs().amax(0, keepdim=True))[0] * self._weights()
        with torch.inference_mode(False), torch.enable_grad():
            self._leaf = self.y.clone().requires_grad_(function.by_autograd)
            self._output = self._at(self._leaf)
            self._dual = torch.ones_like(self._output, requires_grad=True)
            if function.by_autograd and self._output.requires_grad:
                with suppress(RuntimeError):  # an operation that has no second derivative
                    # Jᵀu is linear in u, so its own backward pass is J. vmap has no forward mode for every operation.
                    (self._pulled,) = torch.autograd.grad(_dot(self._output, self._dual), self._leaf, create_graph=True)
                    self._pulled_total = self._pulled.sum(0)
                    self._probe_slope = self._push(self._probe)
                    self.exact = bool(self._probe_slope.sum().isfinite())
        self.value = self._output.detach()
        self.shape = self.value.shape[1], self.y.shape[1]

    def part(self, points: Tensor) -> _Linearised:
        """Some of the points, and neighbours of theirs at which nothing is zero by chance."""
        y, size = self.y[points], step_scale(self.y)[points]
        y = torch.cat([y, y + 1e-4 * size * self._weights()])
        return _Linearised(self.function, self.t[points].repeat(2), y.split(self.sizes, 1))

    def jacobian(self, pattern: _Pattern) -> SparseBatch:
        places, count = pattern.places, int(pattern.colours.max()) + 1
        if pattern.long_rows and not self.exact:
            return self.jacobian(_Pattern.of(places.matrix(0), backward=False))
        at = (pattern.colours[places.columns] * self.shape[0] + places.rows).expand(len(self.y), -1)
        seeds = (pattern.colours == torch.arange(count)[:, None]).double()

        def quotient(step: Tensor) -> Tensor:
            rises = torch.cat([self._rise(seed * step) for seed in seeds], 1)
            return rises.gather(1, at) / step[:, places.columns]

        if not self.exact:
            return places.with_values(self.function.differences(quotient, self.y))
        values = torch.cat([self._push(seed) for seed in seeds], 1).gather(1, at)
        for row in pattern.long_rows:
            with torch.inference_mode(False), torch.enable_grad():
                (gradient,) = torch.autograd.grad(self._output[:, row].sum(), self._leaf, retain_graph=True)
            entries = places.rows == row
            values[:, entries] = gradient[:, places.columns[entries]]
        return places.with_values(values)

    def search(self, known: _Pattern | None) -> _Pattern:
        """A row can only have a column if it feels both that column's block and its residue: 2√n trials in all."""
        index = torch.arange(self.shape[1])
        width = math.isqrt(len(index)) + 1
        blocks, residues = (self._felt(groups) for groups in (index // width, index % width))
        trial = self.jacobian(_Pattern.of(csr_array(blocks.multiply(residues)), self.exact))
        found = trial.with_values((trial.values.nan_to_num(0) != 0).any(0, keepdim=True).double()).matrix(0)
        found = found if known is None else found + known.places.matrix(0)
        found.eliminate_zeros()
        return _Pattern.of(found, self.exact)

    def misses(self, jacobian: SparseBatch) -> Tensor:
        """At which points the Jacobian lacks an entry."""
        terms = jacobian.with_values(torch.maximum(jacobian.values.amax(0), -jacobian.values.amin(0))[None])
        if self.exact:
            slope, claimed = self._probe_slope, jacobian.times_one(self._probe)
            allowed = 1e-12 * terms.times_one(self._probe)
        else:
            direction = step_scale(self.y) * self._weights()
            slope, claimed = next(self._along([direction])), jacobian.times(direction[..., None])[..., 0]
            allowed = 1e-4 * terms.times_one(direction.amax(0)) + 1e-8 * self.value.abs()
        return claimed.sub_(slope).abs_().sub_(allowed).nan_to_num_(0).amax(1) > 0

    def is_cut(self) -> bool:
        points = (self.t, *self.y.split(self.sizes, 1))
        whole = step_scale(self.y) * (2 * self._weights() - 3)
        argument = torch.repeat_interleave(torch.tensor(self.sizes))
        slopes = self._along(whole * (argument == i) for i in range(len(self.sizes)))
        pairs = enumerate(zip(whole.split(self.sizes, 1), slopes, strict=True), 1)
        return self.exact and any(self.function.is_cut_along(points, i, *pair) for i, pair in pairs)

    def _felt(self, groups: Tensor) -> csr_array:
        """For each row, the columns of all the groups that it depends on."""
        direction, members = (
            step_scale(self.y) * self._weights(),
            groups == torch.arange(int(groups.max()) + 1)[:, None],
        )
        # A group that is refused on both sides may matter to any row.
        slopes = (slope.where(self.value.isfinite(), 0) for slope in self._along(direction * m for m in members))
        felt = torch.stack([(slope.nan_to_num(float(not self.exact)) != 0).any(0) for slope in slopes])
        return csr_array(felt.T.numpy()) @ csr_array(members.numpy())

    def _along(self, directions: Iterable[Tensor]) -> Iterator[Tensor]:
        for direction in directions:
            if self.exact:
                yield self._push(direction)
            else:
                yield central(*((self._at(self.y + h * direction).detach() - self.value) / h for h in (STEP, -STEP)))

    def _rise(self, move: Tensor) -> Tensor:
        """NaN, at no cost, for the points that do not move."""
        rise, moved = torch.full_like(self.value, torch.nan), move.any(1)
        if moved.any():
            rise[moved] = self.function(self.t[moved], *(self.y + move)[moved].split(self.sizes, 1)).detach()
        return rise - self.value

    def _push(self, direction: Tensor) -> Tensor:
        """The exact derivative along one direction for all points (n_in,), or along one for each (P, n_in)."""
        pulled = self._pulled_total if direction.dim() == 1 else self._pulled
        with torch.inference_mode(False), torch.enable_grad():
            direction = direction.clone() if direction.is_inference() else direction  # which a graph cannot hold
            return torch.autograd.grad(_dot(pulled, direction), self._dual, retain_graph=True)[0]

    def _at(self, y: Tensor) -> Tensor:
        return self.function(self.t, *y.split(self.sizes, 1))

    def _weights(self) -> Tensor:
        return 1 + torch.rand(self.y.shape[1], dtype=F64, generator=self.random)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """A scalar to differentiate, in place of `grad_outputs`, whose first use makes torch import SymPy."""
    return a.reshape(-1) @ b.reshape(-1)
