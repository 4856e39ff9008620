"""Both sides of max sᵀG s over ‖s_k‖_p ≤ 1, for a semidefinite G known only through its products.

The maximum is NP-hard. Any feasible s bounds it from below, and duality bounds it from above.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.bounds.qoi_bound import worst_direction

Product = Callable[[Tensor], Tensor]
"""G s for n_s independent problems of N blocks, on r columns: (n_s, N, n_g, r) in and out."""

_COLUMNS = 12
_ITERATIONS = 300


class Bracket(NamedTuple):
    s: Tensor  # (n_s, N, n_g)
    attained: Tensor  # sᵀG s: (n_s,)
    upper: Tensor  # (n_s,)


def bracket(product: Product, shape: tuple[int, int, int], p: float, precision: float = 1e-6) -> Bracket:
    """`precision` is the relative gain below which an iteration stops. It affects the gap, never validity."""
    generator = torch.Generator().manual_seed(0)
    v, diagonal = _relax(product, torch.randn(*shape, _COLUMNS, dtype=F64, generator=generator), p, precision)
    s, attained = _ascend(product, v, p, precision)
    # A box has a constraint for each entry; a ball has one for each block, and the 1-ball lies inside the 2-ball.
    trace = diagonal.sum((1, 2))
    start = torch.randn(*shape, dtype=F64, generator=generator)
    upper = trace * _largest_eigenvalue(product, diagonal, start, precision)
    return Bracket(s, attained, torch.maximum(upper, attained))


def _relax(product: Product, v: Tensor, p: float, precision: float) -> tuple[Tensor, Tensor]:
    """Iterate V ← G V with rows normalised. Returns V, and D: the row norms of G V."""
    row = (3,) if p == math.inf else (2, 3)
    value = torch.zeros(len(v), dtype=F64)
    norms = torch.linalg.vector_norm(v, dim=row, keepdim=True)
    for _ in range(_ITERATIONS):
        v = product(v / norms.clamp(min=1e-300))
        norms = torch.linalg.vector_norm(v, dim=row, keepdim=True)
        previous, value = value, norms.sum((1, 2, 3))
        if (value - previous <= precision * value).all():
            break
    return v, norms[..., 0]


def _ascend(product: Product, v: Tensor, p: float, precision: float) -> tuple[Tensor, Tensor]:
    """Iterate s ← sign(G s), from V's columns and its main direction. Each step is a linear program's solution."""
    rows = v.flatten(1, 2)
    main = torch.linalg.eigh(rows.mT @ rows).eigenvectors[:, None, :, -1:]
    gradient = torch.cat([v @ main, v], -1)
    value = torch.zeros(len(v), gradient.shape[-1], dtype=F64)
    for _ in range(_ITERATIONS):
        s = worst_direction(gradient, p, dim=2)
        gradient = product(s)
        previous, value = value, (s * gradient).sum((1, 2))
        if (value - previous <= precision * value).all():
            break
    attained, best = value.max(-1)
    return s[torch.arange(len(s)), :, :, best], attained.clamp(min=0)


def _largest_eigenvalue(product: Product, diagonal: Tensor, start: Tensor, precision: float) -> float:
    """λ_max(D^-½ G D^-½) over all the problems, rounded up by Lanczos's residual. Where D is zero, so is G."""
    if not (diagonal > 0).any():
        return 0.0
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)[..., None]

    def multiply(vector: np.ndarray) -> np.ndarray:
        return (scale * product(scale * torch.tensor(vector).reshape(*start.shape, 1))).flatten().numpy()

    operator = LinearOperator((start.numel(),) * 2, matvec=multiply, dtype=np.float64)
    (value,), vectors = eigsh(operator, k=1, which="LA", v0=start.flatten().numpy(), tol=10 * precision)
    return float(value + np.linalg.norm(multiply(vectors[:, 0]) - value * vectors[:, 0]))
