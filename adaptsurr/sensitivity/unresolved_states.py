"""States that have sunk below the solver's absolute tolerance, and still matter.

Such a state is noise. Its correction is as large as itself, so a first-order estimate of the solver's error says
nothing: the logarithm of a state that has decayed may be off by decades.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation


class Faint(NamedTuple):
    states: Tensor  # those that need a smaller absolute tolerance: (n_s, n_x)
    effect: Tensor  # of their corrections on the answers, to first order: (n_s, n_q)


def faint_states(
    linearisation: Linearisation, adjoint: Adjoint, x: Tensor, correction: Tensor, atol: Tensor, harmless: Tensor
) -> Faint:
    """x and its correction are at the nodes. An effect under `harmless` (n_s, n_q) does not count."""
    system, trajectory = linearisation.system, linearisation.trajectory
    # The size over a whole step, since a state that only passes through zero is not faint.
    sizes = trajectory.coefficients[:, :, 0].abs().maximum(trajectory.coefficients.sum(2).abs())
    step = torch.searchsorted(trajectory.knots[1:-1], linearisation.mesh.t)
    noise = correction * ((sizes < 100 * atol[:, None])[:, step] & (correction.abs() > x.abs().mul_(0.1)))
    effects = (adjoint.states[:, :, : system.n_x] * noise[..., None]).abs_().amax(1).nan_to_num(0)
    effects = effects * (effects > harmless[:, None])
    states = effects.any(-1)
    if system.form.events and noise[:, -1].any():  # an event may be waiting for it
        before, after = (system.events(trajectory.end, x[:, -1] + move) for move in (0, noise[:, -1]))
        states |= (noise[:, -1] != 0) & ((after - before).abs() > 0.1 * before.abs()).any(-1, keepdim=True)
    return Faint(states, effects.sum(1))
