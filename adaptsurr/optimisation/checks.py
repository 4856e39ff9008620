"""The stopping checks that an optimisation adds to those of the loop.

The loop's own checks ask whether the answers at the present optimum are accurate. These ask whether it is an optimum:
whether the solver succeeded, the constraints are met, the gap is within the tolerance, and no point beside it is
better. They know the model only through the search and the loop's `Situation`.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from adaptsurr.optimisation import messages
from adaptsurr.optimisation.search.gap import Gap
from adaptsurr.optimisation.search.local_search import LocalSearch
from adaptsurr.optimisation.search.method import OptimisticOptimum
from adaptsurr.optimisation.specification import Specification
from adaptsurr.optimisation.violations import VIOLATION_SHARE, missed_constraints, worst_violation
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.stopping.checks import apply_checks
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.trends import PATIENCE, STREAK, streak
from adaptsurr.refinement.stopping.verdict import Status, Verdict
from adaptsurr.refinement.terms.checkpoint import Outlook

_MOST_MOVES = 10  # to a better optimum when the run was about to end. On a rough objective they might never cease
_WELL_KNOWN = 0.3  # share of a violation under which its bound must be, for the surrogate not to be its cause
_LEFT_FOR_SURROGATE = 0.1  # share of the objective's tolerance without which no number of queries closes the gap
_LEAST_WINDOW = 2 * PATIENCE  # rounds that the gap is given to halve. It is less steady than a bound, so it gets longer


class OptimumChecks:
    """Decides whether an optimisation stops.

    Attributes:
        gap: That of the present optimum. It is unknown until `judge` has computed it.
        moves: How often the search has moved to a better optimum when the run was about to end.
    """

    def __init__(self, specification: Specification, search: LocalSearch) -> None:
        self._specification = specification
        self._search = search
        self.gap = Gap()
        self.moves = 0

    def forget_gap(self) -> None:
        self.gap = Gap()

    def judge(self, now: Situation) -> Verdict | None:
        """Return the verdict on this round, or None if the search has moved and the model must be solved again."""
        if self._search.failure:
            verdict = self._optimiser_failed(now)
        else:
            verdict = self._misses_a_constraint(now) or self._gap_too_large(now) or apply_checks(now)
        if verdict.status is None:
            return verdict
        return self._before_stopping(now, verdict)

    def _before_stopping(self, now: Situation, verdict: Verdict) -> Verdict | None:
        """Make the searches that cost most, which are left until the run would end with this verdict."""
        search = self._search
        converged = verdict.status == Status.converged
        moved = search.seek_feasibility() or (converged and search.leave_saddle(thorough=True))
        if moved:
            self.moves += 1
            if self.moves <= _MOST_MOVES:
                return None
            self.forget_gap()
            return replace(verdict, status=Status.stalled, message=messages.ALWAYS_A_BETTER_POINT)
        if search.failure:
            return replace(verdict, status=Status.stalled, message=self._failure_message(now, verdict))
        if not converged:
            return verdict
        if search.saddle_test_failed:
            self.forget_gap()
            return replace(verdict, status=Status.stalled, message=messages.MAY_BE_A_SADDLE)
        return self._gap_too_large(now, from_beside=True) or verdict

    def _optimiser_failed(self, now: Situation) -> Verdict:
        """Go on refining at the last optimum, but never let that pass for a new one.

        A failure is normal while the surrogate is poor. It ends the run only if it lasts once the bounds are met.
        """
        if not now.met_to_first_order:
            return apply_checks(now)
        status = Status.stalled if _has_lasted(now, Outlook.unoptimised) else None
        message = messages.optimiser_failed(self._search.failure)
        return Verdict(Outlook.unoptimised, now.assessment.bound, status, message)

    def _failure_message(self, now: Situation, verdict: Verdict) -> str:
        """Put the optimiser's failure first. Whatever else stopped the run did so at a point that is no optimum."""
        if now.met_to_first_order or verdict.outlook == Outlook.infeasible:
            return messages.failed_on_accurate_surrogate(self._search.failure)
        return messages.failed_then_stopped(self._search.failure, verdict.message)

    def _misses_a_constraint(self, now: Situation) -> Verdict | None:
        """Go on while some g within ε may meet a missed constraint. Block once none has, for several rounds."""
        specification = self._specification
        assessment = now.assessment
        missed = self._surely_missed(assessment)
        if not missed.any():
            return None

        label = worst_violation(specification, assessment).label
        optimistic = self._search.optimistic_optimum()
        # The optimistic violation is that of the worst member, so it is held to the strictest member's tolerance.
        allowed = VIOLATION_SHARE * specification.tolerance(assessment.value).amin(0)
        if optimistic is None or not (optimistic.violation > allowed).any():
            return self._explore(now, optimistic, f"the constraint on {label} is not met yet")
        if not _has_lasted(now, Outlook.infeasible):
            note = f"the constraint on {label} seems infeasible"
            return Verdict(Outlook.infeasible, assessment.bound, message=note, other_paths=optimistic.paths)
        message = messages.infeasible(specification, assessment, missed)
        return Verdict(Outlook.infeasible, assessment.bound, Status.blocked, message)

    def _surely_missed(self, assessment: Assessment) -> Tensor:
        """Return which constraints (n_s, n_q) are missed, once the surrogate's error cannot be the cause."""
        missed = missed_constraints(self._specification, assessment)
        bounds_met = (assessment.bound <= assessment.tolerance).all()
        well_known = assessment.bound < _WELL_KNOWN * self._specification.violation(assessment.value)
        # If the search thinks them met, the miss is its grid's, which is mended once the bounds are nearly met.
        plainly_missed = well_known[missed].all() and not self._search.feasible
        return missed & bool(bounds_met or plainly_missed)

    def _gap_too_large(self, now: Situation, from_beside: bool = False) -> Verdict | None:
        """Compute the gap, and object if it is beyond the objective's tolerance.

        The bound tests the surrogate along the optimum's path. The gap tests it on other paths, which the optimiser
        avoids only because ĝ is too pessimistic there. With `from_beside`, the optimistic solve starts beside the
        optimum, and counts only if it finds no less than the solve from the optimum itself did.
        """
        assessment = now.assessment
        objective = self._specification.objective
        if not now.met_to_first_order or assessment.missing[:, objective].any():
            return None
        optimistic = self._search.optimistic_optimum(from_beside)
        gap = self._search.gap(optimistic, assessment.value.numpy())
        if from_beside and (optimistic is None or gap.total < self.gap.total):
            return None
        self.gap = gap
        tolerance = self._specification.tolerance(assessment.value)[:, objective].mean().item()
        if gap.total <= tolerance:
            return None

        advice = messages.gap_advice(gap, self._specification.objective_name)
        # Queries lower only the surrogate's part. The rest must last for some rounds, since it follows ĝ's roughness.
        beyond_queries = gap.total - gap.surrogate
        if beyond_queries > (1 - _LEFT_FOR_SURROGATE) * tolerance and gap.surrogate <= tolerance:
            if _has_lasted(now, Outlook.unoptimised):
                return Verdict(Outlook.unoptimised, assessment.bound, Status.stalled, advice)
            return Verdict(Outlook.unoptimised, assessment.bound, message=messages.open_gap(gap))
        return self._explore(now, optimistic, messages.open_gap(gap), advice)

    def _explore(self, now: Situation, optimistic: OptimisticOptimum | None, note: str, advice: str = "") -> Verdict:
        """Ask for queries along the optimistic optimum's paths, or stall with the `advice` if those no longer help."""
        bound = now.assessment.bound
        if self._gap_has_stalled(now):
            return Verdict(Outlook.gap, bound, Status.stalled, advice or messages.barely_feasible(note))
        paths = [] if optimistic is None else optimistic.paths
        return Verdict(Outlook.gap, bound, message=note, other_paths=paths)

    def _gap_has_stalled(self, now: Situation) -> bool:
        """Say whether the gap has failed to halve in its last rounds: half the run's, or `_LEAST_WINDOW` if more."""
        gaps = [past.memory["gap"] for past in now.history if past.memory and past.outlook == Outlook.gap]
        window = max(_LEAST_WINDOW, len(now.history) // 2)
        if len(gaps) <= window:
            return False
        least_before = min(gaps[:-window])
        least_since = min([self.gap.total, *gaps[-window:]])
        return least_since >= least_before / 2


def _has_lasted(now: Situation, outlook: Outlook) -> bool:
    """Say whether the last few rounds all had this outlook, or no new query is left that could change it."""
    return streak(now.history, outlook) >= STREAK or now.exhausted
