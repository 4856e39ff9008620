"""One round: fit, solve, bound, and judge."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adaptsurr.analysis.replay import Replay
from adaptsurr.form import Form
from adaptsurr.integration.solution import Solution
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.integration.trials import fingerprint
from adaptsurr.model import Checked
from adaptsurr.refinement.account import Account
from adaptsurr.refinement.calibration import CalibratedModel
from adaptsurr.refinement.candidates import Candidates, candidates
from adaptsurr.refinement.forecast import Forecast
from adaptsurr.refinement.goals import LEAST_WORK, LOOSEST, Assessment, assess
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.parts import Part, fit_part, reframed, stored_frame, warm_start, would_fit
from adaptsurr.refinement.paths import Path, path_of
from adaptsurr.refinement.planner import Planner
from adaptsurr.refinement.result import Status
from adaptsurr.refinement.stopping import words
from adaptsurr.refinement.stopping.checks import judge
from adaptsurr.refinement.stopping.dimension import unless_too_many_inputs
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.unsolved import judge_unsolved, settled
from adaptsurr.refinement.stopping.verdict import Verdict

_PASSES = 3  # fits in one round, while the trajectory keeps asking for other scales
_GROWTH = 4  # a solve may take this many times the work of the last

Solved = Assessment | SolveFailed


@dataclass(frozen=True)
class State:
    """Where a round left the run. `assessment` is None if the ODE could not be solved."""

    parts: list[Part]
    candidates: list[Candidates]  # for each part
    assessment: Assessment | None
    verdict: Verdict
    problem: str  # its fingerprint
    work: float  # of the solve
    seconds: dict[str, float]
    plan: dict[str, Any] | None


class LastRound(NamedTuple):
    """What saves the next round some work. It could all be rebuilt from the store."""

    parts: list[Part]
    problem: str  # its fingerprint


def run_round(
    form: Form, accounts: Sequence[Account], options: Options, planner: Planner | None, last: LastRound | None
) -> State:
    start, fitting = time.perf_counter(), 0.0
    identity = (
        last.problem
        if last
        else fingerprint(form, [account.n_g or 0 for account in accounts]) + (planner.identity if planner else "")
    )
    histories = [account.ledger.history(account.surrogate_name, identity) for account in accounts]
    history = histories[0] if len(accounts) == 1 else sorted((f for h in histories for f in h), key=lambda f: f.turn)
    tolerance, work = (history[-1].ode_tolerance, _GROWTH * history[-1].work) if history else (LOOSEST, 0)
    earlier: Sequence[Part | None] = last.parts if last else [None] * len(accounts)
    frames, warm = list(map(stored_frame, accounts, histories)), list(map(warm_start, accounts, histories, earlier))

    def assessed(models: list[CalibratedModel], limit: float) -> Assessment:
        one = partial(assess, models=models, options=options, ode_tolerance=tolerance, work=limit)
        return planner.solve(models, one, history[-1].plan if history else None) if planner else one(form)

    passes: list[tuple[list[Part], Solved, float]] = []
    for _ in range(_PASSES):
        began = time.perf_counter()
        parts = list(map(fit_part, accounts, frames, warm, earlier))
        fitting += time.perf_counter() - began
        solved, spent = _solve(assessed, parts, max(work, LEAST_WORK))
        if isinstance(solved, SolveFailed) and passes and _can_go_on_with(*passes[-1][:2]):
            if planner:  # it must go back to the last models too
                passes.append((passes[-1][0], *_solve(assessed, passes[-1][0], max(work, LEAST_WORK))))
            break  # the new scales did harm
        passes.append((parts, solved, spent))
        frames = [reframed(part, *_weighted_inputs(solved, k)) for k, part in enumerate(parts)]
        if all(frame is part.frame for frame, part in zip(frames, parts, strict=True)):
            break

    parts, solved, spent = passes[-1]
    while (judged := _judge(solved, parts, history, identity, planner)) is None:
        solved, spent = _solve(assessed, parts, max(work, LEAST_WORK))
    verdict, choices = judged
    verdict = unless_too_many_inputs(verdict, parts, choices, history, options)
    assessment = solved if isinstance(solved, Assessment) else None
    seconds = {"fit": fitting, "analyze": time.perf_counter() - start - fitting}
    return State(parts, choices, assessment, verdict, identity, spent, seconds, planner.memory() if planner else None)


def _can_go_on_with(parts: list[Part], solved: Solved) -> bool:
    """Whether these fits solved the ODE, and would be improved by queries along its trajectory."""
    if isinstance(solved, SolveFailed):
        return False
    return all(would_fit(part, _weighted_inputs(solved, k)[0]) for k, part in enumerate(parts))


def _judge(
    solved: Solved, parts: list[Part], history: list[Forecast], identity: str, planner: Planner | None
) -> tuple[Verdict, list[Candidates]] | None:
    """The verdict, and what to choose the next query from. None if the planner has changed the problem."""
    if isinstance(solved, SolveFailed):
        choices = _along_failure(solved, parts)
        return judge_unsolved(solved, parts, choices, history), choices
    choices = _candidates([(solved.solution, solved.urgency())], parts)
    now = Situation(solved, parts, choices, history, identity)
    verdict = planner.judge(now) if planner else judge(now)
    if verdict is None:
        return None
    if verdict.status is None and verdict.elsewhere is not None:
        others = list(map(_along, verdict.elsewhere, parts))
        choices = choices if all(other.exhausted for other in others) else others
        if all(each.exhausted for each in choices):
            verdict = replace(verdict, status=Status.stalled, message=words.nowhere_left(verdict))
    elif verdict.status is None and (verdict.replay is not None or verdict.blind):
        failure = verdict.replay.failure if verdict.replay else None
        choices = _candidates(_beyond_first_order(solved, verdict.replay), parts, failure)
    return verdict, choices


def _solve(assessed: Callable[..., Assessment], parts: list[Part], work: float) -> tuple[Solved, float]:
    """The outcome, and the work to go by next time. Only a model that is good so far may raise the limit at once."""
    while True:
        try:
            assessment = assessed([part.model for part in parts], work)
        except SolveFailed as error:
            if not error.out_of_work or not all(map(settled, _along_failure(error, parts))):
                return error, work / _GROWTH * (2 if error.out_of_work else 1)
            work *= _GROWTH
        else:
            return assessment, assessment.solution.work


def _weighted_inputs(solved: Solved, k: int) -> tuple[Tensor, Tensor | None]:
    """Term k's inputs along the trajectory, and what each counts for in the answer, if there is one."""
    if isinstance(solved, SolveFailed):
        return solved.inputs[k], None
    shares = solved.sensitivity * solved.spread[..., None]
    path = path_of(solved.solution, k, (shares / shares.sum((1, 2, 3), keepdim=True).clamp(min=1e-300)).sum(-1))
    return path.z, path.weights.sum(-1) if path.weights.any() else path.dt


