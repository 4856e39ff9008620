"""From the last round to the `Result`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from adaptsurr._tensors import evenly_spaced
from adaptsurr.analysis.analysis import Analysis
from adaptsurr.analysis.named import Answer, named_answers
from adaptsurr.analysis.notes import event_note, missing_note
from adaptsurr.form import Form
from adaptsurr.refinement.account import Account
from adaptsurr.refinement.jumps import crossed, describe
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.records import Jump
from adaptsurr.refinement.result import Result, Round, Status, TermResult
from adaptsurr.refinement.rounds import State
from adaptsurr.refinement.stopping import words

_MOST_PATHS = 100  # of members and sites, on which jumps are looked for
_BY_TERM = ("samples", "failures", "model", "checks", "jumps", "input_scales", "output_scales")


def sum_up(
    form: Form,
    accounts: Sequence[Account],
    options: Options,
    state: State | None,
    judged: bool,
    rounds: tuple[Round, ...],
) -> Result:
    """A verdict is not `judged` to count while a term's first points are still to come."""
    solution = state.assessment.solution if state and state.assessment else None
    parts = tuple(_term_result(k, account, state) for k, account in enumerate(accounts))
    n_queries = sum(part.n_queries for part in parts)
    if state and state.verdict.status and judged:
        status, sentences = state.verdict.status, [state.verdict.message]
    else:
        status, sentences = (
            Status.budget,
            [words.unfinished(state.verdict if state else None, n_queries, options.budget)],
        )
        broken = (part for part in parts if part.failures and not len(part.samples))
        sentences += [f"The last call failed with: {part.failures[-1].reason}" for part in broken]
    if solution and solution.missed.any() and missing_note(solution) not in sentences[0]:
        sentences.append(missing_note(solution))
    sentences += [describe(part.jumps, part.term) for part in parts if part.jumps]
    verdict, remarks = sentences[0], " ".join([*sentences[1:], event_note(solution) if solution else ""]).strip()
    analysis = Analysis(solution) if solution else None
    return Result(
        status,
        f"{verdict} {remarks}".strip(),
        *figures(state),
        n_queries=n_queries,
        **{name: form.by_term([getattr(part, name) for part in parts]) for name in _BY_TERM},
        analysis=analysis,
        rounds=rounds,
        problem=form.problem,
        trajectory_bound=analysis.trajectory_bound(options.Q) if analysis and options.goal == "trajectory" else None,
        answers=_answers(form, state),
        form=form,
        parts=parts,
        solution=solution,
        verdict=verdict,
        remarks=remarks,
    )


def figures(state: State | None) -> tuple[Any, Any, Any]:
    """The QoI, bound and tolerance. A problem without a QoI reports ‖x‖_Q in its place."""
    if state is None or state.assessment is None or state.verdict.bound is None:
        return math.nan, math.inf, math.nan
    assessment, solution = state.assessment, state.assessment.solution
    form = solution.system.form
    qoi = form.public(solution.or_missing(solution.qoi, math.nan) if form.has_qoi else assessment.value, qoi_axis=1)
    bound = (
        solution.or_missing(state.verdict.bound, math.inf) if assessment.options.goal == "qoi" else state.verdict.bound
    )
    return qoi, assessment.public(bound), assessment.public(assessment.tolerance + assessment.spent)


def _answers(form: Form, state: State | None) -> dict[str, Answer]:
    if state is None or state.assessment is None or state.verdict.bound is None:
        return {column.name: Answer(math.nan, math.inf) for column in form.columns if form.named}
    if state.assessment.options.goal == "trajectory":
        return Analysis(state.assessment.solution).answers
    return named_answers(state.assessment.solution, state.verdict.bound)


def _term_result(k: int, account: Account, state: State | None) -> TermResult:
    ledger, model = account.ledger, state.parts[k].model if state else None
    jumps: tuple[Jump, ...] = ()
    share = math.nan
    if model and state and state.assessment:
        solution = state.assessment.solution
        z = solution.system.joint.split_inputs(solution.z.flatten(1, 2))[k]  # (n_s, nodes, sites, n_z)
        sites = account.term.sites
        paths = evenly_spaced(len(z) * sites, _MOST_PATHS)
        jumps = crossed(z[paths // sites, :, paths % sites], model)
        effects = (state.assessment.urgency() * solution.epsilon).sum((0, 1, 2))
        share = (effects[state.assessment.of_term(k)].sum() / effects.sum()).item()
    checks = ledger.checks(account.surrogate_name)
    return TermResult(account.term, account.n_queries, ledger.samples, ledger.failures, model, checks, jumps, share)
