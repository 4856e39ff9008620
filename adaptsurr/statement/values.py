"""The numbers and names in a problem, each checked and put in one shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.labels import columns_in_order, in_order, is_frame, labelled
from adaptsurr.basics.tensors import ROUNDOFF, as_float64
from adaptsurr.errors import InputError, unknown_name

_MOST_STEPS = 50_000  # half of what a solve may take, which leaves it room for shorter ones


def initial_state(x0: Any, names: Sequence[str] | None) -> Tensor:
    state = torch.atleast_1d(as_float64(columns_in_order(x0, names, "x0", "state_names"), "x0"))
    if labelled(x0) and state.dim() == 2:  # a column for each state
        state = state.T.contiguous()
    if state.dim() > 2 or state.numel() == 0:
        raise InputError(f"x0 must have shape (n_x,) or (n_s, n_x); got {tuple(state.shape)}.")
    return state


def span(t_span: Any) -> tuple[float, float]:
    ends = as_float64(t_span, "t_span")
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"t_span must be two different times, (t0, tf); got {ends.tolist()}.")
    return ends[0].item(), ends[1].item()


def longest_step(max_step: Any, t_span: tuple[float, float]) -> float:
    """Infinite if there is no limit, as in SciPy."""
    step = as_float64(math.inf if max_step is None else max_step, "max_step", finite=False)
    if step.dim() or not step > 0:
        raise InputError(f"max_step must be one positive number; got {max_step!r:.100}.")
    if abs(t_span[1] - t_span[0]) > _MOST_STEPS * step:
        raise InputError(
            f"max_step={max_step!r} needs over {_MOST_STEPS} steps for t_span. List the pulses' ends as breakpoints."
        )
    return step.item()


def breakpoints_within(breakpoints: Any, t0: float, tf: float) -> tuple[float, ...]:
    """Those inside the span. Times that differ only by rounding, as 0.3 and 0.1 + 0.2 do, are one."""
    times = [t0]
    for t in as_float64(breakpoints, "breakpoints").unique().tolist():
        if min(t - times[-1], tf - t) > 64 * ROUNDOFF * abs(t):
            times.append(t)
    return tuple(times[1:])


def scales_of(side: str, scales: Any, names: Sequence[str] | None, count: int | None) -> tuple[str, ...] | None:
    if scales is None:
        return None
    option, valid = f"{side}_scales", ("auto", "linear", "log", *["integer"] * (side == "input"))
    scales = in_order(scales, names, option, f"{side}_names")
    if isinstance(scales, str) or not isinstance(scales, Sequence) or not scales:
        raise InputError(f"{option} must be a list with one of {list(valid)} for each {side}; got {scales!r:.100}.")
    for scale in scales:
        if scale not in valid:
            raise unknown_name(f"entry of {option}", scale, valid)
    if count is not None and len(scales) != count:
        raise InputError(f"{option} has {len(scales)} entries, {list(scales)}, for {count} {side}s.")
    return tuple(scales)


def domain_of(domain: Any, names: Sequence[str] | None, scales: tuple[str, ...]) -> Tensor:
    """The range of an integer input ends at whole values."""
    n_z = len(scales)
    if is_frame(domain) and not set(names or ()) & set(domain.columns):
        domain = domain.T  # a row for each input
    box = torch.atleast_2d(as_float64(columns_in_order(domain, names, "domain", "input_names"), "domain"))
    if box.shape != (n_z, 2):
        raise InputError(
            f"domain needs one (low, high) row for each of the {n_z} inputs: expected shape ({n_z}, 2), "
            f"got {tuple(box.shape)}. They are what inputs returns, by default (t, *x)."
        )
    for row, (low, high) in enumerate(box.tolist()):
        if low > high:
            raise InputError(f"domain row {row} must be (low, high) with low ≤ high; got ({low}, {high}).")
        if scales[row] == "integer":
            box[row] = box.new_tensor([math.ceil(low), math.floor(high)])
            if box[row, 0] > box[row, 1]:
                raise InputError(f'domain row {row}, ({low}, {high}), has no whole value, but its input is "integer".')
    return box


def labels_of(option: str, names: Sequence[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if isinstance(names, str) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{option} must be a list of names; got {names!r}.")
    if len(names) != count:
        raise InputError(f"{option} has {len(names)} names, {list(names)}, for {count} values.")
    if len(set(names)) != count:
        raise InputError(f"{option} must not repeat a name; got {list(names)}.")
    return tuple(names)
