"""What an analysis does differently for a large ODE, such as a discretised PDE, and for a small one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.bounds.envelope import envelope, envelope_by_sweeps
from adaptsurr.sensitivity.solution import Solution
from adaptsurr.statement.form import StandardForm


@dataclass(frozen=True)
class SizeRules:
    """The choices that depend on the number of states.

    Attributes:
        first_tolerance: The integrator's tolerance in the first solve. A tighter one makes that solve slower, and a
            looser one makes a second solve more likely.
        error_overestimate: The factor by which the estimate of the integrator's error in the QoI is taken to be too
            large. It adds the states' errors without cancellation, so for many states it is far on the safe side.
        envelope_of: Given a solution, the norm p and some states' indices, returns their envelope (n_s, n_t, n).
    """

    first_tolerance: float
    error_overestimate: float
    envelope_of: Callable[[Solution, float, Sequence[int]], Tensor]


def _pick_from_whole_envelope(solution: Solution, p: float, states: Sequence[int]) -> Tensor:
    return envelope(solution, p)[..., states]


def _sweep_for_each_state(solution: Solution, p: float, states: Sequence[int]) -> Tensor:
    return torch.stack([envelope_by_sweeps(solution, p, state) for state in states], -1)


_SMALL = SizeRules(first_tolerance=1e-6, error_overestimate=1, envelope_of=_pick_from_whole_envelope)
_LARGE = SizeRules(first_tolerance=1e-5, error_overestimate=30, envelope_of=_sweep_for_each_state)


def size_rules(form: StandardForm) -> SizeRules:
    """Return the rules for a problem of this size."""
    return _LARGE if form.large else _SMALL
