"""How each interval carries a perturbation: y(end) = Φ y(start) + Γ u, for y' = A y + B δ + c ρ.

A, B δ and ρ are the quadratics through their values at the interval's Radau points. The input u holds δ at those
three points, then the one number c. Shapes: a (..., 3, n, n), b (..., 3, n, n_g), rho (..., 3, n), each already
multiplied by the interval's length. The result is [Φ Γ]: (..., n, n + 3 n_g + 1).
"""

import torch
from scipy.integrate import RK45
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.ode.steppers.step import unit_step
from adaptsurr.sensitivity.mesh import radau_rule

AT_STAGES = torch.stack([radau_rule.lagrange(s) for s in torch.tensor(RK45.C)])
"""From values at the Radau points to those at the six stages of Dormand-Prince: (6, 3)."""
_STAGE_WEIGHTS = torch.tensor(RK45.A)
_FINAL_WEIGHTS = torch.tensor(RK45.B)


def explicit_transitions(a: Tensor, b: Tensor, rho: Tensor) -> Tensor:
    """One Dormand-Prince step over every interval, as `transitions_by_torchdiffeq` takes it.

    The stages are run backwards. Each then gives the derivative of y(end) by that stage's rate, which is n by n
    however many inputs there are.
    """
    batch, n = a.shape[:-3], a.shape[-1]
    a_at_stages = torch.tensordot(AT_STAGES, a.reshape(-1, 3, n, n), ([1], [1]))
    identity = torch.eye(n, dtype=F64)
    by_rate, by_stage = torch.empty_like(a_at_stages), torch.empty_like(a_at_stages)
    for i in reversed(range(len(AT_STAGES))):
        by_rate[i] = _FINAL_WEIGHTS[i] * identity
        if i + 1 < len(AT_STAGES):
            by_rate[i].view(-1).addmv_(by_stage[i + 1 :].flatten(1).T, _STAGE_WEIGHTS[i + 1 :, i])
        torch.bmm(by_rate[i], a_at_stages[i], out=by_stage[i])
    phi = (identity + by_stage.sum(0)).reshape(*batch, n, n)
    by_source = torch.tensordot(AT_STAGES.T, by_rate, 1).movedim(0, 1).reshape(a.shape)
    responses = by_source @ torch.cat([b, rho[..., None]], -1)
    gamma = responses[..., :-1].movedim(-3, -2).flatten(-2)
    return torch.cat([phi, gamma, responses[..., -1:].sum(-3)], -1)


def transitions_by_torchdiffeq(a: Tensor, b: Tensor, rho: Tensor) -> Tensor:
    """Every interval, rescaled to [0, 1], in one batched call. It is the reference for `explicit_transitions`."""
    n, n_g = b.shape[-2:]
    a_by_point, rho_by_point = a.movedim(-3, 0).contiguous(), rho.movedim(-2, 0).contiguous()
    b_side_by_side = b.movedim(-3, -2).flatten(-2)

    def rhs(s: Tensor, y: Tensor) -> Tensor:
        basis = radau_rule.lagrange(s)
        rate = torch.tensordot(basis, a_by_point, 1) @ y
        rate[..., n:-1].addcmul_(b_side_by_side, basis.repeat_interleave(n_g))
        rate[..., -1] += torch.tensordot(basis, rho_by_point, 1)
        return rate

    return unit_step(rhs, torch.eye(n, n + 3 * n_g + 1, dtype=F64).repeat(*a.shape[:-3], 1, 1))


def implicit_transitions(a: Tensor, b: Tensor, rho: Tensor) -> Tensor:
    """Radau collocation, which is stable however stiff A is. torchdiffeq has no batched implicit method."""
    n, n_g = b.shape[-2:]
    batch = a.shape[:-3]
    coupling = torch.einsum("ij,...jrc->...irjc", radau_rule.TABLEAU, a).reshape(*batch, 3 * n, 3 * n)
    sources = [
        torch.eye(n, dtype=F64).repeat(*batch, 3, 1),
        torch.einsum("ij,...jrg->...irjg", radau_rule.TABLEAU, b).reshape(*batch, 3 * n, 3 * n_g),
        (radau_rule.TABLEAU @ rho).reshape(*batch, 3 * n, 1),
    ]
    stages, _ = torch.linalg.solve_ex(torch.eye(3 * n, dtype=F64) - coupling, torch.cat(sources, -1))
    return stages[..., -n:, :].clone()
