"""What the loop expected of a query when it asked for it.

Forecasts are stored with the evaluations, and are the loop's only memory. So a run that continues in another process
calibrates, confirms and stops as it would have done.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Outlook(StrEnum):
    """What a round made of the run's prospects."""

    open = "open"  # more queries should help
    within = "within"  # the bound meets the tolerance
    nonlinear = "nonlinear"  # it does to first order, but not in the replay
    floor = "floor"  # noise or rounding alone exceeds the tolerance
    out_of_reach = "out_of_reach"  # so does the part of the bound where g cannot be queried
    unsolved = "unsolved"  # the integration failed


@dataclass(frozen=True)
class Forecast:
    surrogate: str
    goal: str
    round: int  # the number of samples that the model had seen
    prediction: list[float]
    raw_epsilon: list[float]  # the surrogate's own
    epsilon: list[float]  # calibrated
    value: list[float]  # of what the goal bounds, flattened; empty if the ODE was not solved
    bound: list[float]
    outlook: str
    ode_tolerance: float

    def covers(self, y: list[float]) -> bool:
        """Whether the true outputs lay within ε."""
        return all(abs(true - guess) <= eps for true, guess, eps in zip(y, self.prediction, self.epsilon, strict=True))


Test = tuple[Forecast, list[float]]
"""A forecast, and the true outputs that then came."""
