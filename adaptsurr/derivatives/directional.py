"""Directional derivatives of function(t, *vectors) at P points, and the sparse Jacobians that they give.

The vectors lie end to end as y (P, n_in). `directional_derivatives` chooses between autograd and finite differences.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.derivatives.checking import is_cut_along
from adaptsurr.derivatives.differences import STEP, central, step_scale
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.sparse_batch import SparseBatch
from adaptsurr.derivatives.sparsity import Pattern

_NEIGHBOUR_DISTANCE = 1e-4  # of each entry's scale: enough to leave a zero, and little enough to keep to its branch
# By these shares of a row's terms, a complete Jacobian may miss a directional derivative.
_AUTOGRAD_ERROR = 1e-12  # which is rounding
_DIFFERENCE_ERROR = 1e-4  # which is truncation and rounding
_DIFFERENCE_ROUNDING = 1e-8  # of the value itself, whose rounding a difference divides by its step


class FunctionAtPoints:
    """A function with the points at which it is to be differentiated, and a repeatable source of random directions."""

    def __init__(self, function: Function, t: Tensor, vectors: tuple[Tensor, ...]) -> None:
        self.function = function
        self.t = t
        self.y = torch.cat(vectors, 1) if len(vectors) > 1 else vectors[0]
        self.sizes = [vector.shape[1] for vector in vectors]
        self._generator = torch.Generator().manual_seed(0)

    def values_at(self, y: Tensor) -> Tensor:
        return self.function(self.t, *y.split(self.sizes, 1))

    def random_weights(self) -> Tensor:
        """Return new numbers (n_in,) between 1 and 2, so that no entry is left out and none cancels by chance."""
        return 1 + torch.rand(self.y.shape[1], dtype=F64, generator=self._generator)

    def random_direction(self) -> Tensor:
        """Return a new direction (P, n_in), on the scale of each entry."""
        return step_scale(self.y) * self.random_weights()

    def subset_with_neighbours(self, indices: Tensor) -> FunctionAtPoints:
        """Return some of the points, and neighbours of theirs at which no derivative is zero by chance."""
        y = self.y[indices]
        neighbours = y + _NEIGHBOUR_DISTANCE * step_scale(self.y)[indices] * self.random_weights()
        vectors = torch.cat([y, neighbours]).split(self.sizes, 1)
        return FunctionAtPoints(self.function, self.t[indices].repeat(2), vectors)


class DirectionalDerivatives(ABC):
    """The derivatives of a function at its points, along any direction.

    Attributes:
        points: The function and its points.
        value: Its values (P, n_out).
        shape: That of its Jacobian, (n_out, n_in).
        has_backward_pass: Whether a whole row of the Jacobian can be had at once.
    """

    has_backward_pass: bool

    def __init__(self, points: FunctionAtPoints, value: Tensor) -> None:
        self.points = points
        self.value = value.detach()
        self.shape = (value.shape[1], points.y.shape[1])

    @abstractmethod
    def along(self, direction: Tensor) -> Tensor:
        """Return the derivative (P, n_out) along a direction for each point (P, n_in)."""

    @abstractmethod
    def jacobian(self, pattern: Pattern) -> SparseBatch:
        """Return the Jacobian's entries in this pattern. They are right only if it has no others."""

    @abstractmethod
    def incomplete_points(self, jacobian: SparseBatch) -> Tensor:
        """Return the indices of the points at which a random direction shows that the Jacobian lacks an entry."""

    @abstractmethod
    def shows_dependence(self, slope: Tensor) -> Tensor:
        """Say which of these derivatives show that their output depends on their direction."""

    @abstractmethod
    def is_cut(self) -> bool:
        """Say whether the derivatives come from autograd, and finite differences contradict them."""


def directional_derivatives(points: FunctionAtPoints) -> DirectionalDerivatives:
    """Return derivatives by autograd if it gives finite ones at these points, and otherwise by differences."""
    function = points.function
    test_direction = step_scale(points.y.abs().amax(0, keepdim=True))[0] * points.random_weights()
    with torch.inference_mode(False), torch.enable_grad():
        leaf = points.y.clone().requires_grad_(function.by_autograd)
        output = points.values_at(leaf)
        if function.by_autograd and output.requires_grad:
            with suppress(RuntimeError):  # an operation that has no second derivative
                exact = _ByAutograd(points, leaf, output, test_direction)
                if exact.is_finite():
                    return exact
    return _ByDifferences(points, output)


