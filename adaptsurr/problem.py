"""The ODE x' = f(t, x, g(z)), z = inputs(t, x), and the quantity of interest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adaptsurr._functions import Function
from adaptsurr._labels import columns_in_order, in_order, is_frame, labelled
from adaptsurr._tensors import F64, ROUNDOFF, as_float64
from adaptsurr.errors import InputError, unknown_name


@dataclass(frozen=True)
class QoI:
    """The quantity of interest q = terminal(x(tf)) + ∫ running(t, x, g) dt.

    Each term returns a scalar, or a vector for several quantities.
    """

    terminal: Callable[[Tensor], Any] | None = None
    running: Callable[[Tensor, Tensor, Tensor], Any] | None = None

    def __post_init__(self) -> None:
        if self.terminal is None and self.running is None:
            raise InputError("QoI needs terminal=, running= or both.")


class _Functions(NamedTuple):
    dynamics: Function
    inputs: Function
    terminal: Function | None
    running: Function | None
    event: Function | None


def _time_and_state(t: Tensor, x: Tensor) -> Tensor:
    return torch.cat([t[None], x])


class _Names(NamedTuple):
    states: tuple[str, ...]
    inputs: tuple[str, ...]


class _Scales(NamedTuple):
    inputs: tuple[str, ...]
    outputs: tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with one expensive term g. Every function takes one point, in float64 torch.

    Attributes:
        dynamics: f(t, x, g), with shapes (), (n_x,), (n_g,) -> (n_x,).
        x0: The initial state (n_x,), or (n_s, n_x) for an ensemble that shares one g.
        t_span: (t0, tf).
        inputs: z(t, x) -> (n_z,), what g depends on. The default is (t, *x).
        domain: One (low, high) for each input: where the true g may be called. Only refinement needs it.
        qoi: The quantity of interest. Only goal="trajectory" can do without it.
        breakpoints: Times at which the dynamics jump. Those outside `t_span` are dropped.
        event: e(t, x) -> scalar. The run ends at its first change of sign.
        stiff: Use an implicit solver.
        state_names, input_names, output_names: Labels for x, z and g in messages, tables and commands.
        input_scales, output_scales: For each input and output "auto" (the default), "linear" or "log". An input may
            also be "integer": a setting, which is whole in every query.
    """

    dynamics: Callable[[Tensor, Tensor, Tensor], Any]
    x0: Any
    t_span: tuple[float, float]
    inputs: Callable[[Tensor, Tensor], Any] = _time_and_state
    domain: Any = None
    qoi: QoI | None = None
    breakpoints: Sequence[float] = ()
    event: Callable[[Tensor, Tensor], Any] | None = None
    stiff: bool = False
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None
    input_scales: Sequence[str] | None = None
    output_scales: Sequence[str] | None = None
    _scales: _Scales = field(init=False, repr=False)
    _functions: _Functions = field(init=False, repr=False)
    _names: _Names = field(init=False, repr=False)

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        put("x0", _initial_state(self.x0, self.state_names))
        put("t_span", _span(self.t_span))
        put("breakpoints", _breakpoints(self.breakpoints, *self.t_span))
        if self.inputs is None:
            put("inputs", _time_and_state)
        put("_functions", self._wrap_functions())

        z0 = self._functions.inputs.at(torch.tensor(self.t_span[0], dtype=F64), self._members[0].clone())
        if z0.dim() > 1 or z0.numel() == 0:
            raise InputError(f"inputs must return a vector (n_z,); got shape {tuple(z0.shape)}.")
        states = _labels("state_names", self.state_names, self.x0.shape[-1], "x")
        put("_names", _Names(states, _labels("input_names", self.input_names, z0.numel(), "z")))
        if self.output_names is not None:
            outputs = _labels("output_names", self.output_names, len(self.output_names), "g")
            if shared := set(map(str.casefold, outputs)) & set(map(str.casefold, self._names.inputs)):
                raise InputError(f"input_names and output_names must differ; both have {sorted(shared)}.")
        scales = _scales("input", self.input_scales, self.input_names, z0.numel()) or ("auto",) * z0.numel()
        n_g = len(self.output_names) if self.output_names else None
        put("_scales", _Scales(scales, _scales("output", self.output_scales, self.output_names, n_g)))
        if self.domain is not None:
            put("domain", _domain(self.domain, self.input_names, scales))

    def _wrap_functions(self) -> _Functions:
        if self.qoi is not None and not isinstance(self.qoi, QoI):
            raise InputError(f"qoi must be an adaptsurr.QoI(terminal=..., running=...); got {self.qoi!r:.100}.")

        def optional(name: str, function: Callable[..., Any] | None) -> Function | None:
            return None if function is None else Function(name, function)

        return _Functions(
            Function("dynamics", self.dynamics),
            Function("inputs", self.inputs),
            optional("qoi.terminal", self.qoi.terminal if self.qoi else None),
            optional("qoi.running", self.qoi.running if self.qoi else None),
            optional("event", self.event),
        )

    @property
    def _members(self) -> Tensor:
        """The initial states with an ensemble axis, whether or not x0 has one: (n_s, n_x)."""
        return self.x0.reshape(-1, self.x0.shape[-1])

    def _output_labels(self, n_g: int) -> tuple[str, ...]:
        return _labels("output_names", self.output_names, n_g, "g")

    def _output_scales(self, n_g: int) -> tuple[str, ...]:
        return _scales("output", self._scales.outputs, None, n_g) or ("auto",) * n_g


