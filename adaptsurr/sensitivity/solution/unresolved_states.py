"""Unresolved states: those that have sunk below the solver's absolute tolerance, and still matter.

Such a state is noise. Its correction is as large as itself, so a first-order estimate of the solver's error says
nothing: the logarithm of a state that has decayed may be off by decades.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.sensitivity.linearisation import Adjoint, Linearisation
from adaptsurr.sensitivity.solution.correction import CorrectedStates

_NEAR_TOLERANCE = 100  # times the absolute tolerance. The solver keeps at least two digits of a larger state
_LARGE_CHANGE = 0.1  # share of a state, or of an event's function, beyond which first order is not trusted
_HARMLESS = 3  # times the error of one step. A smaller effect on an answer is not worth another solve
_BEYOND_FIRST_ORDER = 1e3  # times its first-order effect, by which even the logarithm of such a state can be off


class UnresolvedStates(NamedTuple):
    """The unresolved states, and what they may do to the answers."""

    states: Tensor  # whether each needs a smaller absolute tolerance: (n_s, n_x)
    error: Tensor  # to allow in each answer until it gets one: (n_s, n_q)


def find_unresolved_states(
    linearisation: Linearisation, adjoint: Adjoint, states: CorrectedStates, atol: Tensor, step_error: Tensor
) -> UnresolvedStates:
    """Return the states below `atol` (n_s, n_x) on which an answer or an event depends.

    `step_error` (n_s, n_q) is what one step's tolerance does to each answer.
    """
    system = linearisation.system
    noise = _corrections_of_noise(linearisation, states, atol)
    effects = (adjoint.states[:, :, : system.n_x] * noise[..., None]).abs_().amax(1).nan_to_num(0)
    effects = effects.where(effects > _HARMLESS * step_error[:, None], 0)
    is_unresolved = effects.any(-1)

    final_noise = noise[:, -1]
    if system.form.events and final_noise.any():  # an event may be waiting for such a state
        end = linearisation.trajectory.end
        final_state = states.as_solved[:, -1]
        before = system.events(end, final_state.clone())
        after = system.events(end, final_state + final_noise)
        moves_an_event = ((after - before).abs() > _LARGE_CHANGE * before.abs()).any(-1, keepdim=True)
        is_unresolved |= (final_noise != 0) & moves_an_event
    return UnresolvedStates(is_unresolved, _BEYOND_FIRST_ORDER * effects.sum(1))


def _corrections_of_noise(linearisation: Linearisation, states: CorrectedStates, atol: Tensor) -> Tensor:
    """Return the correction (n_s, N + 1, n_x) where a state is mere noise, and zero elsewhere."""
    trajectory = linearisation.trajectory
    # The size at both ends of a step counts, since a state that only passes through zero is resolved.
    sizes = trajectory.coefficients[:, :, 0].abs().maximum(trajectory.coefficients.sum(2).abs())
    step_of_node = torch.searchsorted(trajectory.knots[1:-1], linearisation.mesh.t)
    is_small = (sizes < _NEAR_TOLERANCE * atol[:, None])[:, step_of_node]
    is_inaccurate = states.correction.abs() > states.as_solved.abs().mul_(_LARGE_CHANGE)
    return states.correction * (is_small & is_inaccurate)
