"""One round: fit, solve, bound, then stop or choose."""

from __future__ import annotations

import time
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64, as_float64
from adaptsurr.analysis.replay import Replay
from adaptsurr.errors import InputError
from adaptsurr.integration.checks import fingerprint
from adaptsurr.integration.solution import Solution
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.model import Checked, Surrogate, WarmStart
from adaptsurr.problem import Problem
from adaptsurr.refinement.acquisition import bisections, density, widest_gap
from adaptsurr.refinement.calibration import CalibratedModel, calibrate
from adaptsurr.refinement.candidates import Candidates, candidates
from adaptsurr.refinement.fitting import Fit, fit
from adaptsurr.refinement.forecast import Forecast
from adaptsurr.refinement.framing import scales_along
from adaptsurr.refinement.goals import LEAST_WORK, LOOSEST, Assessment, assess
from adaptsurr.refinement.ledger import Ledger
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.reach import Reach
from adaptsurr.refinement.result import Samples
from adaptsurr.refinement.selection import fit_near, focus_on
from adaptsurr.refinement.stopping import CONFIRMATIONS, Verdict, judge, judge_unsolved, settled
from adaptsurr.surrogates.scales import InputScales

_PASSES = 3  # fits in one round, while the trajectory keeps asking for other scales
_GROWTH = 4  # a solve may take this many times the work of the last


@dataclass(frozen=True)
class State:
    """Where a round left the run. `assessment` is None if the ODE could not be solved."""

    fit: Fit
    model: CalibratedModel
    assessment: Assessment | None
    candidates: Candidates
    verdict: Verdict
    problem: str  # its fingerprint
    work: float  # of the solve
    focus: Tensor | None  # the trajectory round which a large table was fitted
    seconds: dict[str, float]


def surrogate_name(surrogate: Surrogate) -> str:
    """Forecasts calibrate only the kind of surrogate that made them."""
    return type(surrogate).__name__


class _Pass(NamedTuple):
    fit: Fit
    model: CalibratedModel
    reach: Reach
    focus: Tensor | None
    solved: Assessment | SolveFailed
    work: float


def run_round(
    problem: Problem, surrogate: Surrogate, options: Options, ledger: Ledger, first: InputScales, last: State | None
) -> State:
    """`first` are the scales to start from, unless the store has later ones for this problem."""
    start, fitting, name = time.perf_counter(), 0.0, surrogate_name(surrogate)
    identity = last.problem if last else fingerprint(problem, ledger.samples.y.shape[1])
    tests, history = ledger.tests(name), ledger.history(name, identity)
    scales = _stored_scales(history[-1], first) if history else first
    focus = torch.tensor(history[-1].focus, dtype=F64) if history and history[-1].focus else None
    tolerance, work = (history[-1].ode_tolerance, _GROWTH * history[-1].work) if history else (LOOSEST, 0)
    previous = None if ledger.large else last.fit if last else _earlier_fit(problem, surrogate, ledger, history, first)
    passes: list[_Pass] = []
    for _ in range(_PASSES):
        reach, began = ledger.reach(scales), time.perf_counter()
        unchanged = last and last.candidates.reach.succeeded.equal(reach.succeeded) and not ledger.large
        if last and unchanged and scales == last.candidates.reach.scales:
            fitted, least = last.fit, options.noise.new_ones(1)
        else:
            fit_rows = partial(fit, problem, surrogate, inputs=scales, last=previous)
            fitted, least = fit_near(fit_rows, ledger.samples, ledger.own, focus, reach, options.noise)
        model = calibrate(fitted, tests, options.noise, ledger.domain, least)
        fitting += time.perf_counter() - began
        solved, spent = _solve(problem, model, options, reach, tolerance, max(work, LEAST_WORK))
        if isinstance(solved, SolveFailed) and passes and isinstance(passes[-1].solved, Assessment):
            break  # the new scales did harm
        passes.append(_Pass(fitted, model, reach, focus, solved, spent))
        path, weights = _path(solved)
        scales = scales_along(problem, path, weights, fitted.samples if ledger.large else ledger.samples, scales)
        if ledger.large and (focus is None or not reach.on_path(reach.clip(path), focus).all()):
            focus = focus_on(path, reach)
        elif scales == reach.scales:
            break

    fitted, model, reach, focus, solved, spent = passes[-1]
    if isinstance(solved, SolveFailed):
        assessment, choices = None, _along_failure(solved, model, reach)
        verdict = judge_unsolved(solved, choices, history, problem)
    else:
        assessment, choices = solved, _candidates([(solved.solution, solved.urgency())], model, reach)
        own = [test for test in tests if test.forecast.problem in (identity, None)]
        verdict = judge(solved, choices, history, own, ledger.failures)
        if verdict.status is None and (verdict.replay is not None or verdict.blind):
            choices = _candidates(_beyond_first_order(solved, verdict.replay), model, reach)
    seconds = {"fit": fitting, "analyze": time.perf_counter() - start - fitting}
    return State(fitted, model, assessment, choices, verdict, identity, spent, focus, seconds)


