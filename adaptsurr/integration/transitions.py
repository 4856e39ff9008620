"""How each interval carries a perturbation: y(end) = Φ y(start) + Γ u, for y' = A y + B δ + c ρ.

A, B δ and ρ are the quadratics through their values at the interval's Radau points. The input u holds δ at those
three points, then the one number c. Shapes: a (..., 3, n, n), b (..., 3, n, n_g), rho (..., 3, n), each already
multiplied by the interval's length. The result is [Φ Γ]: (..., n, n + 3 n_g + 1).
"""

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.integration import radau
from adaptsurr.integration.solver import unit_step


def explicit_transitions(a: Tensor, b: Tensor, rho: Tensor) -> Tensor:
    """Every interval, rescaled to [0, 1], in one batched torchdiffeq call."""
    n, n_g = b.shape[-2:]
    a_by_point, rho_by_point = a.movedim(-3, 0).contiguous(), rho.movedim(-2, 0).contiguous()
    b_side_by_side = b.movedim(-3, -2).flatten(-2)

    def rhs(s: Tensor, y: Tensor) -> Tensor:
        basis = radau.lagrange(s)
        rate = torch.tensordot(basis, a_by_point, 1) @ y
        rate[..., n:-1].addcmul_(b_side_by_side, basis.repeat_interleave(n_g))
        rate[..., -1] += torch.tensordot(basis, rho_by_point, 1)
        return rate

    return unit_step(rhs, torch.eye(n, n + 3 * n_g + 1, dtype=F64).repeat(*a.shape[:-3], 1, 1))


def implicit_transitions(a: Tensor, b: Tensor, rho: Tensor) -> Tensor:
    """Radau collocation, which is stable however stiff A is. torchdiffeq has no batched implicit method."""
    n, n_g = b.shape[-2:]
    batch = a.shape[:-3]
    coupling = torch.einsum("ij,...jrc->...irjc", radau.TABLEAU, a).reshape(*batch, 3 * n, 3 * n)
    sources = [
        torch.eye(n, dtype=F64).repeat(*batch, 3, 1),
        torch.einsum("ij,...jrg->...irjg", radau.TABLEAU, b).reshape(*batch, 3 * n, 3 * n_g),
        (radau.TABLEAU @ rho).reshape(*batch, 3 * n, 1),
    ]
    stages, _ = torch.linalg.solve_ex(torch.eye(3 * n, dtype=F64) - coupling, torch.cat(sources, -1))
    return stages[..., -n:, :].clone()
