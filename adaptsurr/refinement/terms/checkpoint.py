"""What is stored with each query: the surrogate's prediction for it, and the state of the run that asked.

These are the loop's only memory. So a run that continues in another process calibrates, confirms and stops as an
unbroken one would. Both go into one JSON object, whose keys are part of the store's format.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from typing import Any, NamedTuple

from adaptsurr.fitting.predictions import Prediction, PredictionTest

# The stored keys that differ from the fields' names.
_PREDICTION_KEYS = {"n_samples": "round", "value": "prediction"}
_CHECKPOINT_KEYS = {
    "n_samples": "round",
    "solver_tolerance": "ode_tolerance",
    "fingerprint": "problem",
    "n_finished": "turn",
    "memory": "plan",
}


class Outlook(StrEnum):
    """What a round made of the run's prospects."""

    open = "open"  # more queries should help
    within = "within"  # the bound meets the tolerance
    probe = "probe"  # it is confirmed too, but g may scatter, and the query tests that
    nonlinear = "nonlinear"  # it does to first order, but not in the replay
    floor = "floor"  # noise or rounding alone exceeds the tolerance
    out_of_reach = "out_of_reach"  # so does the part of the bound where g cannot be queried
    gap = "gap"  # the bound meets the tolerance, but a better optimum may lie within ε
    infeasible = "infeasible"  # no error within ε lets a constraint hold
    unoptimised = "unoptimised"  # the optimiser failed
    unsolved = "unsolved"  # the model could not be solved


@dataclass(frozen=True)
class Checkpoint:
    """The state of a run when it asked for a query. A store of format 1 lacks the fields that have defaults.

    Attributes:
        surrogate: The name of the queried term's kind of surrogate.
        goal: The name of what was bounded.
        n_samples: The size of that term's training set.
        value, bound: The answers and their bounds, flattened. Empty if the model was not solved.
        outlook: An `Outlook`.
        solver_tolerance: For the next round's solve.
        fingerprint: Of the model.
        scales: The fields of the term's `InputScales`.
        work: What the solve cost.
        focus: The path round which a large table was fitted.
        n_finished: The finished evaluations of all terms together, which puts their checkpoints in one order.
        memory: The model's own, such as an optimiser's state.
    """

    surrogate: str
    goal: str
    n_samples: int
    value: list[float]
    bound: list[float]
    outlook: str
    solver_tolerance: float
    fingerprint: str | None = None
    scales: dict[str, Any] | None = None
    work: float = 0
    focus: list[list[float]] | None = None
    n_finished: int = 0
    memory: dict[str, Any] | None = None

    def is_of_model(self, fingerprint: str) -> bool:
        """Say whether this model asked. A store of format 1 does not tell, so then it is taken to have."""
        return self.fingerprint in (fingerprint, None)


class Query(NamedTuple):
    """A successful query that a round asked for."""

    z: list[float]
    test: PredictionTest
    checkpoint: Checkpoint


def to_stored(prediction: Prediction, checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the JSON object that is stored with a query."""
    return _renamed(prediction, _PREDICTION_KEYS) | _renamed(checkpoint, _CHECKPOINT_KEYS)


def stored_prediction(stored: dict[str, Any]) -> Prediction:
    return Prediction(**_fields_from(stored, Prediction, _PREDICTION_KEYS))


def stored_checkpoint(stored: dict[str, Any]) -> Checkpoint:
    return Checkpoint(**_fields_from(stored, Checkpoint, _CHECKPOINT_KEYS))


def _renamed(record: Prediction | Checkpoint, keys: dict[str, str]) -> dict[str, Any]:
    return {keys.get(name, name): value for name, value in asdict(record).items()}


def _fields_from(stored: dict[str, Any], record: type, keys: dict[str, str]) -> dict[str, Any]:
    key_of = {field.name: keys.get(field.name, field.name) for field in fields(record)}
    return {name: stored[key] for name, key in key_of.items() if key in stored}