def choose(state: State, options: Options, count: int) -> Tensor:
    """The next queries. Of those that confirm, all but one go to the widest gaps, in case ε is blind there."""
    choices, left = state.candidates, state.verdict.confirmations_left
    count = min(count, left) if left else count
    guided = count if not left else int(left - count < CONFIRMATIONS <= left)
    points = bisections(choices, guided)
    if rest := guided - len(points):
        more = _checked(options.acquisition(choices, rest), choices, rest)
        if left and not choices.reach.on_path(more, choices.z).all():  # only the trajectory's own points confirm
            more = density(choices, rest)
        points = torch.cat([points, more[choices.reach.gap(more, points) > 0]])
    for _ in range(count - guided or not len(points)):
        points = torch.cat([points, widest_gap(choices, points)])
    return points if len(points) else bisections(choices, 1)


def forecasts(state: State, z: Tensor, surrogate: Surrogate, goal: str) -> list[Forecast]:
    model, assessment, verdict, reach = state.model, state.assessment, state.verdict, state.candidates.reach
    value = assessment.value.flatten().tolist() if assessment else []
    bound = [] if verdict.bound is None else verdict.bound.clamp(max=1e300).flatten().tolist()
    tolerance = assessment.next_ode_tolerance() if assessment else LOOSEST
    rows = Checked(model).finite_prediction(z), model.raw_step(z) + model.bracket(z), model.error_bound(z)
    scales = {field.name: getattr(reach.scales, field.name).tolist() for field in fields(reach.scales)}
    name, seen = surrogate_name(surrogate), len(reach.succeeded)
    shared = model.outputs.log.tolist(), state.problem, scales, state.work
    focus = None if state.focus is None else state.focus.tolist()
    return [
        Forecast(name, goal, seen, prediction, raw, epsilon, value, bound, verdict.outlook, tolerance, *shared, focus)
        for prediction, raw, epsilon in torch.stack(rows, 1).tolist()
    ]


def _solve(
    problem: Problem, model: CalibratedModel, options: Options, reach: Reach, tolerance: float, work: float
) -> tuple[Assessment | SolveFailed, float]:
    """The outcome, and the work to go by next time. Only a model that is good so far may raise the limit at once."""
    while True:
        try:
            assessment = assess(problem, model, options, tolerance, work)
        except SolveFailed as error:
            if not error.out_of_work or not settled(_along_failure(error, model, reach)):
                return error, work / _GROWTH * (2 if error.out_of_work else 1)
            work *= _GROWTH
        else:
            return assessment, assessment.solution.work


