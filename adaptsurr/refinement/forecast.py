"""What the loop expected of a query when it asked for it.

Forecasts are stored with the evaluations, and are the loop's only memory. So a run that continues in another process
calibrates, confirms and stops as it would have done.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple


class Outlook(StrEnum):
    """What a round made of the run's prospects."""

    open = "open"  # more queries should help
    within = "within"  # the bound meets the tolerance
    nonlinear = "nonlinear"  # it does to first order, but not in the replay
    floor = "floor"  # noise or rounding alone exceeds the tolerance
    out_of_reach = "out_of_reach"  # so does the part of the bound where g cannot be queried
    gap = "gap"  # the bound meets the tolerance, but a better optimum may lie within ε
    infeasible = "infeasible"  # no error within ε lets a constraint hold
    unoptimised = "unoptimised"  # the optimiser failed
    unsolved = "unsolved"  # the integration failed


@dataclass(frozen=True)
class Forecast:
    surrogate: str
    goal: str
    round: int  # the number of samples that the model had seen
    prediction: list[float]
    raw_epsilon: list[float]  # the surrogate's own, on the output's scale
    epsilon: list[float]  # calibrated
    value: list[float]  # of what the goal bounds, flattened; empty if the ODE was not solved
    bound: list[float]
    outlook: str
    ode_tolerance: float
    # A store of format 1 has none of these.
    logarithmic: list[bool] | None = None  # for each output
    problem: str | None = None  # its fingerprint
    scales: dict[str, Any] | None = None  # of the inputs
    work: float = 0  # of the solve
    focus: list[list[float]] | None = None  # the trajectory round which a large table was fitted
    turn: int = 0  # the finished evaluations of all terms, which puts their forecasts in one order
    plan: dict[str, Any] | None = None  # an optimisation's memory

    def covers(self, y: list[float], slack: float = 1) -> bool:
        """Whether the true outputs lay within `slack` times ε."""
        rows = zip(y, self.prediction, self.epsilon, strict=True)
        return all(abs(true - guess) <= slack * epsilon for true, guess, epsilon in rows)


class Test(NamedTuple):
    """A forecast, with the point that it was for and the true outputs that then came."""

    forecast: Forecast
    z: list[float]
    y: list[float]
