"""What the search asks of a way to optimise. `collocation` is the way for controls, and `shooting` for parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from adaptsurr.optimisation.edges import Edge
from adaptsurr.optimisation.perturbation import Perturbation
from adaptsurr.refinement.error_bounds.paths import Path
from adaptsurr.statement.form import StandardForm

PENALTY = 100.0  # on missing a constraint by one unit. Multipliers are of order one in the units of `scales`
DOMAIN_WEIGHT = 10.0  # on that penalty, so that a constraint which cannot be met gives way before the domain does
_FEASIBLE = 0.05  # a violation, in accuracies, that is only the solver's own error
_CLEARLY_LESS = 0.9  # share of one violation under which another is the smaller


class Formulation(NamedTuple):
    """One nonlinear program. Its limits are elastic, so that a poor surrogate still has an optimum."""

    penalty: float = PENALTY
    with_objective: bool = True  # without it, the program seeks only a feasible point
    widened: Edge | None = None


@dataclass(frozen=True)
class Candidate:
    """Where one solve ended. The objective has the sign with which it is minimised, and is in its own unit."""

    point: Any  # the variables, in the method's own form
    formulation: Formulation
    failure: str = ""  # why this is no optimum, if it is not
    objective: float = np.inf
    accuracy: float = np.inf  # of the objective: a gain below this is not worth having
    residual: float = np.inf  # what the objective could still gain if the solver went on
    violation: float = np.inf  # of all limits and edges together, each over its accuracy
    edges: tuple[Edge, ...] = ()  # that it touches

    @property
    def feasible(self) -> bool:
        return self.violation <= _FEASIBLE

    def more_feasible_than(self, other: Candidate) -> bool:
        return not self.failure and not other.feasible and self.violation < _CLEARLY_LESS * other.violation

    def better_than(self, other: Candidate, margin: float) -> bool:
        """Feasibility comes first. Then the objective must gain this share of its accuracy."""
        if self.failure or other.failure:
            return not self.failure
        if not (self.feasible and other.feasible):
            return self.more_feasible_than(other)
        return self.objective < other.objective - margin * min(self.accuracy, other.accuracy)


class Optimistic(NamedTuple):
    """The optimum with g anywhere within ε."""

    gain: float  # of the objective, over the optimum on ĝ
    violation: Tensor  # that is left: (n_q,)
    paths: list[Path]  # for each term, weighed by the Lagrangian


class Method(Protocol):
    """One way to find a stationary point near a start. `search.Search` makes a local optimum of that."""

    def use(self, models: Sequence[Any]) -> None:
        """Work on these surrogates from now on."""

    def starts(self) -> list[Any]:
        """The user's guess, then a few other points. Simulating them also renews the method's scales."""

    def perturbed(self, point: Any, perturbation: Perturbation) -> Any: ...

    def solve(self, start: Any, formulation: Formulation, warm: bool) -> Candidate:
        """A `warm` start is near an optimum already."""

    def reconcile(self, best: Candidate, integrated: np.ndarray) -> Candidate | None:
        """A new optimum, if the adaptive integrator's answers (n_s, n_q) at `best` call for one."""

    def discretisation_error(self, best: Candidate, integrated: np.ndarray) -> float:
        """What the objective could gain without the method's grid."""

    def optimistic(self, best: Candidate, start: Any) -> Optimistic | None:
        """The optimum with g anywhere within ε, and its gain over `best`. None if that solve fails."""

    def form_at(self, point: Any) -> StandardForm:
        """The problem with its variables set to this point."""

    def note(self, point: Any) -> str:
        """What the user should know of this point, if anything."""

    def to_json(self, point: Any) -> dict[str, Any]: ...

    def from_json(self, stored: dict[str, Any]) -> Any:
        """A start with the variables that `to_json` wrote."""

    def checkpoint(self, point: Any) -> dict[str, Any]:
        """As JSON, the whole point and all else that the method carries from one round to the next."""

    def restore(self, checkpoint: dict[str, Any]) -> Any:
        """Go back to exactly that state, and return the point."""
