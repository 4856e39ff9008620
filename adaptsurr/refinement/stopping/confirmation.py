"""A bound within the tolerance must stay so through further queries. These are the reasons for one not to count."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.refinement.forecast import Outlook, Test
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.reach import Reach

CONFIRMATIONS = 2
FEW = 8  # with fewer samples, a query beyond ε may be the edge of an unseen feature
_SURPRISE = 3.0  # times ε, beyond which a query confirms nothing however many samples there are


class Witness(NamedTuple):
    """A query, beside the round that it is to confirm."""

    test: Test
    assessment: Assessment
    reach: Reach
    path: Tensor  # the term's inputs along the trajectory: (m, n_z)

    def then(self, name: str) -> Tensor:
        return torch.tensor(getattr(self.test.forecast, name), dtype=F64).reshape(self.assessment.value.shape)


def asked_for_another_goal(witness: Witness) -> bool:
    forecast, assessment = witness.test.forecast, witness.assessment
    return forecast.goal != assessment.options.goal or len(forecast.value) != assessment.value.numel()


def asked_before_the_bound_was_met(witness: Witness) -> bool:
    """It was then part of reaching the bound, and no test of it. The tolerance may have been tightened since."""
    met = witness.test.forecast.outlook == Outlook.within
    return not met or bool((witness.then("bound") > witness.assessment.tolerance).any())


def fell_outside_epsilon(witness: Witness) -> bool:
    forecast, _, y = witness.test
    return not forecast.covers(y, 1 if forecast.round < FEW else _SURPRISE)


def moved_the_answer(witness: Witness) -> bool:
    """By more than the bound of that time, which was therefore wrong."""
    assessment = witness.assessment
    return bool(
        (
            (witness.then("value") - assessment.value).abs()
            > witness.then("bound") + assessment.solver_error + assessment.drift
        ).any()
    )


def lies_off_the_trajectory(witness: Witness) -> bool:
    return not witness.reach.on_path(witness.path.new_tensor([witness.test.z]), witness.path)


OBJECTIONS = (
    asked_for_another_goal,
    asked_before_the_bound_was_met,
    fell_outside_epsilon,
    moved_the_answer,
    lies_off_the_trajectory,
)


def confirm(tests: list[Test], assessment: Assessment, reach: Reach, path: Tensor) -> tuple[int, Tensor]:
    """How many confirmations one term still needs, and the largest bound over those that it has."""
    left, bound = CONFIRMATIONS, assessment.bound
    for test in tests[: -CONFIRMATIONS - 1 : -1]:
        witness = Witness(test, assessment, reach, path)
        if any(objection(witness) for objection in OBJECTIONS):
            break
        left, bound = left - 1, torch.maximum(bound, witness.then("bound"))
    return left, bound
