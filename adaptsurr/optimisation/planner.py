"""An optimisation as the loop sees it: each round's optimum, and the further reasons to go on or to stop."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from adaptsurr.descriptions.answers import Answer
from adaptsurr.fitting.calibration import CalibratedModel
from adaptsurr.optimisation import words
from adaptsurr.optimisation.aim import Aim
from adaptsurr.optimisation.collocation import Collocation
from adaptsurr.optimisation.gap import Gap
from adaptsurr.optimisation.method import Optimistic
from adaptsurr.optimisation.optimum import OptimalAnswer, Optimum, printed_width
from adaptsurr.optimisation.search import Search
from adaptsurr.optimisation.shooting import Shooting
from adaptsurr.refinement.error_bounds.assessment import Assessment
from adaptsurr.refinement.error_bounds.bound_rule import Target
from adaptsurr.refinement.stopping.checks import apply_checks
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.trends import PATIENCE, STREAK, streak
from adaptsurr.refinement.stopping.verdict import Status, Verdict
from adaptsurr.refinement.summary import Round, Summary
from adaptsurr.refinement.system_model import SolverSettings
from adaptsurr.refinement.terms.checkpoint import Outlook
from adaptsurr.statement.control import Control
from adaptsurr.statement.form import StandardForm
from adaptsurr.statement.problem import standard_form
from adaptsurr.systems.ode_answers import OdeAnswersModel
from adaptsurr.systems.ode_assessment import OdeAssessment
from adaptsurr.systems.result import Result

_NEARLY = 2.0  # times the tolerance, from which a bound is small enough for the grid to be worth refining
_IMPROVEMENTS = 10  # in one round
_MOST_MOVES = 10  # to a better optimum, each when the run was about to end
_MOST_SPENT = 0.5  # of a constraint's tolerance on missing it. The rest is for its bound
_BELIEVED = 0.3  # share of a violation under which its bound must be, for the surrogate not to be its cause
_LEFT_FOR_G = 0.1  # share of the objective's tolerance without which no number of queries closes the gap


class OptimisedOde(OdeAnswersModel):
    """An ODE whose variables are set to the optimum on the surrogates, anew in each round."""

    def __init__(self, form: StandardForm, aim: Aim) -> None:
        super().__init__(form)
        self.aim = aim
        has_controls = any(variable.control for variable in aim.variables.values())
        dimension = len(aim.variables) + (aim.final_time is not None)
        self._search = Search(Collocation(aim) if has_controls else Shooting(aim), dimension)
        self._gap = Gap()
        self._moves = 0
        self._assessment: Assessment | None = None  # of this round's optimum
        self._columns = standard_form(aim.problem).columns
        variables = [(name, variable.bounds, variable.control) for name, variable in aim.variables.items()]
        text = repr((aim.objective, aim.sign, aim.low.tolist(), aim.high.tolist(), aim.final_time, variables))
        self._identity = _digest(text)
        self._settings = _settings_of(aim)
        self._memory: dict[str, Any] | None = None  # that this round started from

    def fingerprint(self, n_outputs: Sequence[int]) -> str:
        return super().fingerprint(n_outputs) + self._identity

    def solve(self, models: Sequence[CalibratedModel], target: Target, settings: SolverSettings) -> OdeAssessment:
        assess = partial(self.solve_form, models=models, target=target, settings=settings)
        memory = settings.memory
        search = self._search
        if search.point is None:
            self.aim.check_derivatives([len(model.size) for model in models])
        self._gap, self._assessment = Gap(), None
        if memory is not self._memory:  # a round may solve several times
            self._start_round(memory)
        search.optimise(models, memory)
        assessment = self._assessed(assess)
        for _ in range(_IMPROVEMENTS):
            nearly_met = (assessment.surrogate_bound <= _NEARLY * assessment.tolerance).all()
            if not nearly_met or not search.improve(assessment.value.numpy()):
                break
            assessment = self._assessed(assess)
        self._assessment = assessment
        return assessment

    def judge(self, now: Situation) -> Verdict | None:
        search = self._search
        if search.failure:
            verdict = self._optimiser_failed(now)
        else:
            verdict = self._misses_a_constraint(now) or self._may_be_bettered(now) or apply_checks(now)
        if verdict.status is None:
            return verdict

        # The searches that cost most are left until the run would end.
        if search.seek_feasibility() or (verdict.status == Status.converged and search.leave_saddle(thorough=True)):
            self._moves += 1
            if self._moves <= _MOST_MOVES:
                return None
            self._gap = Gap()
            return replace(verdict, status=Status.stalled, message=words.RESTLESS)
        if search.failure:
            return replace(verdict, status=Status.stalled, message=self._failure_message(now, verdict))
        if verdict.status == Status.converged and search.untested:
            self._gap = Gap()
            return replace(verdict, status=Status.stalled, message=words.UNTESTED)
        if verdict.status == Status.converged:
            return self._may_be_bettered(now, perturbed=True) or verdict
        return verdict

    def memory(self) -> dict[str, Any]:
        checkpoint = {"settings": self._settings, "moves": self._moves, "search": self._search.checkpoint()}
        return self._search.memory() | {"gap": min(self._gap.total, 1e300), "checkpoint": checkpoint}

    def annotate(self, round_: Round) -> Round:
        aim = self.aim
        round_ = replace(round_, gap=self._gap.total, objective=self._columns[aim.objective].label)
        if self._assessment is None or not aim.constrained:
            return round_
        violation, i = self._worst_violation(self._assessment)
        return replace(round_, violation=violation, violated=self._columns[i].label if violation else "")

    def result(self, summary: Summary) -> Optimum:
        result = super().result(summary)
        aim, search, gap = self.aim, self._search, self._gap.total
        solved = result.solution is not None
        answers, active = self._answers(result), self._active_constraints(result)
        edges = search.limiting_edges() if solved else []
        message = words.converged(answers, gap) if result.status == Status.converged else summary.reason
        sentences = [message, words.limited_by(edges, result.status), summary.remarks, search.note() if solved else ""]
        known: dict[str, Any] = {field.name: getattr(result, field.name) for field in fields(result)}
        known |= {"answers": answers, "message": " ".join(filter(None, sentences))}
        return Optimum(
            **known,
            variables={name: variable.value for name, variable in (result.problem.variables or {}).items()},
            gap=gap,
            objective=self._columns[aim.objective].name,
            constraints={self._columns[i].name: (aim.low[i].item(), aim.high[i].item()) for i in aim.constrained},
            active=(*active, *(f"domain: {edge}" for edge in edges)),
        )

    def _start_round(self, memory: dict[str, Any] | None) -> None:
        """An unbroken run reads the stored checkpoint too, so it cannot differ from one that is continued.

        Without one that was made with these settings, a new search starts from the stored variables alone.
        """
        self._memory = memory
        checkpoint = (memory or {}).get("checkpoint")
        if checkpoint and checkpoint["settings"] == self._settings:
            self._moves = checkpoint["moves"]
            self._search.restore(checkpoint["search"])

    def _assessed(self, assess: Callable[[StandardForm], OdeAssessment]) -> OdeAssessment:
        """The present optimum, integrated and bounded as any problem is."""
        aim, assessment = self.aim, assess(self._search.form)
        value, tolerance = assessment.value, assessment.tolerance
        # An answer far from its limit may be zero, and have no relative tolerance. It need not be known that well.
        spent = aim.violation(value).minimum(_MOST_SPENT * tolerance)
        at_limit = aim.tolerance(value.clamp(aim.low, aim.high))
        spent = torch.where(self._missed(assessment), spent.minimum(tolerance - _MOST_SPENT * at_limit), spent)
        drift = torch.full_like(value, math.inf)
        if len(value) == 1:
            drift[:, aim.objective] = tolerance[:, aim.objective]
        return replace(assessment, tolerance_used=spent, allowed_drift=drift)

    def _missed(self, assessment: Assessment) -> Tensor:
        aim, value = self.aim, assessment.value
        return (aim.violation(value) > _MOST_SPENT * aim.tolerance(value)) & ~assessment.missing

    def _believably_missed(self, assessment: Assessment) -> Tensor:
        """The constraints (n_s, n_q) that are missed, once the surrogate's error cannot be the cause."""
        missed = self._missed(assessment)
        within = (assessment.bound <= assessment.tolerance).all()
        well_known = assessment.bound < _BELIEVED * self.aim.violation(assessment.value)
        # If the search thinks it met, the miss is its grid's, which is mended once the bounds are nearly met.
        return missed & (within | (well_known[missed].all() & (not self._search.feasible)))

    def _worst_violation(self, assessment: Assessment) -> tuple[float, int]:
        """The violation that is largest beside its tolerance, and its column."""
        aim, value = self.aim, assessment.value
        violation = aim.violation(value) * ~assessment.missing
        shares = (violation / aim.tolerance(value.clamp(aim.low, aim.high))).nan_to_num(0)
        member, i = divmod(int(shares.argmax()), value.shape[1])
        return violation[member, i].item(), i

    def _answers(self, result: Result) -> dict[str, Answer]:
        if result.solution is None:
            return result.answers
        tolerances = result.form.answer_layout.by_name(self.aim.tolerance(result.solution.qoi))
        objective, answers = self._columns[self.aim.objective].name, dict[str, Answer]()
        for name, answer in result.answers.items():
            width = printed_width(answer.bound, tolerances[name], self._gap.total if name == objective else None)
            answers[name] = OptimalAnswer(answer.value, answer.bound, width)
        return answers

    def _active_constraints(self, result: Result) -> list[str]:
        if result.solution is None:
            return []
        aim, values = self.aim, result.solution.qoi
        near = (torch.minimum(values - aim.low, aim.high - values) <= aim.tolerance(values)).any(0)
        return list(dict.fromkeys(column.name for column, on in zip(self._columns, near, strict=True) if on))

    def _optimiser_failed(self, now: Situation) -> Verdict:
        """With a poor surrogate that is normal, and the last optimum is refined. It must not pass for a new one."""
        if not now.met_to_first_order:
            return apply_checks(now)
        hopeless = streak(now.history, Outlook.unoptimised) >= STREAK or now.exhausted
        status = Status.stalled if hopeless else None
        return Verdict(Outlook.unoptimised, now.assessment.bound, status, words.failed(self._search.failure))

    def _failure_message(self, now: Situation, verdict: Verdict) -> str:
        """The optimiser's failure comes first. Whatever else stopped the run did so at a point that is no optimum."""
        if now.met_to_first_order or verdict.outlook == Outlook.infeasible:
            return words.unoptimised(self._search.failure)
        return words.failed_first(self._search.failure, verdict.message)

    def _misses_a_constraint(self, now: Situation) -> Verdict | None:
        """It is infeasible once the search for a feasible point has failed, and no g within ε mends it, repeatedly."""
        assessment, aim = now.assessment, self.aim
        missed = self._believably_missed(assessment)
        if not missed.any():
            return None
        _, i = self._worst_violation(assessment)
        name, optimistic = self._columns[i].label, self._search.optimistic()
        allowed = _MOST_SPENT * aim.tolerance(assessment.value).amin(0)
        if optimistic is None or not (optimistic.violation > allowed).any():
            return self._exploring(now, optimistic, f"the constraint on {name} is not met yet")
        if streak(now.history, Outlook.infeasible) < STREAK and not now.exhausted:
            doubt = f"the constraint on {name} seems infeasible"
            return Verdict(Outlook.infeasible, assessment.bound, message=doubt, other_paths=optimistic.paths)
        return Verdict(Outlook.infeasible, assessment.bound, Status.blocked, words.infeasible(aim, assessment, missed))

    def _may_be_bettered(self, now: Situation, perturbed: bool = False) -> Verdict | None:
        """The bound tests the surrogate where the optimum goes. This tests it where it is too gloomy to go."""
        assessment, i = now.assessment, self.aim.objective
        if not now.met_to_first_order or assessment.missing[:, i].any():
            return None
        optimistic = self._search.optimistic(perturbed)
        gap = self._search.gap(optimistic, assessment.value.numpy())
        if perturbed and (optimistic is None or gap.total < self._gap.total):
            return None  # the search from the optimum itself stands
        self._gap = gap
        tolerance = self.aim.tolerance(assessment.value)[:, i].mean().item()
        if gap.total <= tolerance:
            return None
        advice = words.gap_advice(gap, self._columns[i].name)
        # Queries lower only the surrogate's part. The rest must last for some rounds, since it follows ĝ's roughness.
        if gap.total - gap.surrogate > (1 - _LEFT_FOR_G) * tolerance and gap.surrogate <= tolerance:
            if streak(now.history, Outlook.unoptimised) >= STREAK or now.exhausted:
                return Verdict(Outlook.unoptimised, assessment.bound, Status.stalled, advice)
            return Verdict(Outlook.unoptimised, assessment.bound, message=words.open_gap(gap))
        return self._exploring(now, optimistic, words.open_gap(gap), advice)

    def _exploring(self, now: Situation, optimistic: Optimistic | None, doubt: str, advice: str = "") -> Verdict:
        """It stalls once the gap has not halved over as many queries as it took to get here, and at least twenty."""
        gaps = [past.memory["gap"] for past in now.history if past.memory and past.outlook == Outlook.gap]
        window = max(2 * PATIENCE, len(now.history) // 2)
        if len(gaps) > window and min([self._gap.total, *gaps[-window:]]) >= 0.5 * min(gaps[:-window]):
            return Verdict(Outlook.gap, now.assessment.bound, Status.stalled, advice or words.barely_feasible(doubt))
        paths = optimistic.paths if optimistic else None
        return Verdict(Outlook.gap, now.assessment.bound, message=doubt, other_paths=paths or [])


def _settings_of(aim: Aim) -> str:
    """A digest of what a user may change between two runs of one problem. A grid checked for some suits no others."""
    form = standard_form(aim.problem)
    values = [variable.value for variable in aim.variables.values()]
    guesses = [(v.times.tolist(), v.values.tolist()) if isinstance(v, Control) else v for v in values]
    domains = [term.domain.tolist() for term in form.terms]
    times = form.t_span, form.breakpoints, [column.when for column in form.columns]
    return _digest(repr((aim.rtol.tolist(), aim.atol.tolist(), guesses, domains, times, form.x0.tolist())))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
