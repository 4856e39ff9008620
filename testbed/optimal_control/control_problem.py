"""An optimal control problem with a known g, stated without adaptsurr, and its simulation in SciPy.

The formulas take `math` as `numpy`, `torch` or `casadi`, so that one statement serves the optimiser and its checks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

from testbed.missions import local_maxima, refined_maximum

Interval = tuple[float, float]

_SAMPLES_PER_STEP = 16  # where peaks are looked for; a step of DOP853 may span a quarter of a period
_REFINED_PEAKS = 5  # on a constrained arc many are nearly tied, and the rest are lower by the sampling error at most
_PEAK_TIME_TOLERANCE = 1e-9  # for times of order one


class Output(NamedTuple):
    """An answer: the final value, the integral or the highest value of a function along the trajectory."""

    kind: Literal["end", "integral", "peak"]
    value: Callable  # of (math, t, x, g, u)


class Decision(NamedTuple):
    """The variables' values. A control is linear between the nodes, and a parameter is the same at each."""

    nodes: np.ndarray  # shares of the final time, from 0 to 1: (n,)
    values: np.ndarray  # (n_u, n)
    final_time: float

    def at(self, share: Any) -> list:
        """Return each variable's value at this share of the final time."""
        return [np.interp(share, self.nodes, row) for row in self.values]


@dataclass(frozen=True)
class ControlProblem:
    """Minimise `sign` times the objective, with the inputs in the `domain` and the outputs within their `limits`."""

    x0: list[float]
    rates: Callable  # of (math, t, x, g, u)
    inputs: Callable  # of (math, t, x, u)
    g: Callable  # of (math, z)
    outputs: dict[str, Output]
    bounds: list[Interval]  # of each variable
    is_control: list[bool]
    final_time: Interval  # with equal ends if it is fixed
    objective: str
    sign: float  # with which the objective is minimised
    period: float = np.inf  # of the forcing
    domain: list[Interval] = field(default_factory=list)
    limits: dict[str, Interval] = field(default_factory=dict)  # infinite where there is none

    def names(self, kind: str) -> list[str]:
        """Return the names of the outputs of one kind."""
        return [name for name, output in self.outputs.items() if output.kind == kind]

    def augmented_rates(self, math: Any, t: Any, x: Any, u: Any) -> list:
        """Return the rates of the states, followed by the integrands."""
        g = self.g(math, self.inputs(math, t, x, u))
        integrands = [self.outputs[name].value(math, t, x, g, u) for name in self.names("integral")]
        return [*self.rates(math, t, x, g, u), *integrands]

    def output(self, name: str, math: Any, t: Any, x: Any, u: Any) -> Any:
        g = self.g(math, self.inputs(math, t, x, u))
        return self.outputs[name].value(math, t, x, g, u)


class Trajectory:
    """The trajectory of a decision with the true g. SciPy restarts at each node, where a control has a kink."""

    def __init__(self, problem: ControlProblem, decision: Decision, tolerance: float = 1e-12) -> None:
        self.problem = problem
        self.decision = decision

        def rates(t: float, x: np.ndarray) -> list:
            return problem.augmented_rates(np, t, x, decision.at(t / decision.final_time))

        x = np.concatenate([problem.x0, np.zeros(len(problem.names("integral")))])
        steps = [0.0]
        interpolants = []
        for span in pairwise(decision.nodes * decision.final_time):
            piece = solve_ivp(rates, span, x, "DOP853", rtol=tolerance, atol=tolerance, dense_output=True)
            if not piece.success:
                raise RuntimeError(f"SciPy fails at t = {piece.t[-1]:g}: {piece.message}")
            steps.extend(piece.t[1:])
            interpolants.extend(piece.sol.interpolants)
            x = piece.y[:, -1]
        self.states = OdeSolution(steps, interpolants)  # with the integrals after them
        positions = np.linspace(0, len(interpolants), _SAMPLES_PER_STEP * len(interpolants) + 1)
        self.times = np.interp(positions, np.arange(len(steps)), steps)

    def output(self, name: str, t: Any) -> Any:
        return self.problem.output(name, np, t, self.states(t), self.decision.at(t / self.decision.final_time))

    def inputs(self, t: Any) -> list:
        return self.problem.inputs(np, t, self.states(t), self.decision.at(t / self.decision.final_time))

    def answers(self) -> dict[str, float]:
        end = self.decision.final_time
        integrals = self.states(end)[len(self.problem.x0) :]
        answers = dict(zip(self.problem.names("integral"), integrals.tolist(), strict=True))
        for name in self.problem.names("end"):
            answers[name] = float(self.output(name, end))
        for name in self.problem.names("peak"):
            answers[name] = self._highest(lambda t, name=name: self.output(name, t))
        return answers

    def input_ranges(self) -> np.ndarray:
        """Return the least and the greatest sampled value of each input: (n_z, 2)."""
        return np.array([(z.min(), z.max()) for z in self.inputs(self.times)])

    def domain_excess(self) -> float:
        """Return how far the inputs leave the domain, as a share of its width."""
        least, greatest = self.input_ranges().T
        low, high = np.transpose(self.problem.domain)
        excess = np.maximum(low - least, greatest - high) / (high - low)
        return max(0.0, float(excess.max()))

    def _highest(self, value: Callable) -> float:
        samples = value(self.times)
        tops = local_maxima(samples)
        highest_tops = tops[np.argsort(samples[tops])[-_REFINED_PEAKS:]]
        return refined_maximum(value, self.times, samples, highest_tops, _PEAK_TIME_TOLERANCE)


def violation(value: float, limits: Interval) -> float:
    """Return how far a value lies outside its limits."""
    return max(limits[0] - value, value - limits[1], 0.0)
