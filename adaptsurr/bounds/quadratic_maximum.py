"""Bracket max sᵀG s over ‖s_k‖_p ≤ 1 for each block k, where G is semidefinite and known only through its products.

Finding the maximum is NP-hard, so it is bounded from both sides.

- From below, by any feasible s. The iteration s ← sign(G s) never lowers sᵀG s, since that is convex.
- From above, by duality: sᵀG s ≤ trace(D) · λ_max(D^-½ G D^-½) for any positive diagonal D with one value for each
  constraint. A box has a constraint for each entry. A 2-ball has one for each block, and the 1-ball lies inside it.

The best D solves the dual of the semidefinite relaxation, max trace(Vᵀ G V) over V with rows of unit length. That is
solved with a V of few columns, as by Burer and Monteiro (Mathematical Programming 95, 2003).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from adaptsurr.basics.tensors import F64, TINY
from adaptsurr.bounds.qoi_bound import worst_direction

Product = Callable[[Tensor], Tensor]
"""G s for n_s independent problems of N blocks, on r columns: (n_s, N, n_g, r) in and out."""

# These trade time against the width of the bracket. It stays valid as long as Lanczos's method finds λ_max.
DEFAULT_PRECISION = 1e-6
_RANK = 12  # columns of V
_MOST_ITERATIONS = 300
_LANCZOS_SLACK = 10  # times the precision. The eigenvalue is rounded up by its residual


class Bracket(NamedTuple):
    """Both sides of the maximum of each problem."""

    s: Tensor  # the best feasible point that was found: (n_s, N, n_g)
    attained: Tensor  # sᵀG s there: (n_s,)
    upper: Tensor  # (n_s,)


def bracket(product: Product, shape: tuple[int, int, int], p: float, precision: float = DEFAULT_PRECISION) -> Bracket:
    """Return the bracket for s of this `shape`. An iteration stops once its relative gain is below `precision`."""
    generator = torch.Generator().manual_seed(0)
    v, diagonal = _solve_relaxation(product, torch.randn(*shape, _RANK, dtype=F64, generator=generator), p, precision)
    s, attained = _ascend(product, v, p, precision)
    lanczos_start = torch.randn(*shape, dtype=F64, generator=generator)
    upper = diagonal.sum((1, 2)) * _largest_eigenvalue(product, diagonal, lanczos_start, precision)
    return Bracket(s, attained, torch.maximum(upper, attained))  # rounding must not put the two sides out of order


def _solve_relaxation(product: Product, v: Tensor, p: float, precision: float) -> tuple[Tensor, Tensor]:
    """Iterate V ← G V, with each constraint's rows scaled to unit length. Return G V, and D: the lengths of its rows.

    D has the shape (n_s, N, n_g) for a box, and (n_s, N, 1) for a ball.
    """
    constraint_axes = (3,) if p == math.inf else (2, 3)
    trace = torch.zeros(len(v), dtype=F64)
    lengths = torch.linalg.vector_norm(v, dim=constraint_axes, keepdim=True)
    for _ in range(_MOST_ITERATIONS):
        v = product(v / lengths.clamp(min=TINY))
        lengths = torch.linalg.vector_norm(v, dim=constraint_axes, keepdim=True)
        previous = trace
        trace = lengths.sum((1, 2, 3))
        if (trace - previous <= precision * trace).all():
            break
    return v, lengths[..., 0]


def _ascend(product: Product, v: Tensor, p: float, precision: float) -> tuple[Tensor, Tensor]:
    """Iterate s ← sign(G s) from each column of V and from its principal direction. Return the best s and its value.

    Each step solves the linear program that maximises the linearisation of sᵀG s.
    """
    rows = v.flatten(1, 2)
    principal = torch.linalg.eigh(rows.mT @ rows).eigenvectors[:, None, :, -1:]
    gradient = torch.cat([v @ principal, v], -1)
    value = torch.zeros(len(v), gradient.shape[-1], dtype=F64)
    for _ in range(_MOST_ITERATIONS):
        s = worst_direction(gradient, p, dim=2)
        gradient = product(s)
        previous = value
        value = (s * gradient).sum((1, 2))
        if (value - previous <= precision * value).all():
            break
    attained, best = value.max(-1)
    return s[torch.arange(len(s)), :, :, best], attained.clamp(min=0)  # rounding may make a zero negative


def _largest_eigenvalue(product: Product, diagonal: Tensor, start: Tensor, precision: float) -> float:
    """Return λ_max(D^-½ G D^-½) over all the problems, by Lanczos's method, rounded up by its residual."""
    if not (diagonal > 0).any():
        return 0.0
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)[..., None]  # where D is zero, so is G

    def multiply(vector: np.ndarray) -> np.ndarray:
        column = torch.tensor(vector).reshape(*start.shape, 1)
        return (scale * product(scale * column)).flatten().numpy()

    size = start.numel()
    operator = LinearOperator((size, size), matvec=multiply, dtype=np.float64)
    values, vectors = eigsh(operator, k=1, which="LA", v0=start.flatten().numpy(), tol=_LANCZOS_SLACK * precision)
    residual = multiply(vectors[:, 0]) - values[0] * vectors[:, 0]
    return float(values[0] + np.linalg.norm(residual))