def _path(solved: Assessment | SolveFailed) -> tuple[Tensor, Tensor | None]:
    """The trajectory's inputs, and what each counts for in the answer, if there is one."""
    if isinstance(solved, SolveFailed):
        return solved.inputs, None
    solution = solved.solution
    shares = (solved.sensitivity * solved.model.spread_at(solution.g)[..., None]).sum(3)
    weights = (shares / shares.sum((1, 2), keepdim=True).clamp(min=1e-300)).sum(-1)
    return solution.z.flatten(0, 2), (weights if weights.any() else solution.mesh.weights).flatten()


def _along_failure(error: SolveFailed, model: CalibratedModel, reach: Reach) -> Candidates:
    z = reach.clip(error.inputs)
    Checked(model.model).finite_prediction(model.inputs.forward(z))
    return candidates(z, None, z.new_ones(len(z)), model.error_bound(z), model, reach)


def _candidates(paths: list[tuple[Solution, Tensor]], model: CalibratedModel, reach: Reach) -> Candidates:
    """From solutions, each with its weights |w| dt."""
    arrays = [(solution.z, weights, solution.mesh.weights, solution.epsilon) for solution, weights in paths]
    z, weights, dt, epsilon = (torch.cat([part.flatten(0, 2) for part in parts]) for parts in zip(*arrays, strict=True))
    return candidates(z, weights, dt, epsilon, model, reach)


def _beyond_first_order(assessment: Assessment, replay: Replay | None) -> list[tuple[Solution, Tensor]]:
    """Where first order has failed, its weights share the choice with the replays' own, and with even ones."""
    solution = assessment.solution
    even = solution.mesh.weights[..., None] / assessment.model.spread_at(solution.g)
    paths = [(solution, assessment.urgency()), (solution, even)]
    for other in replay.solutions if replay else ():
        masses = other.adjoint.masses.abs()
        shares = masses / (masses * other.epsilon[..., None]).sum((0, 1, 2, 3)).clamp(min=1e-300)
        paths.append((other, shares.sum(-1)))
    return [(path, weights / (weights * path.epsilon).sum().clamp(min=1e-300)) for path, weights in paths]


def _stored_scales(forecast: Forecast, first: InputScales) -> InputScales:
    """Within the domain, which may have changed since."""
    if forecast.scales is None:
        return first
    window, small = (torch.tensor(forecast.scales[key], dtype=F64) for key in ("window", "small"))
    inside = (window[:, :1] >= first.window[:, :1]) & (window[:, 1:] <= first.window[:, 1:])
    return InputScales(torch.where(inside, window, first.window), small, torch.tensor(forecast.scales["whole"]))


def _earlier_fit(
    problem: Problem, surrogate: Surrogate, ledger: Ledger, history: list[Forecast], first: InputScales
) -> Fit | None:
    """A warm-started model depends on the fits before it. Repeating them makes a continued run the same run."""
    (z, y), fitted = ledger.samples, None
    for n, forecast in sorted({forecast.round: forecast for forecast in history if forecast.round < len(z)}.items()):
        scales = _stored_scales(forecast, first)
        start, fitted = fitted is None, fit(problem, surrogate, Samples(z[:n], y[:n]), scales, fitted)
        if start and not isinstance(fitted.model, WarmStart):
            return None
    return fitted


def _checked(points: Tensor, choices: Candidates, count: int) -> Tensor:
    """Hold a user's acquisition to the rules: in the domain, whole where it must be, and nothing twice."""
    points, reach = as_float64(points, "The acquisition's points"), choices.reach
    if points.dim() != 2 or points.shape[1] != len(reach.domain) or len(points) > count:
        raise InputError(f"An acquisition must return up to ({count}, {len(reach.domain)}); got {tuple(points.shape)}.")
    points = reach.clip(torch.where(reach.scales.whole, points.round(), points))
    repeated = (reach.distances(points, points) == 0).tril(-1).any(1)
    return points[(reach.gap(points, torch.cat([reach.succeeded, reach.failed])) > 0) & ~repeated]
