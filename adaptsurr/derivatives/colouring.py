"""Sparse Jacobians, from one directional derivative for each colour of columns, as `sparsity` explains.

The pattern is found by trial, and is kept with the function. A branch may add to it anywhere, so each result is checked
along a random direction, and the pattern is widened at the points where that check fails.
"""

from __future__ import annotations

import math

import torch
from scipy.sparse import csr_array
from torch import Tensor

from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.derivatives.directional import DirectionalDerivatives, FunctionAtPoints, directional_derivatives
from adaptsurr.derivatives.function import Function
from adaptsurr.derivatives.sparse_batch import SparseBatch
from adaptsurr.derivatives.sparsity import Pattern, group_members

_SEARCHED_POINTS = 4  # at which a pattern is looked for at once. What they miss, the check sends to another search


def sparse_jacobian(
    function: Function, t: Tensor, *vectors: Tensor, verify: bool = False
) -> tuple[Tensor, SparseBatch]:
    """Return the values (P, n_out) of function(t, *vectors), and its Jacobian by the vectors end to end.

    With `verify`, autograd is checked first. If it is wrong, finite differences replace it from now on.
    """
    derivatives = directional_derivatives(FunctionAtPoints(function, t, vectors))
    if verify and derivatives.is_cut():
        function.use_differences()
        function.pattern = None  # it lacks the entries that were cut
        derivatives = directional_derivatives(FunctionAtPoints(function, t, vectors))

    pattern = function.pattern
    if pattern is None or pattern.entries.shape != derivatives.shape:  # trial calls vary the length of g
        pattern = _find_pattern(derivatives.points, torch.arange(len(t)), known=None)
    while True:
        function.pattern = pattern
        jacobian = derivatives.jacobian(pattern)
        incomplete = derivatives.incomplete_points(jacobian)
        if not len(incomplete):
            return derivatives.value, jacobian
        wider = _find_pattern(derivatives.points, incomplete, known=pattern)
        if len(wider.entries.rows) == len(pattern.entries.rows):  # a kink, which differences see in their own way
            return derivatives.value, jacobian
        pattern = wider


def _find_pattern(points: FunctionAtPoints, indices: Tensor, known: Pattern | None) -> Pattern:
    """Return the entries that are non-zero at or beside a few of the points with these indices, and the `known` ones.

    The n columns are grouped twice: into √n blocks, and by their position within a block. A row can only have a column
    if it depends on both of that column's groups. So 2√n derivatives leave a few candidates, which are then computed.
    """
    few = indices[evenly_spaced(len(indices), _SEARCHED_POINTS)]
    derivatives = directional_derivatives(points.subset_with_neighbours(few))
    columns = torch.arange(derivatives.shape[1])
    block_size = math.isqrt(len(columns)) + 1
    by_block = _possible_entries(derivatives, columns // block_size)
    by_position = _possible_entries(derivatives, columns % block_size)
    candidates = csr_array(by_block.multiply(by_position))

    jacobian = derivatives.jacobian(Pattern.coloured(candidates, skip_long_rows=derivatives.has_backward_pass))
    is_nonzero = (jacobian.values.nan_to_num(0) != 0).any(0, keepdim=True)  # NaN is no sign of an entry
    nonzero = jacobian.with_values(is_nonzero.double()).matrix(0)
    if known is not None:
        nonzero = nonzero + known.entries.matrix(0)
    nonzero.eliminate_zeros()
    return Pattern.coloured(nonzero, skip_long_rows=derivatives.has_backward_pass)


def _possible_entries(derivatives: DirectionalDerivatives, groups: Tensor) -> csr_array:
    """Return a matrix (n_out, n_in) in which each row has the columns of all the groups that it depends on."""
    direction = derivatives.points.random_direction()
    members = group_members(groups)
    has_value = derivatives.value.isfinite()
    dependent_rows = []
    for in_group in members:
        # An output with no value has NaN slopes, and would seem to depend on every group.
        slope = derivatives.along(direction * in_group).where(has_value, 0)
        dependent_rows.append(derivatives.shows_dependence(slope).any(0))
    return csr_array(torch.stack(dependent_rows).T.numpy()) @ csr_array(members.numpy())
