"""How an optimum's answers stand to their constraints.

A constraint is met if its violation and the answer's bound are within the answer's tolerance together. So whatever
the violation uses of the tolerance is taken from what the bound may use.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr.optimisation.specification import Specification
from adaptsurr.refinement.error_bounds.assessment import Assessment

VIOLATION_SHARE = 0.5  # of a constraint's tolerance, which its violation may use. The rest is left for its bound


class Violation(NamedTuple):
    size: float  # in the answer's own unit
    label: str  # of the answer


def missed_constraints(specification: Specification, assessment: Assessment) -> Tensor:
    """Return which answers (n_s, n_q) exist, and are further outside their limits than they may be."""
    allowed = VIOLATION_SHARE * specification.tolerance(assessment.value)
    return (specification.violation(assessment.value) > allowed) & ~assessment.missing


def worst_violation(specification: Specification, assessment: Assessment) -> Violation:
    """Return the violation that is largest beside its tolerance."""
    value = assessment.value
    violation = specification.violation(value) * ~assessment.missing
    # 0 / 0 is an answer of zero that has no tolerance, and no violation either.
    in_tolerances = (violation / specification.tolerance_at_limits(value)).nan_to_num(0)
    member, column = divmod(int(in_tolerances.argmax()), specification.n_q)
    return Violation(violation[member, column].item(), specification.layout.labels[column])


def tolerance_used(specification: Specification, assessment: Assessment) -> Tensor:
    """Return the part (n_s, n_q) of each answer's tolerance that its violation takes from its bound."""
    tolerance = assessment.tolerance
    used = specification.violation(assessment.value).minimum(VIOLATION_SHARE * tolerance)

    # An answer far from its limit may be zero, and have no relative tolerance. It need not be known that well, so its
    # bound is left as much as it would have at the limit.
    left_for_bound = VIOLATION_SHARE * specification.tolerance_at_limits(assessment.value)
    used_if_missed = used.minimum(tolerance - left_for_bound)
    return torch.where(missed_constraints(specification, assessment), used_if_missed, used)
