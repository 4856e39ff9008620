"""A reference in SciPy for problems with events, resets, variables and named answers.

It restarts at each breakpoint and firing, and shares no code with adaptsurr's solvers.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import adaptsurr as asr
from testbed.reference import true_g

_DEAD_TIME = 1e-9  # of the span. For this long after a restart, an event that has just fired cannot fire again
_INSIDE = 1e-13  # of the span. The dynamics are read this far inside the breakpoints, so on the right side of a switch
_PEAK_SAMPLES = 100  # of each piece, among which local maxima are bracketed
_PEAK_TIME_TOLERANCE = 1e-11  # of the piece's last time


class Simulation(NamedTuple):
    answers: np.ndarray  # NaN for one that does not exist
    firings: list[tuple[str, float]]  # each event's name and time
    pieces: list[Any]  # SciPy's solutions, from one restart to the next


def simulate(problem: asr.Problem, truth: Any, x0: Any = None, rtol: float = 1e-10, steps: int = 50) -> Simulation:
    """Solve with the true g by RK45, in at least `steps` steps.

    The problem's events must be a list of named `Event`, and its answers a dict of `At` and `Peak`.
    """
    if problem.variables:
        problem = _without_variables(problem)
    simulator = _Simulator(problem, truth, rtol, steps)
    simulator.run(np.array(np.asarray(problem.x0 if x0 is None else x0)))
    return Simulation(simulator.answers(), simulator.firings, simulator.pieces)


def _without_variables(problem: asr.Problem) -> asr.Problem:
    """Return the problem with its variables' values written into its functions. Controls are taken to be linear."""
    values = [variable.value for variable in problem.variables.values()]
    control_times = [t for value in values if isinstance(value, asr.Control) for t in value.times.tolist()]

    def u(t: float) -> torch.Tensor:
        now = [np.interp(t, value.times, value.values) if isinstance(value, asr.Control) else value for value in values]
        return torch.tensor(now, dtype=torch.float64)

    def given_u(function: Callable | None) -> Callable | None:
        if function is None:
            return None
        return lambda t, *rest: function(t, *rest, u(float(t)))

    events = problem.event or []
    return replace(
        problem,
        variables=None,
        dynamics=given_u(problem.dynamics),
        inputs=given_u(problem.inputs),
        x0=problem.x0(u(problem.t_span[0])) if callable(problem.x0) else problem.x0,
        breakpoints=[*problem.breakpoints, *control_times],
        event=[replace(event, function=given_u(event.function), reset=given_u(event.reset)) for event in events],
        qoi={name: replace(answer, value=given_u(answer.value)) for name, answer in problem.qoi.items()},
    )


class _Simulator:
    """One solve of a problem without variables, and the answers that are read from it."""

    def __init__(self, problem: asr.Problem, truth: Any, rtol: float, steps: int) -> None:
        self.problem = problem
        self.truth = truth
        self.events = problem.event or []
        self.span = problem.t_span[1] - problem.t_span[0]
        self.options = {"rtol": rtol, "atol": rtol, "max_step": self.span / steps, "dense_output": True}
        self.pieces: list[Any] = []
        self.firings: list[tuple[str, float]] = []
        self.named_points: dict[str, tuple[float, np.ndarray]] = {}  # (t, x) at each event's first firing, and "end"

    def run(self, x: np.ndarray) -> None:
        t, final_time = self.problem.t_span
        has_ended = False
        for start, end in pairwise([t, *self.problem.breakpoints, final_time]):
            rates = partial(self._rates, start, end)
            while t < end and not has_ended:
                detectors = [self._detector(event, rates, restart=t) for event in self.events]
                piece = solve_ivp(rates, (t, end), x, "RK45", events=detectors, **self.options)
                self.pieces.append(piece)
                t = piece.t[-1]
                x = piece.y[:, -1]
                fired = [event for event, times in zip(self.events, piece.t_events, strict=True) if len(times)]
                for event in fired:
                    x = self._fire(event, t, x)
                has_ended = any(event.terminal for event in fired)
        self.named_points["end"] = (t, x)

    def answers(self) -> np.ndarray:
        answers = []
        for answer in self.problem.qoi.values():
            if isinstance(answer, asr.At):
                answers += [self._value_at(answer.value, when) for when in np.ravel(answer.when).tolist()]
            else:
                answers.append(max(self._peak(answer.value, piece) for piece in self.pieces))
        return np.array(answers, dtype=float)

    def _rates(self, start: float, end: float, t: float, x: np.ndarray) -> np.ndarray:
        margin = _INSIDE * self.span
        return self._call_with_g(self.problem.dynamics, np.clip(t, start + margin, end - margin), x)

    def _detector(self, event: asr.Event, rates: Callable, restart: float) -> Callable:
        """Return the event as SciPy takes it. Within the dead time, its value at the end of that time stands in."""

        def detector(t: float, x: np.ndarray) -> float:
            ahead = max(restart + _DEAD_TIME * self.span - t, 0)
            if ahead:
                x = x + ahead * rates(t, x)
            return float(_as_array(event.function(*_as_tensors(t + ahead, x))))

        detector.direction = event.direction
        detector.terminal = True
        return detector

    def _fire(self, event: asr.Event, t: float, x: np.ndarray) -> np.ndarray:
        """Record a firing, and return the state after it."""
        self.firings.append((event.name, t))
        self.named_points.setdefault(event.name, (t, x))
        return _as_array(event.reset(*_as_tensors(t, x))) if event.reset else x

    def _value_at(self, value: Callable, when: str | float) -> float:
        if when in self.named_points:
            return self._call_with_g(value, *self.named_points[when])
        if not isinstance(when, str):
            for piece in self.pieces:
                if when <= piece.t[-1]:
                    return self._call_with_g(value, when, piece.sol(when))
        return np.nan

    def _peak(self, value: Callable, piece: Any) -> float:
        """Return the highest value on a piece, with each sampled local maximum refined by Brent's method."""

        def value_at(t: float) -> np.ndarray:
            return self._call_with_g(value, t, piece.sol(t))

        times = np.linspace(piece.t[0], piece.t[-1], _PEAK_SAMPLES)
        samples = np.array([value_at(t) for t in times])
        return refined_maximum(value_at, times, samples, local_maxima(samples), _PEAK_TIME_TOLERANCE * times[-1])

    def _call_with_g(self, function: Callable, t: float, x: np.ndarray) -> np.ndarray:
        point = _as_tensors(t, x)
        return _as_array(function(*point, true_g(self.problem, self.truth, *point)))


def local_maxima(samples: np.ndarray) -> np.ndarray:
    """Return the indices of the samples that top their neighbours. The ends count too."""
    padded = np.pad(samples, 1, constant_values=-np.inf)
    return np.flatnonzero((samples > padded[:-2]) & (samples >= padded[2:]))


def refined_maximum(
    function: Callable, times: np.ndarray, samples: np.ndarray, tops: np.ndarray, time_tolerance: float
) -> float:
    """Return the highest of the samples and of the function between the neighbours of each index in `tops`."""
    highest = samples.max()
    for top in tops:
        bracket = (times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)])
        search = minimize_scalar(lambda t: -function(t), bounds=bracket, options={"xatol": time_tolerance})
        highest = max(highest, -search.fun)
    return float(highest)


def _as_tensors(t: float, x: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.tensor(t, dtype=torch.float64), torch.tensor(x)


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, list):
        return np.array([float(entry) for entry in value])
    return np.asarray(value, float)
