"""What the user is told of each verdict. Nothing here decides anything."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import brief, format_point
from adaptsurr.analysis.named import named_answers, with_bounds
from adaptsurr.analysis.notes import missing_note
from adaptsurr.integration.solution import Solution
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.refinement.forecast import Outlook
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.parts import Part
from adaptsurr.refinement.reach import beyond
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.verdict import Verdict

NONLINEAR = "first order is not enough yet"
_MEANINGLESS = 0.1  # a bound over this share of the answer's size is not worth offering as a tolerance
_ROOM = 2.0  # times the bound, for a tolerance that the confirming queries will meet too


class Floor(NamedTuple):
    """The parts of a bound that queries do not lower: (n_s, n_q) each."""

    noise: Tensor
    rounding: Tensor  # the integrator's
    misfit: Tensor  # the surrogate's at its own samples
    rough: Tensor  # the part of that which is beyond its own rounding


def converged(assessment: Assessment, bound: Tensor) -> str:
    tolerance = _figure(assessment, assessment.tolerance)
    if assessment.options.goal == "trajectory":
        return f"The bound {_figure(assessment, bound)} is within the tolerance {tolerance}."
    answers = [f"{name} = {answer}" for name, answer in named_answers(assessment.solution, bound).items()]
    if not answers:
        return f"The answer is {with_bounds(assessment.value, bound)}, within its tolerance."
    return f"{', '.join(answers)}. {'Each' if len(answers) > 1 else 'It'} is within its tolerance."


def missing(solution: Solution) -> str:
    return f"{missing_note(solution)} No error of g within ε was found to change that."


def unfinished(verdict: Verdict | None, n_queries: int, budget: int) -> str:
    start = f"The budget of {budget} queries is spent" if n_queries >= budget else "The loop has not finished"
    if verdict is None:
        return f"{start}, and there is no sample yet."
    if verdict.bound is None:
        return f"{start}, and the ODE cannot yet be solved with the surrogate. {verdict.message}"
    if left := sum(verdict.confirmations_left):
        return f"{start}. The bound is within the tolerance, but needs {left} more to confirm it."
    if verdict.outlook in (Outlook.gap, Outlook.infeasible, Outlook.unoptimised):
        return f"{start}, and {verdict.message}."
    return f"{start}. The bound is above the tolerance, and no query has confirmed it."


def leaning(now: Situation) -> str:
    leaving = _leaving(now.parts, [now.inputs(k) for k in range(len(now.parts))])
    return f"{leaving} The answer depends on g there, where nothing bounds it. Check the domain's units."


def astray(now: Situation) -> str:
    leaving = _leaving(now.parts, [now.inputs(k) for k in range(len(now.parts))])
    return f"{leaving} Widen the domain if the simulator allows it. {_reached(now.assessment, now.assessment.bound)}"


def transient(now: Situation) -> str:
    leaving = _leaving(now.parts, [now.inputs(k) for k in range(len(now.parts))])
    answer = with_bounds(now.assessment.value, now.assessment.bound)
    return (
        f"{leaving} That is in a transient which the answer, {answer}, does not feel to first order. But nothing "
        "bounds g there, and a large error could change the run's course. Widen the domain, or start nearer the end."
    )


def too_many_inputs(queries: int, term: str | None, inputs: int, coefficients: int, budget: int) -> str:
    return (
        f"{term or 'g'} has too many inputs for the budget of {budget}: even a cubic in {inputs} inputs has "
        f"{coefficients} coefficients, and hardly any of the last {queries} queries gave a bound below the answer's "
        "size. A direct solve may need fewer evaluations. Split g into terms with a few inputs each, or move what is "
        f"known of it into the dynamics. To go on as it is, give a budget of {coefficients} or more."
    )


def failing(now: Situation) -> str:
    sentences = []
    for k, part in enumerate(now.parts):
        reach, names, z = part.reach, part.account.term.qualified_inputs, now.inputs(k)
        if len(z := z[reach.near_failure(reach.clip(z)) & ~reach.outside(z)]):
            ranges = zip(names, z.amin(0).tolist(), z.amax(0).tolist(), strict=True)
            region = ", ".join(f"{name} in [{low:.3g}, {high:.3g}]" for name, low, high in ranges)
            nearest = part.account.ledger.failures[int(reach.gap(reach.failed, z).argmin())]
            sentences.append(
                f"The simulator fails where the trajectory needs it, within {region}. "
                f"At {format_point(names, nearest.z)} it gave: {nearest.reason.rstrip('.')}."
            )
    return " ".join([*sentences, _reached(now.assessment, now.assessment.bound)])


def stalled(now: Situation, floor: Floor, hopeless: Tensor) -> str:
    """`hopeless` (n_s, n_q) are the answers whose floor is above their tolerance. The cause is the worst one's."""
    assessment = now.assessment
    causes = {
        "The declared noise": floor.noise,
        "The integrator's accuracy": floor.rounding,
        "The surrogate's error at its own samples (noise in g, or a feature too sharp for it)": floor.rough,
        "The surrogate's own rounding (Polynomial has the least)": floor.misfit - floor.rough,
    }
    total = floor.noise + floor.rounding + floor.misfit
    worst = ((total / assessment.tolerance).nan_to_num(0) * hopeless).argmax()
    cause = max(causes, key=lambda name: causes[name].flatten()[worst].item())
    if not hopeless.any():
        cause, hopeless = "The trajectory has no new point to query, which", now.bound > assessment.tolerance
    declared = f" The option noise= alone gives {_figure(assessment, floor.noise)}." if floor.noise.any() else ""
    tolerance = _figure(assessment, assessment.tolerance, hopeless)
    return f"{cause} sets a floor above the tolerance {tolerance}.{declared} {_reached(assessment, now.bound)}"


