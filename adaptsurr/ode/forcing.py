"""The forcing of a problem: how its functions depend on time while the states and g are held.

Each value of those functions, as a function of time alone, is called a signal.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.basics.tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.ode.system import STATE_NUMBERS_PER_CALL, OdeSystem
from adaptsurr.ode.trial_calls import made_up_values

Signals = Callable[[Tensor], Tensor]
"""Gives n signals at m times: (m,) -> (m, n)."""

_NUDGE = 1e-3  # of the states, by which they are moved from x0, since a pulse may multiply one that starts at zero
_SAMPLED_MEMBERS = 4  # of an ensemble. Each costs as much again, and members mostly share their forcing
_MOST_SIGNALS = 64  # any further ones are added to these, which keeps their pulses and bounds the memory


def signals_of(system: OdeSystem, nudge_factor: float = 1.0) -> Signals:
    """Return the signals near the start. Another `nudge_factor` holds the states and g at slightly other values."""
    form = system.form
    peaks = dict.fromkeys(column.value for column in form.columns if column.kind == "peak")
    of_state_and_g = [function for function in (form.dynamics, form.running, *peaks) if function is not None]
    of_state = [*(term.inputs for term in form.terms), *(event.function for event in form.events)]

    def sample(t: Tensor, states: Tensor, g: Tensor) -> Tensor:
        by_term = g.split(system.surrogates.g_sizes)
        parts = []
        for x in states:
            parts += [function.over_time(t, x, *by_term) for function in of_state_and_g]
            parts += [function.over_time(t, x) for function in of_state]
        return _folded(torch.cat(parts, 1))

    # A function may refuse a state or a g that is made up. Those of the start are known to be accepted.
    x0 = form.x0[evenly_spaced(system.n_s, _SAMPLED_MEMBERS)]
    held = (x0, torch.cat([g.flatten() for g in system.surrogates.start]))
    made_up = _made_up_point(system, x0, nudge_factor)
    with suppress(InputError):
        if sample(x0.new_tensor([form.t_span[0]]), *made_up).isfinite().all():
            held = made_up

    times_per_call = max(STATE_NUMBERS_PER_CALL // x0.numel(), 1)
    return lambda times: torch.cat([sample(block, *held) for block in times.split(times_per_call)])


def random_factors(count: int) -> Tensor:
    """Return fixed numbers between 0.5 and 1.5, so irregular that nothing which they weigh cancels by chance."""
    return 0.5 + torch.rand(count, dtype=F64, generator=torch.Generator().manual_seed(0))


def _made_up_point(system: OdeSystem, x0: Tensor, nudge_factor: float) -> tuple[Tensor, Tensor]:
    """Return states beside x0, and a g that is made up, so that no surrogate's value of zero hides a pulse."""
    sizes = torch.where(x0 == 0, 1.0, x0 - system.form.origin[:1])  # a state at zero has no size to go by
    states = x0 + nudge_factor * _NUDGE * random_factors(system.n_x) * sizes
    g = made_up_values(system.n_g) + (nudge_factor - 1) * _NUDGE
    return states, g


def _folded(values: Tensor) -> Tensor:
    """Add up the columns of the values (m, n) in groups, if there are too many."""
    if values.shape[1] <= _MOST_SIGNALS:
        return values
    groups = torch.arange(values.shape[1]) % _MOST_SIGNALS
    return values.new_zeros(len(values), _MOST_SIGNALS).index_add_(1, groups, values)