class _ByAutograd(DirectionalDerivatives):
    """Gets J·v from two backward passes, since vmap has no forward mode for every operation.

    The first gives Jᵀu with its graph. That is linear in u, so the gradient of vᵀJᵀu by u is J·v.
    """

    has_backward_pass = True

    def __init__(self, points: FunctionAtPoints, leaf: Tensor, output: Tensor, test_direction: Tensor) -> None:
        """Take the graph from `leaf` to `output`, and one direction (n_in,) that tests the Jacobian at all points."""
        super().__init__(points, output)
        self._leaf = leaf
        self._output = output
        self._u = torch.ones_like(output, requires_grad=True)
        (self._pullback,) = torch.autograd.grad(_dot(output, self._u), leaf, create_graph=True)
        self._summed_pullback = self._pullback.sum(0)
        self._test_direction = test_direction
        self._test_slope = self.along(test_direction)

    def is_finite(self) -> bool:
        return bool(self._test_slope.sum().isfinite())

    def along(self, direction: Tensor) -> Tensor:
        """Also accept one direction (n_in,) for all the points, which costs less."""
        pullback = self._summed_pullback if direction.dim() == 1 else self._pullback
        with torch.inference_mode(False), torch.enable_grad():
            if direction.is_inference():  # a graph cannot hold such a tensor
                direction = direction.clone()
            return torch.autograd.grad(_dot(pullback, direction), self._u, retain_graph=True)[0]

    def jacobian(self, pattern: Pattern) -> SparseBatch:
        entries = pattern.entries
        values = pattern.uncompress(torch.cat([self.along(seed) for seed in pattern.seeds()], 1))
        for row in pattern.long_rows:
            with torch.inference_mode(False), torch.enable_grad():
                (gradient,) = torch.autograd.grad(self._output[:, row].sum(), self._leaf, retain_graph=True)
            in_row = entries.rows == row
            values[:, in_row] = gradient[:, entries.columns[in_row]]
        return entries.with_values(values)

    def incomplete_points(self, jacobian: SparseBatch) -> Tensor:
        allowed = _AUTOGRAD_ERROR * _peak_magnitudes(jacobian).times_one(self._test_direction)
        return _points_that_differ(jacobian.times_one(self._test_direction), self._test_slope, allowed)

    def shows_dependence(self, slope: Tensor) -> Tensor:
        return slope.nan_to_num(0.0) != 0  # NaN may be 0 · ∞, from an entry that the direction leaves alone

    def is_cut(self) -> bool:
        """Test each vector along a random direction, with entries of both signs."""
        points = self.points
        arguments = (points.t, *points.y.split(points.sizes, 1))
        direction = step_scale(points.y) * (2 * points.random_weights() - 3)  # shares between −1 and 1
        vector_of_entry = torch.repeat_interleave(torch.tensor(points.sizes))
        for vector, part in enumerate(direction.split(points.sizes, 1)):
            claimed = self.along(direction * (vector_of_entry == vector))
            if is_cut_along(points.function, arguments, vector + 1, part, claimed):  # t is argument 0
                return True
        return False


class _ByDifferences(DirectionalDerivatives):
    """Steps all the columns of one colour at once."""

    has_backward_pass = False

    def along(self, direction: Tensor) -> Tensor:
        def quotient(step: float) -> Tensor:
            return (self.points.values_at(self.points.y + step * direction).detach() - self.value) / step

        return central(quotient(STEP), quotient(-STEP))

    def jacobian(self, pattern: Pattern) -> SparseBatch:
        if pattern.long_rows:  # it was coloured for autograd
            pattern = Pattern.coloured(pattern.entries.matrix(0), skip_long_rows=False)
        seeds = pattern.seeds()

        def quotient(step: Tensor) -> Tensor:
            rises = torch.cat([self._rise(seed * step) for seed in seeds], 1)
            return pattern.uncompress(rises) / step[:, pattern.entries.columns]

        return pattern.entries.with_values(self.points.function.differences(quotient, self.points.y))

    def incomplete_points(self, jacobian: SparseBatch) -> Tensor:
        direction = self.points.random_direction()
        slope = self.along(direction)
        claimed = jacobian.times(direction[..., None])[..., 0]
        terms = _peak_magnitudes(jacobian).times_one(direction.amax(0))
        allowed = _DIFFERENCE_ERROR * terms + _DIFFERENCE_ROUNDING * self.value.abs()
        return _points_that_differ(claimed, slope, allowed)

    def shows_dependence(self, slope: Tensor) -> Tensor:
        return slope != 0  # NaN counts, since a direction that is refused on both sides may matter to any output

    def is_cut(self) -> bool:
        return False

    def _rise(self, move: Tensor) -> Tensor:
        """Return the change of the values under a move (P, n_in). A point that stays gives NaN, without a call."""
        points = self.points
        moves = move.any(1)
        moved_value = torch.full_like(self.value, torch.nan)
        if moves.any():
            vectors = (points.y + move)[moves].split(points.sizes, 1)
            moved_value[moves] = points.function(points.t[moves], *vectors).detach()
        return moved_value - self.value


def _peak_magnitudes(jacobian: SparseBatch) -> SparseBatch:
    """Return one matrix with each entry's largest magnitude over the points, without a temporary of full size."""
    return jacobian.with_values(torch.maximum(jacobian.values.amax(0), -jacobian.values.amin(0))[None])


def _points_that_differ(claimed: Tensor, slope: Tensor, allowed: Tensor) -> Tensor:
    """Return the indices of the points with |claimed − slope| > allowed in any output. It overwrites `claimed`."""
    excess = claimed.sub_(slope).abs_().sub_(allowed).nan_to_num_(0)  # NaN would hide the excess of the other outputs
    return (excess.amax(1) > 0).nonzero()[:, 0]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Return a scalar to differentiate, in place of `grad_outputs`, whose first use makes torch import SymPy."""
    return a.reshape(-1) @ b.reshape(-1)
