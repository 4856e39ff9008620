"""The trajectory norm ‖x‖_Q = sqrt(∫ xᵀQ x dt), and the checks on the user's weight Q(t).

Here and in the other bounds, `matrices` is Q at n_t times, in one of three shapes: (n_t, n_x, n_x) if it varies,
(1, n_x, n_x) if it is constant, and (1, 1, 1) for the identity, which a large system could not afford to form.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, as_float64
from adaptsurr.derivatives.numpy_function import EitherFunction
from adaptsurr.errors import InputError
from adaptsurr.sensitivity.solution import Solution

_SLACK = 1e-6  # on the symmetry and the eigenvalues of Q with a unit diagonal. It admits entries rounded to float32
_HUGE = 1e30  # replaces the infinity of an entry whose diagonal is zero. It fails the checks, and does not overflow


def weight_matrices(Q: Any, t: Tensor, n_x: int) -> Tensor:
    """Return the checked matrices at times t (n_t,). Q is a matrix, a function of time, or None for the identity."""
    if Q is None:
        return torch.ones(1, 1, 1, dtype=F64)
    if callable(Q):
        function = EitherFunction("Q", Q).settled_at(t[0])
        _check_shape(function.at(t[0]), n_x)
        matrices = function(t).detach().reshape(-1, n_x, n_x)
        _check_values(matrices, t)
    else:
        matrix = as_float64(Q, "Q")
        _check_shape(matrix, n_x)
        matrices = matrix.reshape(1, n_x, n_x)
        _check_values(matrices, t=None)
    return (matrices + matrices.mT) / 2


def weights_on_mesh(Q: Any, solution: Solution) -> Tensor:
    """Return the checked matrices at the solution's nodes."""
    # A member's times stop at its end, so the latest of all the members' is the node's own.
    users_times = solution.system.form.user_time(solution.mesh.node_times.amax(0))
    return weight_matrices(Q, users_times, solution.system.n_x)


def q_norm(x: Tensor, matrices: Tensor, node_weights: Tensor) -> Tensor:
    """Return ‖x‖_Q (n_s,) for x (n_s, n_t, n_x), by the quadrature with these weights (n_s, n_t)."""
    integrand = (times_q(matrices, x[..., None])[..., 0] * x).sum(-1)
    return (node_weights * integrand).sum(-1).clamp(min=0).sqrt()  # `_SLACK` admits a slightly negative sum


def times_q(matrices: Tensor, x: Tensor) -> Tensor:
    """Return Q x for x (n_s, n_t, n_x, r), with no copy of a constant Q for each time."""
    if matrices.numel() == 1:
        return matrices * x
    if len(matrices) == 1:
        return torch.einsum("ij,stjr->stir", matrices[0], x)
    return matrices @ x


def _check_shape(matrix: Tensor, n_x: int) -> None:
    if torch.atleast_2d(matrix).shape != (n_x, n_x):
        raise InputError(f"Q must have shape ({n_x}, {n_x}); got {tuple(matrix.shape)}.")


def _check_values(matrices: Tensor, t: Tensor | None) -> None:
    """Refuse a Q that is not finite, symmetric and semidefinite. If it varies, name the first such time of t."""

    def refusal(is_valid: Tensor, rule: str, detail: str = "") -> InputError:
        where = "" if t is None else f" at t = {t[_first_false(is_valid)]:.6g}"
        return InputError(f"Q must be {rule}, and is not{where}{detail}.")

    is_finite = matrices.isfinite().all((1, 2))
    if not is_finite.all():
        raise refusal(is_finite, "finite")

    # Q is scaled to a unit diagonal, so that the states' units do not matter.
    root = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    scaled = (matrices / (root[:, None] * root[:, :, None])).nan_to_num(0, _HUGE, -_HUGE)
    asymmetry = (scaled - scaled.mT).abs().flatten(1)
    is_symmetric = asymmetry.amax(1) <= _SLACK
    if not is_symmetric.all():
        worst_entry = int(asymmetry[_first_false(is_symmetric)].argmax())
        row, column = divmod(worst_entry, matrices.shape[-1])
        raise refusal(is_symmetric, "symmetric", f": Q[{row}, {column}] differs from Q[{column}, {row}]")

    is_semidefinite = torch.linalg.eigvalsh(scaled)[:, 0] >= -_SLACK
    if not is_semidefinite.all():
        raise refusal(is_semidefinite, "positive semidefinite", ": it has a negative eigenvalue")


def _first_false(mask: Tensor) -> int:
    return int((~mask).nonzero()[0])
