"""Remove most of the solver's error from the states, by one Newton step on its residual.

The solver's interpolant x̃ leaves the residual ρ = f(x̃) − x̃'. To first order, its error e = x − x̃ obeys e' = A e + ρ,
which is one tangent sweep.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.sensitivity.linearisation import Linearisation


class CorrectedStates(NamedTuple):
    """The states at the nodes (n_s, N + 1, n_x), before and after the Newton step."""

    as_solved: Tensor
    correction: Tensor
    corrected: Tensor
    end: Tensor  # the corrected time at which each member ends: (n_s,)


def correct_states(linearisation: Linearisation) -> CorrectedStates:
    """Return the corrected states. The correction also moves an event that ends the run, and the states from there."""
    trajectory = linearisation.trajectory
    n_x = linearisation.system.n_x
    t = linearisation.mesh.t
    as_solved = trajectory.states(trajectory.times(t))
    correction = linearisation.correction()[..., :n_x]
    corrected = as_solved + correction

    end = trajectory.end.clone()
    for crossing in linearisation.endings:
        member = crossing.firing.member
        delay = crossing.timing[0] @ correction[member, -1]
        # A delay longer than the run means that the event only touches zero. The NaN is reported as that failure.
        delay = delay.masked_fill(delay.abs() > end[member] - t[0], torch.nan)
        corrected[member, t >= end[member]] += delay * crossing.incoming_rates[:n_x]
        end[member] += delay
    return CorrectedStates(as_solved, correction, corrected, end)
