"""Jumps of the forcing that the user did not list as breakpoints, as of a dose that is switched on and off.

Unlisted, each costs a solver dozens of short steps in every solve, and a search for how it moves with the state. So the
flanks of pulses are narrowed once, and those that prove to be jumps at a fixed time become breakpoints.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.ode.pulses import brackets, signals_of
from adaptsurr.ode.system import OdeSystem
from adaptsurr.statement.form import StandardForm

_HALVINGS = 60  # enough to take any bracket down to neighbouring floats
_SHARE_KEPT = 0.5  # of its rise that a flank keeps, however narrow its bracket, if it is a jump
_OTHER_NUDGE = 1.7  # times the usual one, for the second state at which a jump must be at the same time

_forms: WeakKeyDictionary[StandardForm, StandardForm | None] = WeakKeyDictionary()


def with_time_jumps(system: OdeSystem) -> OdeSystem:
    """The same system, with those jumps among its breakpoints."""
    form = system.form
    if form not in _forms:
        times = _jump_times(system)
        breakpoints, jumps = (tuple(sorted({*listed, *times})) for listed in (form.breakpoints, form.jumps))
        _forms[form] = replace(form, breakpoints=breakpoints, jumps=jumps) if times else None
    completed = _forms[form]
    return system if completed is None else OdeSystem(completed, system.surrogates.models, system.offset, system.trial)


def _jump_times(system: OdeSystem) -> list[float]:
    start, end = torch.from_numpy(brackets(system)).T
    if not len(start):
        return []
    signals, elsewhere = signals_of(system), signals_of(system, _OTHER_NUDGE)
    before, after = signals(start), signals(end)
    if torch.equal(before, elsewhere(start)):  # then nothing shows whether a jump moves with the state
        return []

    # Each bracket is followed in the signal that rises most there, beside its range over the span.
    seen = torch.cat([before, after, signals(torch.tensor(system.form.t_span, dtype=F64))])
    steepest = ((after - before).abs() / (seen.amax(0) - seen.amin(0))).nan_to_num(0).argmax(1, keepdim=True)

    def progress(values: Tensor) -> Tensor:
        """From 0 at the bracket's first start to 1 at its first end: (m, n) -> (m,)."""
        return ((values - before) / (after - before)).gather(1, steepest)[:, 0]

    low, high = progress(before), progress(after)
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        level = progress(signals(middle))
        passed = level - low > high - level
        start, low = torch.where(passed, start, middle), torch.where(passed, low, level)
        end, high = torch.where(passed, middle, end), torch.where(passed, level, high)
        if not (high - low > _SHARE_KEPT).any():
            return []

    margin = 4 * ROUNDOFF * end.abs()  # the function's own rounding may move the jump a little
    fixed = progress(elsewhere(end + margin)) - progress(elsewhere(start - margin)) > _SHARE_KEPT
    return end[fixed & (high - low > _SHARE_KEPT)].tolist()
