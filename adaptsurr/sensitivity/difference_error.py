"""What the error of finite differences may hide from the bound.

Errors ΔA and ΔB change the effect of the worst δ by ∫ λᵀ(ΔA δx + ΔB δ) dt. They are taken at a few times, as the
change that other steps make. The answers' own gradients are treated alike. So are A and B where they were interpolated,
with their change from those that are taken on the spot.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.derivatives.numpy_function import longer_steps
from adaptsurr.ode.system import OdeSystem
from adaptsurr.sensitivity.answers import answers
from adaptsurr.sensitivity.dense.linearisation import DenseLinearisation
from adaptsurr.sensitivity.functionals import Functionals
from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.peaks import Summits

_TIMES = 12


class DifferenceError(NamedTuple):
    """(n_s, n_q) each."""

    total: Tensor
    of_interpolation: Tensor


def difference_error(
    linearisation: Linearisation, adjoint: Adjoint, epsilon: Tensor, found: Functionals, summits: dict[str, Summits]
) -> DifferenceError:
    system, mesh = linearisation.system, linearisation.mesh
    delta = adjoint.weights_dt.sign() * epsilon[..., None]
    dx = linearisation.tangent(delta)
    groups = torch.arange(linearisation.intervals).chunk(_TIMES)
    k = torch.stack([group[len(group) // 2] for group in groups])
    lengths = torch.stack([mesh.lengths[:, group].sum(1) for group in groups], 1)
    t = mesh.times[:, k, 1]
    dx_there, delta_there = dx[:, k + 1], delta[:, k, 1]

    def effect(change: Tensor) -> Tensor:
        return (lengths[..., None] * (adjoint.states[:, k + 1] * change).sum(2).abs().nan_to_num(0)).sum(1)

    point = system, t, linearisation.trajectory.states(t), dx_there, delta_there
    rates = _change_of_rates(*point)
    with longer_steps():
        of_steps = effect(rates - _change_of_rates(*point))
        other = answers(linearisation, found.value.new_zeros(system.n_s, system.n_q), summits).functionals
    of_interpolation = torch.zeros_like(of_steps)
    if isinstance(linearisation, DenseLinearisation) and linearisation.interpolates:
        used = linearisation.interpolated_jacobians(k) @ torch.cat([dx_there, delta_there], 2)
        of_interpolation = effect(rates - used)

    n_q = system.n_answers
    members, columns = torch.arange(system.n_s)[:, None, None], torch.arange(n_q)[:, None]
    by_state = (found.by_state[:, :n_q] - other.by_state[:, :n_q]) * dx[members, found.nodes[:, :n_q], :, columns]
    by_output = (found.by_output[:, :n_q] - other.by_output[:, :n_q]) * epsilon.flatten(1, 2)[
        members, found.points[:, :n_q]
    ]
    of_gradients = torch.cat([by_state, by_output], -1).abs().nan_to_num(0).sum((2, 3))
    return DifferenceError(of_steps + of_interpolation + of_gradients, of_interpolation)


def _change_of_rates(system: OdeSystem, t: Tensor, x: Tensor, dx: Tensor, delta: Tensor) -> Tensor:
    """A δx + B δ: (n_s, m, n, r)."""
    if not system.form.large:
        _, a, b = system.jacobians(t, x)
        return a @ dx + b @ delta
    _, by_state, by_output = system.sparse_jacobians(t, x)
    return (by_state.times(dx.flatten(0, 1)) + by_output.times(delta.flatten(0, 1))).reshape(dx.shape)
