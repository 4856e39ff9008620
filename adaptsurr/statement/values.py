"""The numbers and names in a Problem, each checked and put in one shape. A fault raises an InputError."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.labels import columns_in_order, labelled
from adaptsurr.basics.tensors import ROUNDOFF, as_float64
from adaptsurr.errors import InputError

# Times that differ by this share of their size are the same, as 0.3 and 0.1 + 0.2 are. It allows for the rounding of
# some dozens of operations, and no solver could take a useful step between such times.
TIME_ROUNDING = 64 * ROUNDOFF
_MOST_STEPS = 50_000  # that max_step may force: half of what a solve may take, which leaves it room for shorter ones


def checked_initial_state(x0: Any, names: Sequence[str] | None) -> Tensor:
    """Return x0 as (n_x,), or as (n_s, n_x) for an ensemble. Labelled values are put in the order of `names`."""
    in_order = columns_in_order(x0, names, "x0", "state_names")
    state = torch.atleast_1d(as_float64(in_order, "x0"))
    if labelled(x0) and state.dim() == 2:  # each label had one state's values for all the members
        state = state.T.contiguous()
    if state.dim() > 2 or state.numel() == 0:
        raise InputError(f"x0 must have shape (n_x,) or (n_s, n_x); got {tuple(state.shape)}.")
    return state


def checked_span(t_span: Any) -> tuple[float, float]:
    """Return (t0, tf) as two different floats, in the user's order."""
    ends = as_float64(t_span, "t_span")
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"t_span must be two different times, (t0, tf); got {ends.tolist()}.")
    return ends[0].item(), ends[1].item()


def checked_max_step(max_step: Any, t_span: tuple[float, float]) -> float:
    """Return the solver's longest step. It is infinite if there is no limit, as in SciPy."""
    if max_step is None:
        return math.inf
    step = as_float64(max_step, "max_step", finite=False)
    if step.dim() != 0 or not step > 0:
        raise InputError(f"max_step must be one positive number; got {max_step!r:.100}.")
    if abs(t_span[1] - t_span[0]) > _MOST_STEPS * step:
        raise InputError(
            f"max_step={max_step!r} needs over {_MOST_STEPS} steps for t_span. List the pulses' ends as breakpoints."
        )
    return step.item()


def breakpoints_within(breakpoints: Sequence[float], t0: float, tf: float) -> tuple[float, ...]:
    """Return the breakpoints strictly inside the span, sorted. Times that differ only by rounding count as one."""
    inside = []
    previous = t0
    for t in sorted(set(breakpoints)):
        clearance = min(t - previous, tf - t)
        if clearance > TIME_ROUNDING * abs(t):
            inside.append(t)
            previous = t
    return tuple(inside)


def checked_labels(option: str, names: Sequence[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    """Return the `count` distinct names that the user gave as `option`, or for None the prefix with 0, 1, ..."""
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if isinstance(names, str) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{option} must be a list of names; got {names!r}.")
    if len(names) != count:
        raise InputError(f"{option} has {len(names)} names, {list(names)}, for {count} values.")
    if len(set(names)) != count:
        raise InputError(f"{option} must not repeat a name; got {list(names)}.")
    return tuple(names)