def too_sensitive(growth: float) -> str:
    return (
        f"The answer's sensitivity rules it out: errors grow about {growth:.0e} times over the span, as in chaos, so "
        "even the surrogate's own rounding is far beyond the tolerance. Shorten t_span."
    )


def nowhere_left(verdict: Verdict) -> str:
    return f"There is no new point to query, and {verdict.message}."


def too_uncertain(queries: int, error: SolveFailed) -> str:
    return (
        f"After {queries} queries the surrogate is still too uncertain for the ODE to be solved with it. g may be "
        f"noisy, or too sharp for this surrogate. {error}"
    )


def broke_outside(parts: Sequence[Part], error: SolveFailed) -> str:
    return f"{_leaving(parts, error.inputs)} Beyond it the surrogate only extrapolates. {error}"


def _by_name(assessment: Assessment, values: Tensor) -> dict[str, Tensor]:
    """Empty unless the goal is answers with names."""
    named = assessment.solution.system.form.by_name(values) if assessment.options.goal == "qoi" else {}
    return {name: torch.as_tensor(value, dtype=values.dtype) for name, value in named.items()}


def _figure(assessment: Assessment, values: Tensor, chosen: Tensor | None = None) -> str:
    """Of named answers, only those that are `chosen` anywhere."""
    wanted = _by_name(assessment, torch.ones_like(values) if chosen is None else chosen)
    figures = [
        f"{brief(size if size.dim() else size.item(), 3)} for {name}"
        for name, size in _by_name(assessment, values).items()
        if wanted[name].any()
    ]
    return ", ".join(figures) or brief(assessment.public(values), 3)


def _reached(assessment: Assessment, bound: Tensor) -> str:
    """A tolerance that can be met, with room for the confirming queries."""
    if not (bound <= _MEANINGLESS * (assessment.total() + assessment.value.abs())).all():
        return f"The bound is {_figure(assessment, bound)}, too large for the answer to mean anything."
    above = bound > assessment.tolerance
    if len(_by_name(assessment, bound)) > 1:
        # Each answer has its own unit. The atol that the others have already must stay.
        wanted = torch.where(above, _ROOM * bound, assessment.options.atol)
        sizes = {name: size.max().item() for name, size in _by_name(assessment, wanted).items()}
        option = "atol={" + ", ".join(f"{name!r}: {size:.1e}" for name, size in sizes.items() if size) + "}"
    else:
        absolute, relative = (_ROOM * size.max().item() for size in (bound, bound / assessment.value.abs()))
        option = f"rtol={relative:.1e}" if relative < 1 else f"atol={absolute:.1e}"
    return f"The bound is {_figure(assessment, bound, above)}, so {option} can be reached."


def _leaving(parts: Sequence[Part], inputs: Sequence[Tensor]) -> str:
    ranges = [
        beyond(z, part.reach.domain, part.account.term.qualified_inputs, "may only be queried in")
        for part, z in zip(parts, inputs, strict=True)
    ]
    return f"The trajectory leaves the domain: {'; '.join(filter(None, ranges))}."
