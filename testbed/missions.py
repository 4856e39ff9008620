"""Runs with events, resets and named answers: a solver for them in SciPy, and generated ones on a knife's edge."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import adaptsurr as asr
from testbed.reference import true_g

KINDS = ("tied peaks", "grazed end", "grazed reset", "swap", "bounces")


class Flight(NamedTuple):
    answers: np.ndarray  # NaN for one that does not exist
    firings: list[tuple[str, float]]
    pieces: list[Any]  # SciPy's solutions


def at_its_values(problem: asr.Problem) -> asr.Problem:
    """The same without variables. Controls are linear, by NumPy's interpolation."""
    values = [variable.value for variable in problem.variables.values()]
    times = [t for value in values if isinstance(value, asr.Control) for t in value.times.tolist()]

    def u(t: float) -> torch.Tensor:
        now = [np.interp(t, v.times, v.values) if isinstance(v, asr.Control) else v for v in values]
        return torch.tensor(now, dtype=torch.float64)

    def bound(function: Callable | None) -> Callable | None:
        return function and (lambda t, *rest: function(t, *rest, u(float(t))))

    return replace(
        problem,
        variables=None,
        dynamics=bound(problem.dynamics),
        inputs=bound(problem.inputs),
        x0=problem.x0(u(problem.t_span[0])) if callable(problem.x0) else problem.x0,
        breakpoints=[*problem.breakpoints, *times],
        event=[replace(e, function=bound(e.function), reset=bound(e.reset)) for e in problem.event or []],
        qoi={name: replace(answer, value=bound(answer.value)) for name, answer in problem.qoi.items()},
    )


def fly(problem: asr.Problem, truth: Any, x0: Any = None, rtol: float = 1e-10, steps: int = 50) -> Flight:
    """For a list of named `Event` and a dict of `At` and `Peak`. SciPy restarts at each breakpoint and firing."""

    problem = at_its_values(problem) if problem.variables else problem

    def call(function: Callable, t: float, x: np.ndarray, with_g: bool = True) -> np.ndarray:
        point = torch.tensor(t, dtype=torch.float64), torch.tensor(x)
        value = function(*point, true_g(problem, truth, *point)) if with_g else function(*point)
        return np.array([float(entry) for entry in value]) if isinstance(value, list) else np.asarray(value, float)

    t, x = problem.t_span[0], np.array(np.asarray(problem.x0 if x0 is None else x0))
    events, span = problem.event or [], problem.t_span[1] - t
    pieces, firings, states, over = [], [], {}, False
    for start, end in pairwise([t, *problem.breakpoints, problem.t_span[1]]):
        while t < end and not over:
            watchers = []
            for event in events:
                # Just after the start, its own value there stands in, so that a zero does not fire again.
                def watcher(s: float, y: np.ndarray, event: asr.Event = event, since: float = t) -> float:
                    early = max(since + 1e-9 * span - s, 0)
                    return float(call(event.function, s + early, y + early * rates(s, y) if early else y, False))

                watcher.direction, watcher.terminal = event.direction, True
                watchers.append(watcher)

            def rates(s: float, y: np.ndarray, ends: tuple = (start + 1e-13 * span, end - 1e-13 * span)) -> np.ndarray:
                return call(problem.dynamics, np.clip(s, *ends), y)

            options = {"rtol": rtol, "atol": rtol, "max_step": span / steps, "dense_output": True}
            pieces.append(piece := solve_ivp(rates, (t, end), x, "RK45", events=watchers, **options))
            t, x = piece.t[-1], piece.y[:, -1]
            for event in (event for event, times in zip(events, piece.t_events, strict=True) if len(times)):
                firings.append((event.name, t))
                states.setdefault(event.name, (t, x))
                over, x = over or event.terminal, call(event.reset, t, x, False) if event.reset else x
    states["end"] = t, x

    def at(value: Callable, when: Any) -> float:
        if isinstance(when, str):
            return call(value, *states[when]) if when in states else np.nan
        return next((call(value, when, piece.sol(when)) for piece in pieces if when <= piece.t[-1]), np.nan)

    answers = []
    for answer in problem.qoi.values():
        if isinstance(answer, asr.At):
            answers += [at(answer.value, when) for when in np.ravel(answer.when).tolist()]
        else:
            answers.append(max(_highest(lambda s, p=p, a=answer: call(a.value, s, p.sol(s)), p.t) for p in pieces))
    return Flight(np.array(answers, dtype=float), firings, pieces)


