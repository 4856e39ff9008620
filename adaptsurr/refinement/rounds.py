"""One round: fit, solve, bound, then stop or choose."""

from __future__ import annotations

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr._tensors import as_float64
from adaptsurr.analysis.replay import Replay
from adaptsurr.errors import InputError
from adaptsurr.integration.solution import Solution
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.model import Checked, Model, Surrogate, WarmStart
from adaptsurr.problem import Problem
from adaptsurr.refinement.acquisition import widest_gap
from adaptsurr.refinement.calibration import CalibratedModel, calibrate
from adaptsurr.refinement.candidates import Candidates, candidates
from adaptsurr.refinement.forecast import Forecast
from adaptsurr.refinement.goals import LOOSEST, Assessment, assess
from adaptsurr.refinement.ledger import Ledger
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.reach import Reach
from adaptsurr.refinement.stopping import Verdict, judge, judge_unsolved


@dataclass(frozen=True)
class State:
    """Where a round left the run. `assessment` is None if the ODE could not be solved."""

    model: CalibratedModel
    assessment: Assessment | None
    candidates: Candidates
    verdict: Verdict
    seconds: dict[str, float]


def surrogate_name(surrogate: Surrogate) -> str:
    """Forecasts calibrate only the kind of surrogate that made them."""
    return type(surrogate).__name__


def run_round(problem: Problem, surrogate: Surrogate, options: Options, ledger: Ledger, last: State | None) -> State:
    start, name = time.perf_counter(), surrogate_name(surrogate)
    tests, history = ledger.tests(name), ledger.history(name)
    model = calibrate(_fit(surrogate, ledger, last), tests, ledger.samples, options.noise, ledger.domain)
    fitted = time.perf_counter()
    assessment: Assessment | None
    try:
        assessment = assess(problem, model, options, history[-1].ode_tolerance if history else LOOSEST)
    except SolveFailed as error:
        assessment, z = None, ledger.reach.clip(error.inputs)
        Checked(model.model).finite_prediction(z)
        dt = z.new_ones(len(z))
        choices = candidates(z, dt[:, None] / model.spread, dt, model.error_bound(z), model, ledger.reach)
        verdict = judge_unsolved(error, choices, history, problem)
    else:
        choices = _candidates([(assessment.solution, assessment.urgency())], model, ledger.reach)
        verdict = judge(assessment, choices, history, tests, ledger.failures)
        if verdict.replay is not None:
            choices = _candidates(_beyond_first_order(assessment, verdict.replay, model), model, ledger.reach)
    return State(model, assessment, choices, verdict, {"fit": fitted - start, "analyze": time.perf_counter() - fitted})


def choose(state: State, options: Options, count: int) -> Tensor:
    """The next queries. The last confirming one goes to the widest gap, in case ε is blind to what is there."""
    choices, left = state.candidates, state.verdict.confirmations_left
    probe = 0 < left <= count
    count = min(count, left) - probe if left else count
    points = _checked(options.acquisition(choices, count), choices, count) if count else choices.z[:0]
    if probe or not len(points):
        points = torch.cat([points, widest_gap(choices, points)])
    return points


def forecasts(state: State, z: Tensor, surrogate: Surrogate, goal: str) -> list[Forecast]:
    model, assessment, verdict = state.model, state.assessment, state.verdict
    value = assessment.value.flatten().tolist() if assessment else []
    bound = [] if verdict.bound is None else verdict.bound.clamp(max=1e300).flatten().tolist()
    tolerance = assessment.next_ode_tolerance() if assessment else LOOSEST
    rows = torch.stack([Checked(model).finite_prediction(z), model.raw_error_bound(z), model.error_bound(z)], 1)
    name, seen = surrogate_name(surrogate), len(state.candidates.reach.succeeded)
    return [
        Forecast(name, goal, seen, prediction, raw, epsilon, value, bound, verdict.outlook, tolerance)
        for prediction, raw, epsilon in rows.tolist()
    ]


def _candidates(paths: list[tuple[Solution, Tensor]], model: CalibratedModel, reach: Reach) -> Candidates:
    """From solutions, each with its weights |w| dt."""
    arrays = [(solution.z, weights, solution.mesh.weights, solution.epsilon) for solution, weights in paths]
    z, weights, dt, epsilon = (torch.cat([part.flatten(0, 2) for part in parts]) for parts in zip(*arrays, strict=True))
    return candidates(z, weights, dt, epsilon, model, reach)


def _beyond_first_order(
    assessment: Assessment, replay: Replay, model: CalibratedModel
) -> list[tuple[Solution, Tensor]]:
    """Where first order has failed, its weights share the choice with the replays' own, and with even ones."""
    solution = assessment.solution
    paths = [(solution, assessment.urgency()), (solution, solution.mesh.weights[..., None] / model.spread)]
    for other in replay.solutions:
        masses = other.adjoint.masses.abs()
        shares = masses / (masses * other.epsilon[..., None]).sum((0, 1, 2, 3)).clamp(min=1e-300)
        paths.append((other, shares.sum(-1)))
    return [(path, weights / (weights * path.epsilon).sum().clamp(min=1e-300)) for path, weights in paths]


def _fit(surrogate: Surrogate, ledger: Ledger, last: State | None) -> Model:
    z, y = ledger.samples

    def fit(n: int, previous: Model | None) -> Model:
        method = previous.refit if isinstance(previous, WarmStart) else surrogate.fit
        return method(z[:n].clone(), y[:n].clone(), ledger.domain.clone())

    if last is not None:
        unchanged = len(last.candidates.reach.succeeded) == len(z)
        model = last.model.model if unchanged else fit(len(z), last.model.model)
    elif isinstance(model := fit(len(z), None), WarmStart):
        # A warm-started model depends on the fits before it. Repeating them makes a continued run the same run.
        sizes = sorted({forecast.round for forecast in ledger.history(surrogate_name(surrogate))} | {len(z)})
        for n in sizes if len(sizes) > 1 else ():
            model = fit(n, None if n == sizes[0] else model)
    if not isinstance(model, Model):
        raise InputError(
            f"{type(surrogate).__name__}.fit must return a model with predict and error_bound; got {model!r:.100}."
        )
    Checked(model, y.shape[1]).finite_prediction(z)
    return model


def _checked(points: Tensor, choices: Candidates, count: int) -> Tensor:
    """Hold a user's acquisition to the rules: in the domain, and nothing twice."""
    points, reach = as_float64(points, "The acquisition's points"), choices.reach
    if points.dim() != 2 or points.shape[1] != len(reach.domain) or len(points) > count:
        raise InputError(f"An acquisition must return up to ({count}, {len(reach.domain)}); got {tuple(points.shape)}.")
    points = reach.clip(points)
    repeated = (reach.distances(points, points) == 0).tril(-1).any(1)
    return points[(reach.gap(points, torch.cat([reach.succeeded, reach.failed])) > 0) & ~repeated]
