"""The weight Q(t) of the trajectory norm ‖x‖_Q = sqrt(∫ xᵀQx dt)."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, as_float64
from adaptsurr.derivatives.numpy_function import EitherFunction
from adaptsurr.errors import InputError
from adaptsurr.sensitivity.solution import Solution


def weight_matrices(Q: Any, t: Tensor, n_x: int) -> Tensor:
    """Q at the times t (n_t,), checked: (n_t, n_x, n_x), (1, n_x, n_x) if constant, (1, 1, 1) for the identity."""
    if Q is None:
        return torch.ones(1, 1, 1, dtype=F64)
    function = EitherFunction("Q", Q).settled_at(t[0]) if callable(Q) else None
    first = function.at(t[0]) if function else as_float64(Q, "Q")
    if torch.atleast_2d(first).shape != (n_x, n_x):
        raise InputError(f"Q must have shape ({n_x}, {n_x}); got {tuple(first.shape)}.")
    matrices = (function(t) if function else first).detach().reshape(-1, n_x, n_x)

    def require(valid: Tensor, rule: str, detail: str = "") -> None:
        if not valid.all():
            where = f" at t = {t[int((~valid).nonzero()[0])]:.6g}" if function else ""
            raise InputError(f"Q must be {rule}, and is not{where}{detail}.")

    require(matrices.isfinite().all((1, 2)), "finite")
    # Measured against the diagonal, so that the states' units do not matter; the slack admits float32 entries.
    root = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    scaled = (matrices / (root[:, None] * root[:, :, None])).nan_to_num(0, 1e30, -1e30)
    gap = (scaled - scaled.mT).abs().flatten(1)
    row, column = divmod(int(gap[(gap.amax(1) > 1e-6).int().argmax()].argmax()), n_x)
    require(gap.amax(1) <= 1e-6, "symmetric", f": Q[{row}, {column}] differs from Q[{column}, {row}]")
    lowest = torch.linalg.eigvalsh(scaled)[:, 0]
    require(lowest >= -1e-6, "positive semidefinite", ": it has a negative eigenvalue")
    return (matrices + matrices.mT) / 2


def weights_on_mesh(Q: Any, solution: Solution) -> Tensor:
    return weight_matrices(Q, solution.system.form.clock(solution.mesh.node_times.amax(0)), solution.system.n_x)


def q_norm(x: Tensor, matrices: Tensor, node_weights: Tensor) -> Tensor:
    """‖x‖_Q. Shapes: (n_s, n_t, n_x), (n_t or 1, n_x, n_x), (n_s, n_t) -> (n_s,)."""
    return (node_weights * (weigh(matrices, x[..., None])[..., 0] * x).sum(-1)).sum(-1).clamp(min=0).sqrt()


def weigh(matrices: Tensor, x: Tensor) -> Tensor:
    """Q x, for x of shape (n_s, n_t, n_x, r), with no copy of a constant Q for each time."""
    if matrices.numel() == 1:
        return matrices * x
    return torch.einsum("ij,stjr->stir", matrices[0], x) if len(matrices) == 1 else matrices @ x
