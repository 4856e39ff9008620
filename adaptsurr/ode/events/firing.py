"""The record of the events that fired for one member at one time."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from adaptsurr.basics.tensors import ROUNDOFF

_NUDGE = 1e-8  # of a step, over which the states hardly move
_LEAST_NUDGE = 128 * ROUNDOFF  # of |t|, so that rounding cannot put the nudged time on the other side


class Firing(NamedTuple):
    """What happened to one member at one time."""

    member: int
    time: float
    events: tuple[int, ...]  # indices into the problem's events, in the order in which their resets apply
    states: tuple[Tensor, ...]  # before each event's reset, and after the last: (n_x,) each
    final: bool  # whether it ends the member's run
    step: float  # the length of the step in which it fell, or the time since the last firing if that is less

    @property
    def nudge(self) -> float:
        """An offset in time that reaches either side of the firing: short for the dynamics, and long for rounding."""
        return max(_NUDGE * self.step, _LEAST_NUDGE * abs(self.time))