def _highest(value: Callable, steps: np.ndarray) -> float:
    t = np.linspace(steps[0], steps[-1], 100)
    values = np.array([-np.inf, *map(value, t), -np.inf])
    tops = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    brackets = [(t[max(i - 1, 0)], t[min(i + 1, len(t) - 1)]) for i in tops]
    options = {"xatol": 1e-11 * t[-1]}
    return max(values.max(), *(-minimize_scalar(lambda s: -value(s), bounds=b, options=options).fun for b in brackets))


def knife_edge(seed: int) -> tuple[asr.Problem, Callable, np.ndarray, dict[str, Any]]:
    """An oscillator with the force g, set so near a tie or a graze that a surrogate's error decides the side."""
    rng = np.random.default_rng([seed, *b"edge"])
    kind, miss = KINDS[seed % len(KINDS)], rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1.5)
    waves, phases, sizes = rng.uniform(1, 5, 2), rng.uniform(0, 6, 2), rng.uniform(0.03, 0.2, 2)

    def truth(z: np.ndarray) -> float:
        return 1 + sizes @ np.sin(waves * z[0] + phases)

    def height(t: torch.Tensor, x: torch.Tensor, g: Any = None) -> torch.Tensor:
        return x[0]

    def dynamics(t: torch.Tensor, x: torch.Tensor, g: torch.Tensor) -> torch.Tensor:
        return torch.stack([x[1], -g[0] * x[0] - 0.1 * x[1]])

    last = {"last": asr.At("end", lambda t, x, g: 3 + x[0])}
    plain = asr.Problem(dynamics, [-1, 0], (0, 12), lambda t, x: x[:1], [(-2, 2)], last)
    path = fly(plain, truth).pieces[0].sol
    t = np.linspace(0.1, 12, 200)
    turns = np.flatnonzero(np.diff(np.sign(path(t)[1])) < 0)
    first, second = [*(brentq(lambda s: path(s)[1], t[i], t[i + 1]) for i in turns), 12][:2]
    top = path(first)[0]

    def kick(t: torch.Tensor, x: torch.Tensor) -> list:
        return [x[0], 0.5 * x[1] - 0.3]

    if kind == "tied peaks":
        growth = np.log((1 + miss) * top / path(second)[0]) / (second - first)
        changes = {"qoi": {"peak": asr.Peak(lambda t, x, g: x[0] * torch.exp(growth * t))}}
    elif kind == "grazed end":
        trip = asr.Event(lambda t, x: x[0] - top - miss, name="trip")
        changes = {"event": [trip], "qoi": {"time": asr.At("end", lambda t, x, g: t)}}
    elif kind == "grazed reset":
        changes = {"event": [asr.Event(lambda t, x: x[0] - top - miss, 1, False, kick, "kick")]}
    elif kind == "swap":
        alarm = brentq(lambda s: path(s)[0], 0.1, first) + miss
        brake = asr.Event(lambda t, x: t - alarm, 1, False, lambda t, x: [x[0], 0.5 * x[1]], "brake")
        changes = {"event": [asr.Event(height, 1, False, lambda t, x: [x[0], x[1] + 0.3], "push"), brake]}
    else:
        wall = asr.Event(lambda t, x: x[0] - 0.6 * top, 1, False, lambda t, x: [x[0], -0.9 * x[1]], "wall")
        changes = {"event": [wall], "qoi": last | {"force": asr.Peak(lambda t, x, g: g[0] * x[0] * (1 + t / 10))}}
    problem = replace(plain, **changes)
    # A graze by 1e-4 lasts about 0.03, which SciPy's steps must not pass over.
    return problem, truth, fly(problem, truth, rtol=1e-9, steps=800 if "grazed" in kind else 50).answers, {"kind": kind}
