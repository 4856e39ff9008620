"""What the loop asks of a rule for bounds, and the target that the bounds must meet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from adaptsurr.descriptions.sizes import check_length
from adaptsurr.refinement.error_bounds.candidates import QueryGains
from adaptsurr.refinement.error_bounds.term_sensitivity import TermSensitivity


class BoundRule(QueryGains, Protocol):
    """Turns weights and a fit into a bound on the answers, and into a gain for each candidate query."""

    def bound(self, terms: Sequence[TermSensitivity]) -> Tensor:
        """Bound the first-order error that the surrogates cause in each answer (n_s, n_q)."""


@dataclass(frozen=True)
class Target:
    """A run has converged once the rule's bound is at most atol + rtol·|answer|.

    `rtol` and `atol` each have one entry, or one for each answer.
    """

    rtol: Tensor
    atol: Tensor
    rule: BoundRule

    def tolerance(self, values: Tensor) -> Tensor:
        return self.atol + self.rtol * values.abs()

    def check_count(self, n_answers: int | None) -> None:
        """Raise InputError if the tolerances are for another number of answers. None means not yet known."""
        check_length("rtol", self.rtol, n_answers, "QoI")
        check_length("atol", self.atol, n_answers, "QoI")
