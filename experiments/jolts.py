"""Generated runs with rests, impacts and pulses, in the units and with the lazy domains that people really use.

Each is written for a length, a time and a rate of order one, and its reference is SciPy's in those terms, restarted at
each impact and told where each pulse is. The `Problem` is in other units, and is told nothing.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp

import adaptsurr as asr

KINDS = ("rest", "modelled rest", "impacts", "daily pulse", "narrow pulses", "doses", "kicked impacts")
_ACCURACY = {"rtol": 1e-11, "atol": 1e-13}
_STILL = 1e-7  # the speed of a rebound under which the reference takes the body to be at rest


class Jolt(NamedTuple):
    problem: asr.Problem
    truth: Callable
    answer: float
    traits: dict[str, Any]  # "at_rest" says that a refusal is right too


class _Units(NamedTuple):
    length: float
    time: float
    g: float
    arrays: Any  # NumPy or torch
    stiff: bool  # whether the user asks for the implicit solver, as many always do
    width: float  # of the domain, over what is needed


def jolt(seed: int) -> Jolt:
    rng = np.random.default_rng([seed, *b"jolts"])
    kind = KINDS[seed % len(KINDS)]
    length, time, g = 10 ** rng.uniform(-3, 4, 3)
    units = _Units(length, time, g, np if rng.random() < 0.3 else torch, rng.random() < 0.2, 10 ** rng.uniform(0, 1))
    waves, phases, sizes = rng.uniform(0.5, 4, 2), rng.uniform(0, 6, 2), rng.uniform(0.05, 0.3, 2)

    def factor(u: float) -> float:
        return 1 + sizes @ np.sin(waves * u + phases)

    return (_ball if "rest" in kind or "impacts" in kind else _tank)(kind, factor, units, rng)


def _ball(kind: str, factor: Callable, units: _Units, rng: np.random.Generator) -> Jolt:
    """It falls from a height of one, under a gravity of one, with the drag g. The third state is 1 in flight."""
    length, time, g_unit, arrays, stiff, width = units
    speed = length / time
    floor = rng.choice([0, 1, -1]) * 10 ** rng.uniform(0, 5) * length
    if kind == "rest":
        restitution, end = rng.choice([0, 10 ** rng.uniform(-9, -1), rng.uniform(0.1, 0.5)]), rng.uniform(5, 8)
    elif kind == "modelled rest":
        restitution, end = rng.uniform(0, 0.6), rng.uniform(6, 9)
    else:
        restitution, end = rng.uniform(0.75, 1), rng.uniform(3, 7)
    sticking = rng.uniform(0.02, 0.2) if kind == "modelled rest" else -1.0
    period, breadth, kick = rng.uniform(0.5, 1.5), 10 ** rng.uniform(-2.7, -1.5), 0.05 * (kind == "kicked impacts")

    def push(t: Any, arrays: Any = np) -> Any:
        return kick * arrays.exp(-(((t % period - period / 2) / breadth) ** 2)) / breadth

    def drag(v: float) -> float:
        return 0.1 * v * factor(v)

    t, y, at_rest, area = 0.0, np.array([1.0, 0.0, 0.0]), False, 0.0

    def landing(t: float, y: np.ndarray) -> float:
        return y[0]

    def rates(t: float, y: np.ndarray) -> list[float]:
        return [y[1], push(t) - 1 - drag(y[1]), y[0]]

    landing.terminal, landing.direction = True, -1
    while t < end and not at_rest:
        first = min(0.1 * y[1] or 1e-3, breadth, end - t)
        steps = {"first_step": first, "max_step": breadth if kick else 0.1}
        flight = solve_ivp(rates, (t, end), y, events=landing, **steps, **_ACCURACY)
        t, (height, v, area) = flight.t[-1], flight.y[:, -1]
        y, at_rest = np.array([0.0, -restitution * v, area]), t < end and max(sticking, _STILL) > restitution * abs(v)

    def dynamics(t: Any, x: Any, g: Any) -> list:
        force = push(t / time, arrays) - 1 - g[0] / g_unit
        return [x[2] * x[1], x[2] * force * speed / time, 0 * x[2]]

    def bounce(t: Any, x: Any) -> list:
        return [x[0], -restitution * x[1], x[2] * (restitution * abs(x[1]) > sticking * speed)]

    problem = asr.Problem(
        dynamics,
        [floor + length, 0, 1],
        (0, end * time),
        lambda t, x: x[1:2],
        [(-2.5 * width * speed, 2.5 * width * speed)],
        asr.QoI(lambda x: 1 + (x[0] - floor) / length, lambda t, x, g: (x[0] - floor) / (length * time)),
        event=asr.Event(lambda t, x: x[0] - floor, -1, False, bounce, "floor"),
        stiff=stiff,
        arrays=arrays.__name__,
    )
    traits = {"kind": kind, "at_rest": bool(at_rest and sticking < 0)}
    return Jolt(problem, lambda z: g_unit * drag(z[0] / speed), 1 + height + area, traits)


def _tank(kind: str, factor: Callable, units: _Units, rng: np.random.Generator) -> Jolt:
    """It is filled in pulses, at a rate g that depends on its level, and may leak. Time is counted in periods."""
    length, time, g_unit, arrays, stiff, width = units
    periods, centre = int(10 ** rng.uniform(0.3, 1.8)), rng.uniform(0.3, 0.7)
    leak, start = rng.choice([0, rng.uniform(0.2, 2)]) / periods, rng.choice([0, 0.3])
    reach = rng.uniform(0.03, 0.25) if kind == "daily pulse" else 10 ** rng.uniform(-2.3, -1)

    def inflow(t: Any, arrays: Any = np) -> Any:
        """It is zero, or nearly, further than `reach` from each centre."""
        phase = t % 1 - centre
        if kind == "daily pulse":
            wave = arrays.cos(2 * np.pi * phase) - np.cos(2 * np.pi * reach)
            shape = (wave + abs(wave)) / (2 - 2 * np.cos(2 * np.pi * reach))
        elif kind == "narrow pulses":
            shape = 2 * arrays.exp(-((4 * phase / reach) ** 2))
        else:
            shape = 0.5 * (abs(phase) < reach) + 0 * phase
        return shape / (reach * periods)

    def rates(t: float, y: np.ndarray, low: float, high: float) -> list[float]:
        return [factor(y[0]) * inflow(np.clip(t, low + 1e-12, high - 1e-12)) - leak * y[0]]

    edges = [0, *(k + centre + side * reach for k in range(periods) for side in (-1, 0, 1)), periods]
    level = start
    for piece in pairwise(edges):
        level = solve_ivp(rates, piece, [level], "DOP853", args=piece, first_step=reach / 50, **_ACCURACY).y[0, -1]

    problem = asr.Problem(
        lambda t, x, g: (length * g / g_unit * inflow(t / time, arrays) - leak * x) / time,
        [start * length],
        (0, periods * time),
        lambda t, x: x,
        [(0, 2.5 * width * length)],
        asr.QoI(lambda x: x[0] / length),
        stiff=stiff,
        arrays=arrays.__name__,
    )
    return Jolt(problem, lambda z: g_unit * factor(z[0] / length), level, {"kind": kind, "at_rest": False})