def _initial_state(x0: Any, names: Sequence[str] | None) -> Tensor:
    state = torch.atleast_1d(as_float64(columns_in_order(x0, names, "x0", "state_names"), "x0"))
    if labelled(x0) and state.dim() == 2:  # a column for each state
        state = state.T.contiguous()
    if state.dim() > 2 or state.numel() == 0:
        raise InputError(f"x0 must have shape (n_x,) or (n_s, n_x); got {tuple(state.shape)}.")
    return state


def _span(t_span: Any) -> tuple[float, float]:
    span = as_float64(t_span, "t_span")
    if span.shape != (2,) or span[0] >= span[1]:
        raise InputError(f"t_span must be (t0, tf) with t0 < tf; got {span.tolist()}.")
    return span[0].item(), span[1].item()


def _breakpoints(breakpoints: Any, t0: float, tf: float) -> tuple[float, ...]:
    """Those inside the span. Times that differ only by rounding, as 0.3 and 0.1 + 0.2 do, are one."""
    times = [t0]
    for t in as_float64(breakpoints, "breakpoints").unique().tolist():
        if min(t - times[-1], tf - t) > 64 * ROUNDOFF * abs(t):
            times.append(t)
    return tuple(times[1:])


def _scales(side: str, scales: Any, names: Sequence[str] | None, count: int | None) -> tuple[str, ...] | None:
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


def _domain(domain: Any, names: Sequence[str] | None, scales: tuple[str, ...]) -> Tensor:
    """The range of an integer input ends at whole values."""
    n_z = len(scales)
    if is_frame(domain) and not set(names or ()) & set(domain.columns):
        domain = domain.T  # a row for each input
    box = torch.atleast_2d(as_float64(columns_in_order(domain, names, "domain", "input_names"), "domain"))
    if box.shape != (n_z, 2):
        raise InputError(
            f"domain needs one (low, high) row for each of the {n_z} inputs: expected shape ({n_z}, 2), "
            f"got {tuple(box.shape)}. Without inputs=, the inputs are (t, *x)."
        )
    for row, (low, high) in enumerate(box.tolist()):
        if low > high:
            raise InputError(f"domain row {row} must be (low, high) with low ≤ high; got ({low}, {high}).")
        if scales[row] == "integer":
            box[row] = box.new_tensor([math.ceil(low), math.floor(high)])
            if box[row, 0] > box[row, 1]:
                raise InputError(f'domain row {row}, ({low}, {high}), has no whole value, but its input is "integer".')
    return box


def _labels(option: str, names: Sequence[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if isinstance(names, str) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{option} must be a list of names; got {names!r}.")
    if len(names) != count:
        raise InputError(f"{option} has {len(names)} names, {list(names)}, for {count} values.")
    if len(set(names)) != count:
        raise InputError(f"{option} must not repeat a name; got {list(names)}.")
    return tuple(names)
