"""Finding pulses in the forcing, which an adaptive solver would step over without a trace.

The problem's functions are sampled in time, with the states and g held. A flank is a brief rise or fall, and shows as a
narrow peak of their slope. A step must then end on each flank. The mesh has a node at each step's end, so the adjoint
and the bound's quadrature see the pulses too.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.signal import find_peaks
from torch import Tensor

from adaptsurr.basics.spacing import evenly_spaced, golden_fractions
from adaptsurr.basics.tensors import ROUNDOFF
from adaptsurr.ode.forcing import Signals, random_factors, signals_of
from adaptsurr.ode.system import OdeSystem
from adaptsurr.statement.form import StandardForm

# The numbers of samples at first and at most. They trade the narrowest pulse that is found against time.
_BATCHED_SAMPLES = (2**14, 2**20)  # for functions that take many points at once
_SINGLE_SAMPLES = (2**11, 2**17)  # for those that do not, or that have many states
_SAMPLE_GROWTH = 8  # while more samples find more flanks. Two such steps lead from the first number to the most
_SAME_COUNT = 1.05  # the factor within which two counts of flanks agree
_RESOLVED_WIDTH = 4  # samples. If the narrowest flank has so many, no like one can lie between two samples

_WIDEST_FLANK = 1 / 32  # share of the span. No solver's stages are further apart, so wider flanks need no help
_PROMINENCE_WINDOW = 4 * _WIDEST_FLANK  # it holds any flank with its surroundings, and keeps the search fast
# A rising flank's prominence reaches down to the falling flanks beside it. So at SciPy's usual level, half way down,
# the width would take in the flat stretches between them.
_WIDTH_LEVEL = 0.25  # share of the prominence, below the steepest slope, at which a flank's width is taken
_SMALLEST_RISE = 1e-4  # share of a signal's range. A lower limit would spend steps on ripples

_NOISE_MARGIN = 100.0  # times its rounding or its scatter that a signal must vary by, to depend on time
_SIGNAL_ROUNDING = 1e4 * ROUNDOFF  # of a signal's size, which allows for cancellation within the function
_SCATTER_TIMES = 33  # at which the scatter is measured: enough for a median that a few pulses do not move
_SCATTER_SHIFT = 1e-6  # of the samples' spacing. Over so short a time, only noise changes a signal

_known_brackets: WeakKeyDictionary[StandardForm, np.ndarray] = WeakKeyDictionary()


class _Flanks(NamedTuple):
    brackets: np.ndarray  # (m, 2)
    narrowest: float  # the width of the narrowest, in samples


def flanks(system: OdeSystem) -> tuple[float, ...]:
    """Return the times at which the forcing changes fastest, where it does so briefly."""
    return tuple(flank_brackets(system).mean(1).tolist())


def flank_brackets(system: OdeSystem) -> np.ndarray:
    """Return the two neighbouring samples round each of those times: (m, 2). They are found once for a problem."""
    if system.form not in _known_brackets:
        _known_brackets[system.form] = _search(system.form, signals_of(system))
    return _known_brackets[system.form]


def _search(form: StandardForm, signals: Signals) -> np.ndarray:
    """Sample ever more finely, until the flanks are resolved or no more of them appear."""
    is_cheap = form.dynamics.by_autograd and not form.large
    n_samples, most_samples = _BATCHED_SAMPLES if is_cheap else _SINGLE_SAMPLES
    earlier_count = 0
    while True:
        brackets, narrowest = _sampled_flanks(form, signals, n_samples)
        n_samples *= _SAMPLE_GROWTH
        if narrowest >= _RESOLVED_WIDTH or len(brackets) <= _SAME_COUNT * earlier_count or n_samples > most_samples:
            return brackets
        earlier_count = len(brackets)


def _sampled_flanks(form: StandardForm, signals: Signals, n_samples: int) -> _Flanks:
    """Return the rising and the falling flanks that so many samples show."""
    t0, tf = form.t_span
    # Each sample lies somewhere in the middle half of its cell, so that they keep step with no period.
    cells = np.arange(n_samples)
    t = t0 + (cells + 0.25 + 0.5 * golden_fractions(cells)) * (tf - t0) / n_samples
    signal = _combined_signal(signals, torch.from_numpy(t))
    if not signal.any():
        return _Flanks(np.empty((0, 2)), np.inf)
    rise_per_cell = np.diff(signal) / np.diff(t) * (tf - t0) / n_samples
    breakpoints = np.array(form.breakpoints)
    rising = _rising_flanks(t, rise_per_cell, breakpoints)
    falling = _rising_flanks(t, -rise_per_cell, breakpoints)
    brackets = np.unique(np.concatenate([rising.brackets, falling.brackets]), axis=0)
    return _Flanks(brackets, min(rising.narrowest, falling.narrowest))


def _rising_flanks(t: np.ndarray, rise_per_cell: np.ndarray, breakpoints: np.ndarray) -> _Flanks:
    """Return the narrow peaks of the slope, except those at a breakpoint, where a step ends anyway."""
    n_samples = len(t)
    with warnings.catch_warnings(action="ignore"):  # of peaks with no prominence within the window
        steepest, peaks = find_peaks(
            rise_per_cell,
            prominence=_SMALLEST_RISE / n_samples,
            width=0,  # no limit, but SciPy gives the widths only if one is set
            wlen=int(_PROMINENCE_WINDOW * n_samples),
            rel_height=_WIDTH_LEVEL,
        )
    widths = peaks["widths"]
    # SciPy gives each peak's ends as fractional indices. Each end gets a sample to spare.
    start = t[np.clip(peaks["left_ips"].astype(int) - 1, 0, n_samples - 1)]
    end = t[np.clip(peaks["right_ips"].astype(int) + 2, 0, n_samples - 1)]
    has_no_breakpoint = breakpoints.searchsorted(start) == breakpoints.searchsorted(end, "right")
    is_narrow = widths < _WIDEST_FLANK * n_samples
    is_high = peaks["prominences"] * widths > _SMALLEST_RISE  # slope times width is about the rise
    kept = has_no_breakpoint & is_narrow & is_high
    brackets = np.stack([t[steepest], t[steepest + 1]], 1)
    return _Flanks(brackets[kept], widths[kept].min(initial=np.inf))


def _combined_signal(signals: Signals, t: Tensor) -> np.ndarray:
    """Return one weighted sum of the signals that depend on time, each divided by its range."""
    values = signals(t)
    if (values == values[0]).all():
        return np.zeros(len(t))
    finite = values.isfinite()
    if not finite.all():
        # A signal's median stands in where it has no value, so that its range stays finite.
        medians = values.masked_fill(~finite, torch.nan).nanmedian(0).values
        values = torch.where(finite, values, medians)
    ranges = values.amax(0) - values.amin(0)
    if not (ranges > 0).any():  # only the values that were not finite differed
        return np.zeros(len(t))

    few = evenly_spaced(len(t), _SCATTER_TIMES)
    just_after = signals(t[few] + _SCATTER_SHIFT * (t[1] - t[0]))
    # A time with no value counts as no scatter, since one NaN would make the median NaN.
    scatter = (just_after - values[few]).abs().nan_to_num(0).median(0).values
    rounding = _SIGNAL_ROUNDING * values.abs().amax(0)
    varies = ranges > _NOISE_MARGIN * torch.maximum(scatter, rounding)
    weights = random_factors(len(ranges))
    return (((values - values[0]) / ranges)[:, varies] @ weights[varies]).numpy()
