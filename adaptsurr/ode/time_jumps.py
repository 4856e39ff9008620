"""Jumps of the forcing that the user did not list as breakpoints, as of a dose that is switched on and off.

Unlisted, each costs a solver dozens of short steps in every solve, and a search for how it moves with the state. So the
flanks of pulses are bisected once, and those that prove to be jumps at a fixed time become breakpoints.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.ode.forcing import signals_of
from adaptsurr.ode.pulses import flank_brackets
from adaptsurr.ode.system import OdeSystem
from adaptsurr.statement.form import StandardForm

_BISECTIONS = 60  # enough to take any bracket down to neighbouring floats
_JUMP_SHARE = 0.5  # of its rise that a flank keeps, however narrow its bracket, if it is a jump
_OTHER_NUDGE = 1.7  # times the usual one, for the second state at which a jump must be at the same time
_JUMP_ROUNDING = 4 * ROUNDOFF  # of its time, by which the function's own rounding may move a jump

# None stands for a form without such jumps. As its own value, it would never be freed.
_completed_forms: WeakKeyDictionary[StandardForm, StandardForm | None] = WeakKeyDictionary()


def with_time_jumps(system: OdeSystem) -> OdeSystem:
    """Return the same system with those jumps among its breakpoints. They are found once for a problem."""
    if system.form not in _completed_forms:
        _completed_forms[system.form] = _with_jumps_at(system.form, _jump_times(system))
    completed = _completed_forms[system.form]
    if completed is None:
        return system
    return OdeSystem(completed, system.surrogates.models, system.offset, system.trial)


def _with_jumps_at(form: StandardForm, times: list[float]) -> StandardForm | None:
    if not times:
        return None
    breakpoints = tuple(sorted({*form.breakpoints, *times}))
    jumps = tuple(sorted({*form.jumps, *times}))
    return replace(form, breakpoints=breakpoints, jumps=jumps)


def _jump_times(system: OdeSystem) -> list[float]:
    """Return the times of the flanks that are jumps, and that are at the same time for two different states."""
    start, end = torch.from_numpy(flank_brackets(system)).T
    if not len(start):
        return []
    signals = signals_of(system)
    other_signals = signals_of(system, _OTHER_NUDGE)
    before = signals(start)
    after = signals(end)
    if torch.equal(before, other_signals(start)):  # then nothing shows whether a jump moves with the state
        return []

    # Each bracket is followed in the signal that rises most there, beside its range over the span. A constant
    # signal gives 0/0, which `argmax` would choose.
    seen = torch.cat([before, after, signals(torch.tensor(system.form.t_span, dtype=F64))])
    ranges = seen.amax(0) - seen.amin(0)
    steepest = ((after - before).abs() / ranges).nan_to_num(0).argmax(1, keepdim=True)

    def level_of(values: Tensor) -> Tensor:
        """Return that signal on a scale from 0 before the flank to 1 after it: (m, n) -> (m,)."""
        return ((values - before) / (after - before)).gather(1, steepest)[:, 0]

    start_level = level_of(before)
    end_level = level_of(after)
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        level = level_of(signals(middle))
        in_first_half = level - start_level > end_level - level
        start = torch.where(in_first_half, start, middle)
        start_level = torch.where(in_first_half, start_level, level)
        end = torch.where(in_first_half, middle, end)
        end_level = torch.where(in_first_half, level, end_level)
        is_jump = end_level - start_level > _JUMP_SHARE
        if not is_jump.any():
            return []

    margin = _JUMP_ROUNDING * end.abs()
    other_rise = level_of(other_signals(end + margin)) - level_of(other_signals(start - margin))
    return end[is_jump & (other_rise > _JUMP_SHARE)].tolist()
