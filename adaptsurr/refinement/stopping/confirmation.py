"""A bound within the tolerance must stay so through further queries, which thereby confirm it.

Each function in `OBJECTIONS` is a reason for a query not to count as a confirmation.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.terms.checkpoint import Outlook, Query

CONFIRMATIONS = 2  # for each term: one where ε is largest, and one in the widest gap, in case ε is wrong
FEW_SAMPLES = 8  # with fewer, a query that falls beyond ε may be the edge of an unseen feature
_SURPRISE = 3.0  # times ε, beyond which a query confirms nothing however many samples there are


class Claim(NamedTuple):
    """The present round's bound, as one term's queries are to confirm it."""

    assessment: Assessment
    goal: str
    region: QueryRegion
    path: Tensor  # the term's inputs (m, n_z)

    def shaped(self, stored: list[float]) -> Tensor:
        """Return a checkpoint's flat answers or bounds as (n_s, n_q)."""
        return torch.tensor(stored, dtype=F64).reshape(self.assessment.value.shape)


def asked_for_another_goal(query: Query, claim: Claim) -> bool:
    """Another run on the same store may have bounded other answers."""
    return query.checkpoint.goal != claim.goal or len(query.checkpoint.value) != claim.assessment.value.numel()


def asked_before_the_bound_was_met(query: Query, claim: Claim) -> bool:
    """Such a query was part of reaching the bound, and no test of it. The tolerance may have been tightened since."""
    if query.checkpoint.outlook != Outlook.within:
        return True
    return bool((claim.shaped(query.checkpoint.bound) > claim.assessment.tolerance).any())


def fell_outside_epsilon(query: Query, claim: Claim) -> bool:
    """The true value showed that ε was too small."""
    allowed = 1 if query.checkpoint.n_samples < FEW_SAMPLES else _SURPRISE
    return not query.test.is_within(allowed)


def moved_the_answer(query: Query, claim: Claim) -> bool:
    """The answer has since moved by more than the bound of that time, which was therefore wrong."""
    assessment = claim.assessment
    moved = (claim.shaped(query.checkpoint.value) - assessment.value).abs()
    allowed = claim.shaped(query.checkpoint.bound) + assessment.solver_error + assessment.allowed_drift
    return bool((moved > allowed).any())


def lies_off_the_path(query: Query, claim: Claim) -> bool:
    """It tested ε where the model no longer goes."""
    return not claim.region.on_path(claim.path.new_tensor([query.z]), claim.path)


OBJECTIONS = (
    asked_for_another_goal,
    asked_before_the_bound_was_met,
    fell_outside_epsilon,
    moved_the_answer,
    lies_off_the_path,
)


def confirm(queries: list[Query], claim: Claim) -> tuple[int, Tensor]:
    """Return how many confirmations a term still needs, and the largest bound since the first that it has.

    Only its latest queries count, back to the first that meets an objection.
    """
    left = CONFIRMATIONS
    bound = claim.assessment.bound
    for query in reversed(queries[-CONFIRMATIONS:]):
        if any(objection(query, claim) for objection in OBJECTIONS):
            break
        left -= 1
        bound = torch.maximum(bound, claim.shaped(query.checkpoint.bound))
    return left, bound
