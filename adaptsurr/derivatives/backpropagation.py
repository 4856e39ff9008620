"""The Jacobians of a function at n points, by reverse-mode autograd.

The points are independent. So one backward pass from the sum of an output over all the points gives that output's row
of every point's Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64

_FEW_ROWS = 12  # of a Jacobian. For no more than these, vmap costs more than it saves
_MOST_COPIES = 6000  # points. Up to about here, a pass costs Python's time and not the arithmetic's
_ROWS_PER_PASS = 64  # under vmap. It trades memory against passes


def jacobians_by_rows(value: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """Return the Jacobians (n, n_out, n_in) of the values (n, n_out) by each leaf of their graph."""
    if value.requires_grad:
        rows = _gradients(value.sum(0), leaves)
    else:  # as far as autograd can see, the values depend on no leaf
        rows = [leaf.new_zeros(value.shape[1], *leaf.shape) for leaf in leaves]
    return [row.detach().transpose(0, 1).reshape(*value.shape, -1) for row in rows]


def copies_are_faster(n_points: int, n_out: int) -> bool:
    """Say whether `jacobians_by_copies` is the faster way."""
    return 1 < n_out <= _FEW_ROWS and n_points * n_out <= _MOST_COPIES


def jacobians_by_copies(
    function: Callable[..., Tensor], points: tuple[Tensor, ...], wrt: tuple[int, ...], n_out: int
) -> tuple[Tensor, list[Tensor]]:
    """Return the values and the Jacobians from one backward pass, through a copy of the points for each output."""
    n_points = len(points[0])
    with torch.enable_grad():
        copies = [point.detach().repeat_interleave(n_out, 0).requires_grad_(i in wrt) for i, point in enumerate(points)]
        values = function(*copies).reshape(n_points, n_out, n_out)
        own_outputs = values.diagonal(dim1=1, dim2=2)
        rows = torch.autograd.grad(own_outputs.sum(), [copies[i] for i in wrt], materialize_grads=True)
    return values[:, 0].detach(), [row.reshape(n_points, n_out, -1) for row in rows]


def _gradients(totals: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """Return the gradients of the totals (n_out,) by each leaf: (n_out, *leaf.shape)."""

    def gradient(unit_vector: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(totals, leaves, unit_vector, retain_graph=True, materialize_grads=True)

    if len(totals) > _FEW_ROWS:
        with suppress(RuntimeError):  # an operation that has no batched derivative
            return list(torch.vmap(gradient, chunk_size=_ROWS_PER_PASS)(torch.eye(len(totals), dtype=F64)))
    # A scalar needs no `grad_outputs`, whose first use makes torch import SymPy.
    by_total = [torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True) for total in totals]
    return [torch.stack(by_leaf) for by_leaf in zip(*by_total, strict=True)]
