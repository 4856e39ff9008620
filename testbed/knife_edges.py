"""Generated problems that are set so near a tie or a graze that a surrogate's error decides the side.

Each is a damped oscillator whose stiffness is g. It is solved once without events, and its events or peaks are then
placed within a small signed `miss` of where the outcome would change.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

import adaptsurr as asr
from testbed.generated import GeneratedProblem, random_stream
from testbed.missions import simulate

_END = 12
_AFTER_START = 0.1  # the speed is zero at the start too, which is no crest
_CREST_SAMPLES = 200  # many to each swing, so that no crest is missed
_REFERENCE_RTOL = 1e-9
_STEPS = 50
_STEPS_FOR_A_GRAZE = 800  # a graze by 1e-4 lasts about 0.03, which SciPy's steps must not pass over
_FINAL_HEIGHT = {"last": asr.At("end", lambda t, x, g: 3 + x[0])}  # kept from zero, for a relative tolerance


class _Swing(NamedTuple):
    """The motion without events."""

    states: Callable  # of t
    first_crest: float  # its time
    second_crest: float  # its time, or the end if there is none
    top: float  # the height of the first crest


def knife_edge(seed: int) -> GeneratedProblem:
    """Return the seed's problem. Successive seeds go round the `KINDS`."""
    rng = random_stream(seed, b"edge")
    kind = list(KINDS)[seed % len(KINDS)]
    miss = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1.5)
    frequencies = rng.uniform(1, 5, 2)
    phases = rng.uniform(0, 6, 2)
    amplitudes = rng.uniform(0.03, 0.2, 2)

    def truth(z: np.ndarray) -> float:
        return 1 + amplitudes @ np.sin(frequencies * z[0] + phases)

    def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return torch.stack([x[1], -g[0] * x[0] - 0.1 * x[1]])

    plain = asr.Problem(
        dynamics, x0=[-1, 0], t_span=(0, _END), inputs=lambda t, x: x[:1], domain=[(-2, 2)], qoi=_FINAL_HEIGHT
    )
    problem = replace(plain, **KINDS[kind](_free_swing(plain, truth), miss))
    steps = _STEPS_FOR_A_GRAZE if "grazed" in kind else _STEPS
    answers = simulate(problem, truth, rtol=_REFERENCE_RTOL, steps=steps).answers
    return GeneratedProblem(problem, truth, answers, {"kind": kind})


def _free_swing(problem: asr.Problem, truth: Callable) -> _Swing:
    states = simulate(problem, truth).pieces[0].sol
    times = np.linspace(_AFTER_START, _END, _CREST_SAMPLES)
    before_crests = np.flatnonzero(np.diff(np.sign(states(times)[1])) < 0)
    crests = [brentq(lambda t: states(t)[1], times[i], times[i + 1]) for i in before_crests]
    first, second = [*crests, _END][:2]
    return _Swing(states, first, second, top=states(first)[0])


def _upward_reset(function: Callable, new_speed: Callable, name: str) -> asr.Event:
    """Return an event that changes the speed whenever `function` rises through zero."""
    return asr.Event(function, direction=1, terminal=False, reset=lambda t, x: [x[0], new_speed(x[1])], name=name)


def _tied_peaks(swing: _Swing, miss: float) -> dict[str, Any]:
    """Weight the height so that the second crest is 1 + miss times the first."""
    second_top = swing.states(swing.second_crest)[0]
    growth = np.log((1 + miss) * swing.top / second_top) / (swing.second_crest - swing.first_crest)
    return {"qoi": {"peak": asr.Peak(lambda t, x, g: x[0] * torch.exp(growth * t))}}


def _grazed_end(swing: _Swing, miss: float) -> dict[str, Any]:
    """End the run at a height that the first crest only just reaches, or misses."""
    trip = asr.Event(lambda t, x: x[0] - swing.top - miss, name="trip")
    return {"event": [trip], "qoi": {"time": asr.At("end", lambda t, x, g: t)}}


def _grazed_reset(swing: _Swing, miss: float) -> dict[str, Any]:
    """Kick the oscillator at a height that the first crest only just reaches, or misses."""
    return {"event": [_upward_reset(lambda t, x: x[0] - swing.top - miss, lambda speed: 0.5 * speed - 0.3, "kick")]}


def _swap(swing: _Swing, miss: float) -> dict[str, Any]:
    """Set two resets that do not commute to fire at nearly the same time."""
    brake_time = brentq(lambda t: swing.states(t)[0], _AFTER_START, swing.first_crest) + miss
    push = _upward_reset(lambda t, x: x[0], lambda speed: speed + 0.3, "push")
    brake = _upward_reset(lambda t, x: t - brake_time, lambda speed: 0.5 * speed, "brake")
    return {"event": [push, brake]}


def _bounces(swing: _Swing, miss: float) -> dict[str, Any]:
    """Put a wall in the way, and ask for a peak that lies at one of the impacts."""
    wall = _upward_reset(lambda t, x: x[0] - 0.6 * swing.top, lambda speed: -0.9 * speed, "wall")
    force = asr.Peak(lambda t, x, g: g[0] * x[0] * (1 + t / 10))
    return {"event": [wall], "qoi": _FINAL_HEIGHT | {"force": force}}


# Each returns the fields of the Problem that it changes.
KINDS = {
    "tied peaks": _tied_peaks,
    "grazed end": _grazed_end,
    "grazed reset": _grazed_reset,
    "swap": _swap,
    "bounces": _bounces,
}
