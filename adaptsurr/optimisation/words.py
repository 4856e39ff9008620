"""What the user is told of an optimisation's ending. Nothing here decides anything."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from adaptsurr.descriptions.answers import Answer
from adaptsurr.descriptions.rounding import rounded
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.edges import Edge
from adaptsurr.optimisation.gap import Gap
from adaptsurr.optimisation.optimum import printed_width
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.stopping.verdict import Status

RESTLESS = (
    "This is no optimum: each test of one found a better point beside it. The objective may be rough, or have a "
    "narrow ridge. Smooth the dynamics, or use a larger tolerance."
)
UNTESTED = (
    "The surrogate is accurate, but this may be a saddle and no optimum: the optimiser failed when it was started "
    "just beside it. Try another guess, or smoother dynamics."
)
_ROOM = 2.0  # times the gap, for a tolerance that the confirming queries will meet too
_CAUSES = {
    "surrogate": "the surrogate's error beside the optimum's path, where g may be rough",
    "grid": "the controls' grid, which could not be made fine enough: a control may chatter",
    "solver": "what the optimiser could not gain, as at a corner of the dynamics",
}


def converged(answers: Mapping[str, Answer], gap: float) -> str:
    figures = ", ".join(f"{name} = {answer}" for name, answer in answers.items())
    return (
        f"{figures}. {'Each' if len(answers) > 1 else 'It'} is within its tolerance. The optimum is local, and no g "
        f"within ε betters it by more than {gap:.2g}."
    )


def limited_by(edges: Sequence[Edge], status: Status) -> str:
    if not edges:
        return ""
    limited = "the optimum" if status == Status.converged else "the search"
    where = " and ".join(map(str, edges))
    return f"The domain of g limits {limited}, at {where}. Widen it there if the simulator allows it."


def infeasible(aim: Aim, assessment: Assessment, missed: Tensor) -> str:
    """`missed` (n_s, n_q) are the constraints to name."""
    sentences, violation = [], aim.violation(assessment.value)
    widths = printed_width(assessment.bound, aim.tolerance(assessment.value))
    for i in missed.any(0).nonzero()[:, 0].tolist():
        member = int(violation[:, i].argmax())
        name = assessment.layout.labels[i]
        closest = rounded(assessment.value[member, i].item(), widths[member, i].item())
        sentences.append(
            f"The constraint on {name}, from {aim.low[i]:.12g} to {aim.high[i]:.12g}, is not met by any g within ε: "
            f"the closest is {closest}."
        )
    advice = "Loosen the constraints, widen the bounds, or guess anew."
    return " ".join([*sentences, "A local search for a feasible point failed from each of several starts.", advice])


def barely_feasible(doubt: str) -> str:
    return f"More queries do not help: {doubt}, though some g within ε may meet it. Loosen that constraint a little."


def failed(failure: str) -> str:
    return f"the optimiser failed ({failure})"


def unoptimised(failure: str) -> str:
    return f"The surrogate is accurate, but {failed(failure)}. Try another guess, or smoother dynamics."


def failed_first(failure: str, then: str) -> str:
    return f"This is no optimum, since {failed(failure)}. Try another guess. At the point where it stayed: {then}"


def open_gap(gap: Gap) -> str:
    if math.isinf(gap.surrogate):
        return "the optimiser failed with g anywhere within ε, so the gap is not known"
    if math.isinf(gap.grid):
        return "the optimiser failed on a finer grid, so the gap is not known"
    return f"the optimum may be better by {gap.total:.2g}"


def gap_advice(gap: Gap, objective: str) -> str:
    """For a gap that no longer falls: its largest part, and a tolerance that it meets."""
    start = f"More queries do not help: {open_gap(gap)}."
    if math.isinf(gap.total):
        return f"{start} Try another guess, or smoother dynamics."
    cause = _CAUSES[max(Gap._fields, key=lambda part: getattr(gap, part))]
    return f"{start} Most of that is {cause}. atol={{{objective!r}: {_ROOM * gap.total:.1e}}} can be reached."
