"""What the loop asks of a model. Whether that is an ODE or something else, the loop does not know."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from adaptsurr.descriptions.answers import AnswerLayout
from adaptsurr.descriptions.terms import Terms, TermSpec
from adaptsurr.fitting.calibrated_model import CalibratedModel
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.stopping.checks import apply_checks
from adaptsurr.refinement.stopping.situation import Situation, Vocabulary
from adaptsurr.refinement.stopping.verdict import Verdict
from adaptsurr.refinement.summary import Round


@dataclass(frozen=True)
class SolverSettings:
    """What one round's solve takes from the round before. It is stored, so a continued run solves the same way.

    Attributes:
        tolerance: The solver's own, from `Assessment.next_solver_tolerance`.
        work_limit: The work after which the solve should give up, since a poor surrogate can make it endless. Its
            unit is the model's own, such as calls of an ODE's right-hand side.
        memory: What `SystemModel.memory` returned.
        n_samples: The size of each term's training set.
    """

    tolerance: float
    work_limit: float
    memory: dict[str, Any] | None
    n_samples: Sequence[int]


class SystemModel(ABC):
    """A model whose answers depend on expensive terms.

    A kind of model must supply `terms`, `known_inputs` and `solve`. The rest has defaults.

    Attributes:
        terms: The expensive functions.
        answers: The names and shapes of what is bounded.
        goal: The name of what is bounded. Queries that were made for another goal confirm nothing.
        vocabulary: The words that messages use for this kind of model.
        loosest_tolerance: The solver's tolerance in a first round, and after a failed solve.
        least_work: The work that any solve may take, however little the last one took.
    """

    terms: Terms[TermSpec]
    answers = AnswerLayout()
    goal = "qoi"
    vocabulary = Vocabulary()
    loosest_tolerance = 1e-3
    least_work = 1.0

    @abstractmethod
    def known_inputs(self, k: int) -> Tensor:
        """Return inputs (m, n_z) of term k that need no surrogate. The first is queried first; all suggest scales."""

    @abstractmethod
    def solve(self, models: Sequence[CalibratedModel], target: Target, settings: SolverSettings) -> Assessment:
        """Solve with a surrogate for each term, only as accurately as the target needs, and bound the answers.

        Raises:
            SolveFailed: With the inputs that each term had until then. The loop queries there, and tries again.
        """

    def starting_inputs(self, k: int) -> Tensor:
        """Return inputs (m, n_z) that term k is certain to have. The user is warned if they are outside the domain."""
        return self.known_inputs(k)[:1]

    def check(self, n_outputs: Sequence[int | None]) -> int | None:
        """Raise InputError for any fault that shows without a query. Return the number of answers, if it is known.

        It is called before the first query, and again when that has shown a term's number of outputs.
        """
        return None

    def fingerprint(self, n_outputs: Sequence[int]) -> str:
        """Return text that tells this model from others which share its store. Only its own rounds confirm a bound."""
        return type(self).__name__

    # A model that changes from round to round, as an optimum does, overrides these.

    def judge(self, situation: Situation) -> Verdict | None:
        """Decide whether to stop. None means that a check has changed the model, which must be solved again."""
        return apply_checks(situation)

    def memory(self) -> dict[str, Any] | None:
        """Return JSON to store with this round's queries. The next solve finds it in its settings."""
        return None

    def annotate(self, round_: Round) -> Round:
        """Add the model's own figures to the report of a round."""
        return round_
