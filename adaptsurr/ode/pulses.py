"""Finding pulses in the forcing, which an adaptive solver would step over without a trace.

The problem's functions are sampled in time, with the states and g held. A step must then end on each steep flank. The
mesh has a node at each step's end, so the adjoint and the bound's quadrature see the pulses too.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.signal import find_peaks
from torch import Tensor

from adaptsurr.basics.tensors import F64, evenly_spaced, golden_fractions
from adaptsurr.errors import InputError
from adaptsurr.ode.system import OdeSystem
from adaptsurr.statement.form import StandardForm

_BATCHED_SAMPLES = 2**14, 2**20  # at first and at most, for functions that take many points at once
_SINGLE_SAMPLES = 2**11, 2**17  # and for those that do not, or that have many states
_GROWTH = 8  # of the samples, while more of them find more flanks
_SAME_COUNT = 1.05  # the factor within which two counts of flanks agree
_RESOLVED = 4  # samples on a flank from which no like one can lie between two samples
_WIDEST = 1 / 32  # share of the span. No solver's stages are further apart, so wider flanks need no help
# A flank's prominence is measured from the falling flanks of its neighbours. Half way down, all is flat.
_WIDTH_LEVEL = 0.25  # share of the prominence, below the steepest slope, at which a flank's width is taken
_SMALLEST = 1e-4  # share of a function's range that a flank must rise by
_NOISE_MARGIN = 100.0  # times its rounding or its scatter that a function must vary by, to depend on time
_NUDGE = 1e-3  # of the states, since a pulse may multiply one that starts at zero
_MEMBERS = 4  # of an ensemble that are sampled
_MOST_SIGNALS = 64  # a function's further values are added to these
_BLOCK = 200_000  # numbers in the states at which the functions are evaluated at once
_ENDS = ("left_ips", -1), ("right_ips", 2)  # of a flank as SciPy names them, each with a sample to spare

_found: WeakKeyDictionary[StandardForm, np.ndarray] = WeakKeyDictionary()


def flanks(system: OdeSystem) -> tuple[float, ...]:
    """The times at which the forcing changes fastest, where it does so briefly. They are found once for a problem."""
    return tuple(brackets(system).mean(1).tolist())


def brackets(system: OdeSystem) -> np.ndarray:
    """The two neighbouring samples round each of those times: (m, 2)."""
    if system.form not in _found:
        _found[system.form] = _search(system)
    return _found[system.form]


def _search(system: OdeSystem) -> np.ndarray:
    form, signals = system.form, signals_of(system)
    count, most = _BATCHED_SAMPLES if form.dynamics.by_autograd and not form.large else _SINGLE_SAMPLES
    earlier = 0
    while True:
        times, narrowest = _flanks_among(form, signals, count)
        if narrowest >= _RESOLVED or len(times) <= _SAME_COUNT * earlier or _GROWTH * count > most:
            return times
        count, earlier = _GROWTH * count, len(times)


def signals_of(system: OdeSystem, nudges: float = 1.0) -> Callable[[Tensor], Tensor]:
    """The problem's functions of time alone: (m,) -> (m, n). g is made up, so that no surrogate hides a pulse."""
    form = system.form
    shares = torch.rand(system.n_x, dtype=F64, generator=torch.Generator().manual_seed(0))
    x0 = form.x0[evenly_spaced(system.n_s, _MEMBERS)]
    nudged = x0 + nudges * _NUDGE * (0.5 + shares) * torch.where(x0 == 0, 1.0, x0 - form.origin[:1])
    peaks = list(dict.fromkeys(column.value for column in form.columns if column.kind == "peak" and column.value))

    of_state = [*(term.inputs for term in form.terms), *(event.function for event in form.events)]
    of_state_and_g = [function for function in (form.dynamics, form.running, *peaks) if function is not None]

    def sampled(t: Tensor, states: Tensor, outputs: Tensor) -> Tensor:
        parts, g = [], outputs.split(system.surrogates.g_sizes)
        for x in states:
            parts += [function.over_time(t, x, *g) for function in of_state_and_g]
            parts += [function.over_time(t, x) for function in of_state]
        values = torch.cat(parts, 1)
        if values.shape[1] <= _MOST_SIGNALS:
            return values
        groups = torch.arange(values.shape[1]) % _MOST_SIGNALS
        return values.new_zeros(len(t), _MOST_SIGNALS).index_add_(1, groups, values)

    # A function may refuse a state or a g that is made up. Those of the start are known to do.
    held = x0, torch.cat([g.flatten() for g in system.surrogates.start])
    made_up = nudged, torch.linspace(0.6, 0.9, system.n_g, dtype=F64) + (nudges - 1) * _NUDGE
    with suppress(InputError):
        if sampled(x0.new_tensor([form.t_span[0]]), *made_up).isfinite().all():
            held = made_up
    return lambda times: torch.cat([sampled(part, *held) for part in times.split(max(_BLOCK // x0.numel(), 1))])


def _flanks_among(form: StandardForm, signals: Callable[[Tensor], Tensor], count: int) -> tuple[np.ndarray, float]:
    """The flanks' brackets from so many samples, and how many samples lie on the narrowest."""
    t0, tf = form.t_span
    jitter = 0.5 * golden_fractions(np.arange(count))
    t = t0 + (np.arange(count) + 0.25 + jitter) * (tf - t0) / count
    signal = _combined(signals, torch.from_numpy(t))
    if not signal.any():
        return np.empty((0, 2)), np.inf
    rises = np.diff(signal) / np.diff(t) * (tf - t0) / count
    breakpoints, window = np.array(form.breakpoints), int(4 * _WIDEST * count)

    times, narrowest = [np.empty((0, 2))], np.inf
    for side in (1, -1):
        with warnings.catch_warnings(action="ignore"):  # of peaks with no prominence within the window
            at, peak = find_peaks(
                side * rises, prominence=_SMALLEST / count, width=0, wlen=window, rel_height=_WIDTH_LEVEL
            )
        start, end = (t[np.clip(peak[key].astype(int) + shift, 0, count - 1)] for key, shift in _ENDS)
        undeclared = breakpoints.searchsorted(start) == breakpoints.searchsorted(end, "right")
        kept = undeclared & (peak["widths"] < _WIDEST * count) & (peak["prominences"] * peak["widths"] > _SMALLEST)
        times.append(np.stack([t[at], t[at + 1]], 1)[kept])
        narrowest = min(narrowest, peak["widths"][kept].min(initial=np.inf))
    return np.unique(np.concatenate(times), axis=0), narrowest


def _combined(signals: Callable[[Tensor], Tensor], t: Tensor) -> np.ndarray:
    """One weighted sum of the signals that depend on time, each over its range."""
    values = signals(t)
    if (values == values[0]).all():
        return np.zeros(len(t))
    if not (finite := values.isfinite()).all():
        values = torch.where(finite, values, values.masked_fill(~finite, torch.nan).nanmedian(0).values)
    ranges = values.amax(0) - values.amin(0)
    if not (ranges > 0).any():
        return np.zeros(len(t))
    few = evenly_spaced(len(t), 33)
    scatter = (signals(t[few] + 1e-6 * (t[1] - t[0])) - values[few]).abs().nan_to_num(0).median(0).values
    rounding = 1e4 * torch.finfo(F64).eps * values.abs().amax(0)
    varies = ranges > _NOISE_MARGIN * torch.maximum(scatter, rounding)
    weights = 0.5 + torch.rand(len(ranges), dtype=F64, generator=torch.Generator().manual_seed(0))
    return (((values - values[0]) / ranges)[:, varies] @ weights[varies]).numpy()
