"""The event functions along one step: their values, their dips towards zero, and their roots.

A place in the step is given as its fraction s, from 0 to 1. There are E events.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.extremes import locate_minima
from adaptsurr.basics.spacing import EIGHTHS
from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.ode.steppers.step import N_COEFFICIENTS, Step
from adaptsurr.ode.system import OdeSystem

_NEAR_END = 1e-3  # with a sample this near each end, a dip at the end of a step is a local minimum too
SAMPLES = torch.cat([EIGHTHS, torch.tensor([_NEAR_END, 1 - _NEAR_END], dtype=F64)]).unique()
# These crowd towards the start, and show on which side an event leaves zero, however briefly it stays there.
SAMPLES_FROM_ZERO = torch.cat([SAMPLES, 0.5 ** torch.arange(4, 40, dtype=F64)]).unique()
DIP_ROUNDING = 1e-12  # share of its neighbours' value by which a sample may lie below them through rounding alone

_DIP_PASSES = 10  # of the search for a dip's lowest point. More would find narrower spikes, at a batched call each
_ROOT_TRIALS = torch.linspace(0, 1, 33, dtype=F64)  # each pass of the search for a root keeps 1/32 of its bracket
_ROOT_PASSES = 10  # which narrow any bracket to rounding


class EventsAlongStep:
    """Evaluates the events on a step's polynomial.

    Attributes:
        resolution: The least difference in s that the rounding of time can show.
    """

    def __init__(self, system: OdeSystem, step: Step) -> None:
        self._system = system
        self._step = step
        self._coefficients = step.coefficients()
        self.resolution = ROUNDOFF * (abs(step.t1) / step.length + 1)

    def values(self, s: Tensor) -> Tensor:
        """Return all the events at each fraction: (n_s, ...) -> (n_s, ..., E)."""
        powers = s.flatten(1)[..., None] ** torch.arange(N_COEFFICIENTS)
        x = (powers @ self._coefficients).reshape(*s.shape, -1)
        t = (self._step.t0 + s * self._step.length).clamp(max=self._step.t1)
        return self._system.events(t, x).nan_to_num(0)

    def with_dips(self, s: Tensor, values: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """Add each event's closest approach to zero to the samples s (n_s, m) and their values (n_s, m, E).

        An event that crosses zero and comes back between two samples then shows as a change of sign.
        """
        dips = _lowest_dips(values, active)
        if dips is None:
            return s, values
        side = values.gather(1, dips[:, None]).sign().mT
        closest = locate_minima(lambda trials: side * self._each_at_its_own(trials), s, dips, _DIP_PASSES)[0]
        s = torch.cat([s, closest], 1).sort().values
        return s, self.values(s)

    def first_roots(self, low: Tensor, high: Tensor, side: Tensor) -> Tensor:
        """Return the first fraction in each bracket at which its event has left `side`. All are (n_s, E)."""
        for _ in range(_ROOT_PASSES):
            trials = low[..., None].lerp(high[..., None], _ROOT_TRIALS)
            has_crossed = self._each_at_its_own(trials).sign() != side[..., None]
            has_crossed[..., -1] = True  # the bracket's end is known to have, whatever rounding now says
            last_before = has_crossed[..., 1:].int().argmax(-1, keepdim=True)
            low = trials.gather(2, last_before)[..., 0]
            high = trials.gather(2, last_before + 1)[..., 0]
            if (high - low).max() <= self.resolution:
                break
        return high

    def _each_at_its_own(self, s: Tensor) -> Tensor:
        """Return each event at fractions of its own: (n_s, E, m) -> (n_s, E, m)."""
        return self.values(s).diagonal(dim1=1, dim2=3).mT


def _lowest_dips(values: Tensor, active: Tensor) -> Tensor | None:
    """Return the sample (n_s, E) at which each event turns back closest to zero, or None if no event turns back."""
    distance = values.abs()
    here = distance[:, 1:-1]
    lower_neighbour = distance[:, :-2].minimum(distance[:, 2:])
    higher_neighbour = distance[:, :-2].maximum(distance[:, 2:])
    is_minimum = (here <= lower_neighbour) & (here < (1 - DIP_ROUNDING) * higher_neighbour)

    sign = values.sign()
    keeps_sign = (sign[:, :-2] == sign[:, 1:-1]) & (sign[:, 2:] == sign[:, 1:-1])
    is_dip = is_minimum & keeps_sign & active[..., None]
    if not is_dip.any():
        return None
    return here.masked_fill(~is_dip, torch.inf).argmin(1) + 1