def _along_failure(error: SolveFailed, parts: list[Part]) -> list[Candidates]:
    found = []
    for part, inputs in zip(parts, error.inputs, strict=True):
        model, z = part.model, part.reach.clip(inputs)
        Checked(model.model).finite_prediction(model.inputs.forward(z))
        found.append(candidates(z, None, z.new_ones(len(z)), model.error_bound(z), model, part.reach))
    return found


def _candidates(
    solutions: list[tuple[Solution, Tensor]], parts: list[Part], failure: SolveFailed | None = None
) -> list[Candidates]:
    """From solutions, each with its weights |w| dt, and from as far as a replay got before its `failure`."""
    found = []
    for k, part in enumerate(parts):
        paths = [path_of(solution, k, weights) for solution, weights in solutions]
        if failure and len(failure.inputs[k]):
            paths.append(_evenly_weighted(part.reach.clip(failure.inputs[k]), part.model))
        found.append(_along(Path(*map(torch.cat, zip(*paths, strict=True))), part))
    return found


def _evenly_weighted(z: Tensor, model: CalibratedModel) -> Path:
    """The points z (m, n_z), with weights for which their part of the bound is one."""
    g, epsilon = model.predict(z).detach(), model.error_bound(z)
    weights = 1 / model.spread_at(g)
    return Path(z, g, epsilon, weights / (weights * epsilon).sum().clamp(min=1e-300), z.new_ones(len(z)))


def _along(path: Path, part: Part) -> Candidates:
    return candidates(path.z, path.weights, path.dt, path.epsilon, part.model, part.reach)


def _beyond_first_order(assessment: Assessment, replay: Replay | None) -> list[tuple[Solution, Tensor]]:
    """Where first order has failed, its weights share the choice with the replays' own, and with even ones."""
    solution = assessment.solution
    paths = [(solution, assessment.urgency()), (solution, solution.mesh.weights[..., None] / assessment.spread)]
    for other in replay.solutions if replay else ():
        masses = other.adjoint.masses.abs()
        shares = masses / (masses * other.epsilon[..., None]).sum((0, 1, 2, 3)).clamp(min=1e-300)
        paths.append((other, shares.sum(-1)))
    return [(path, weights / (weights * path.epsilon).sum().clamp(min=1e-300)) for path, weights in paths]
