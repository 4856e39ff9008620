"""When to stop, and what to tell the user."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import takewhile

import torch
from torch import Tensor

from adaptsurr._tensors import F64, evenly_spaced, format_point
from adaptsurr.analysis.analysis import brief
from adaptsurr.analysis.replay import Replay
from adaptsurr.integration.solution import TIGHTEST
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.problem import Problem
from adaptsurr.refinement.candidates import Candidates
from adaptsurr.refinement.forecast import Forecast, Outlook, Test
from adaptsurr.refinement.framing import nearby
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.reach import WELL_OUTSIDE, Reach, beyond
from adaptsurr.refinement.result import Failure, Status

CONFIRMATIONS = 2
_FEW = 8  # with fewer samples, a query beyond ε may be the edge of an unseen feature, and confirms nothing
_SURPRISE = 3.0  # times ε, beyond which a query confirms nothing however many samples there are
_STREAK = 3  # queries through which bad news must last before it is believed
_PATIENCE = 10  # queries without real progress
_OWN_ROUNDING = 3e-5  # a misfit under this share of an output's spread may be the surrogate's, not g's
_MOST_CLAIMED = 0.9  # share of the tolerance to which a bound is raised for what may lie between samples
_SETTLED = 1e-2  # a relative ε below which the trajectory is taken to be about right


@dataclass(frozen=True)
class Verdict:
    """`status` is None to go on."""

    outlook: Outlook
    bound: Tensor | None = None
    status: Status | None = None
    message: str = ""
    confirmations_left: int = 0
    blind: bool = False  # the sensitivity says nothing of where to look
    replay: Replay | None = None  # to choose by, once one has exceeded the tolerance


def judge(
    assessment: Assessment,
    candidates: Candidates,
    history: list[Forecast],
    tests: list[Test],
    failures: tuple[Failure, ...],
) -> Verdict:
    """`history` has the forecasts of all finished queries, and `tests` the successful ones with their values."""
    bound = assessment.bound
    exhausted = candidates.exhausted
    if (bound <= assessment.tolerance).all():
        if _leans_on_the_outside(assessment, candidates):
            if not exhausted and _streak(history, Outlook.out_of_reach) < _STREAK:
                return Verdict(Outlook.out_of_reach, bound)
            leaving = _leaving(assessment.solution.z.flatten(0, 2), candidates.reach, assessment.analysis.problem)
            message = f"{leaving} The answer depends on g there, where nothing bounds it. Check the domain's units."
            return Verdict(Outlook.out_of_reach, bound, Status.blocked, message)
        verdict = _confirm(assessment, candidates.reach, history, tests, exhausted)
        if verdict.outlook == Outlook.within or not exhausted:
            return verdict
        assert verdict.bound is not None
        bound = verdict.bound
    return (
        _out_of_reach(assessment, candidates, history, failures, exhausted)
        or _at_floor(assessment, bound, candidates, history, exhausted)
        or Verdict(Outlook.open, bound)
    )


def settled(candidates: Candidates) -> bool:
    """Whether the model is about right wherever it can still be improved."""
    close = candidates.epsilon <= _SETTLED * candidates.model.size_at(candidates.g)
    where = candidates.allowed if candidates.allowed.any() else ~candidates.allowed
    return bool(close[where].all() and not (candidates.brackets.shares > 0.5).any())


def judge_unsolved(error: SolveFailed, candidates: Candidates, history: list[Forecast], problem: Problem) -> Verdict:
    """A poor surrogate may well break the ODE. Once it is good along the part solved, the fault is the problem's."""
    streak, accurate = _streak(history, Outlook.unsolved), settled(candidates)
    if not candidates.exhausted and streak < (_STREAK if accurate else 3 * _PATIENCE):
        return Verdict(Outlook.unsolved, message=str(error))
    if not accurate and not candidates.reach.outside(error.inputs).any():
        message = (
            f"After {streak} queries the surrogate is still too uncertain for the ODE to be solved with it. g may be "
            f"noisy, or too sharp for this surrogate. {error}"
        )
        return Verdict(Outlook.unsolved, None, Status.stalled, message)
    if error.stiff or not candidates.reach.outside(error.inputs).any():
        raise error
    message = f"{_leaving(error.inputs, candidates.reach, problem)} Beyond it the surrogate only extrapolates. {error}"
    return Verdict(Outlook.unsolved, None, Status.blocked, message)


def _confirm(
    assessment: Assessment, reach: Reach, history: list[Forecast], tests: list[Test], exhausted: bool
) -> Verdict:
    """The bound must stay within tolerance through further queries, and the nonlinear ODE must bear it out."""
    value, bound, tolerance = assessment.value, assessment.bound, assessment.tolerance
    left, path = CONFIRMATIONS, assessment.solution.z.flatten(0, 2)
    for forecast, z, y in tests[: -CONFIRMATIONS - 1 : -1]:
        if not forecast.covers(y, 1 if forecast.round < _FEW else _SURPRISE) or forecast.outlook != Outlook.within:
            break
        if forecast.goal != assessment.options.goal or len(forecast.value) != value.numel():
            break
        then, bound_then = torch.tensor([forecast.value, forecast.bound], dtype=F64).reshape(2, *value.shape)
        if (bound_then > tolerance).any() or ((then - value).abs() > bound_then + assessment.solver_error).any():
            break
        if not reach.on_path(path.new_tensor([z]), path):
            break
        bound, left = torch.maximum(bound, bound_then), left - 1
    unseen = _FEW - int(reach.on_path(reach.succeeded, path).sum()) if _hardly_depends_on_g(assessment) else 0
    left = 0 if exhausted else max(left, unseen)
    # A replay costs several solves, so it waits for the end, unless one has failed before.
    if left and not any(forecast.outlook == Outlook.nonlinear for forecast in history):
        return Verdict(Outlook.within, assessment.bound, confirmations_left=left, blind=unseen > 0)
    replay = assessment.replay()
    bound = torch.maximum(assessment.bound if left else bound, replay.change + assessment.solver_error)
    if (bound > tolerance).any():
        return Verdict(Outlook.nonlinear, bound, message="first order is not enough yet", replay=replay)
    if left:
        return Verdict(Outlook.within, bound, confirmations_left=left, blind=unseen > 0, replay=replay)
    bound = torch.maximum(bound, _margin(assessment, reach))
    message = f"The bound {brief(assessment.public(bound), 3)} is within the tolerance {_tolerance(assessment)}."
    return Verdict(Outlook.within, bound, Status.converged, message)


def _margin(assessment: Assessment, reach: Reach) -> Tensor:
    """The least bound to claim. The confirming queries tested the tolerance, not a bound far below it."""
    solution = assessment.solution
    unseen = assessment.model.unseen(solution.z.flatten(0, 2), solution.g.flatten(0, 2), reach.succeeded)
    return torch.minimum(assessment.integral(unseen.reshape(solution.g.shape)), _MOST_CLAIMED * assessment.tolerance)


def _leans_on_the_outside(assessment: Assessment, candidates: Candidates) -> bool:
    """ε scales with the g that was seen. Well outside the domain g may be far larger, so a small bound means little."""
    far = candidates.reach.outside(assessment.solution.z, WELL_OUTSIDE)[..., None]
    return bool((assessment.total(far) > 0.1 * assessment.total()).any())


def _hardly_depends_on_g(assessment: Assessment) -> bool:
    """Then any ε passes, and g may yet matter beyond a threshold. So samples on the trajectory must speak for it."""
    unfired = assessment.analysis.problem.event is not None and not assessment.solution.trajectory.fired.all()
    return unfired or bool((assessment.total() <= assessment.tolerance).any())


def _out_of_reach(
    assessment: Assessment,
    candidates: Candidates,
    history: list[Forecast],
    failures: tuple[Failure, ...],
    exhausted: bool,
) -> Verdict | None:
    solution, reach, problem = assessment.solution, candidates.reach, assessment.analysis.problem
    z = solution.z.flatten(0, 2)
    outside = reach.outside(z).reshape(*solution.z.shape[:-1], 1)
    failing = reach.near_failure(reach.clip(z)).reshape(outside.shape) & ~outside
    astray, in_gaps = (assessment.integral(solution.epsilon * where) for where in (outside, failing))
    if not (astray + in_gaps > (0.5 * assessment.model_bound if exhausted else _best_tolerance(assessment))).any():
        return None
    reachable = ~(outside | failing)
    rest, scale = assessment.integral(solution.epsilon * reachable), assessment.total(reachable)
    if not exhausted and not (astray + in_gaps > rest).any():
        return None
    calm = (rest <= torch.maximum(_SETTLED * scale, assessment.tolerance)).all()
    lasted = _streak(history, Outlook.out_of_reach) >= _STREAK and not _progress(assessment, history, 2 * _STREAK)
    if not exhausted and not (calm and lasted):
        return Verdict(Outlook.out_of_reach, assessment.bound)
    if astray.sum() >= in_gaps.sum():
        cause = f"{_leaving(z, reach, problem)} Widen the domain if the simulator allows it."
    else:
        cause = _failing(z[failing.flatten()], failures, reach, problem)
    return Verdict(
        Outlook.out_of_reach, assessment.bound, Status.blocked, f"{cause} {_reached(assessment, assessment.bound)}"
    )


def _at_floor(
    assessment: Assessment, bound: Tensor, candidates: Candidates, history: list[Forecast], exhausted: bool
) -> Verdict | None:
    model, solution = candidates.model, assessment.solution
    noise = assessment.integral(model.noise * solution.g.abs())
    # The solver's error is about proportional to its tolerance, so this is the least that it can be.
    rounding = assessment.solver_error * (TIGHTEST / solution.tolerance)
    if assessment.solver_excess() > 1:
        rounding = assessment.solver_error
    # What the surrogate admits at its own samples: its nugget, or what it cannot represent. This may yet fall.
    fitted = candidates.reach.succeeded[nearby(model.inputs, model.domain, candidates.reach.succeeded)]
    admitted = model.raw_step(fitted[evenly_spaced(len(fitted), 1000)]).median(0).values
    misfit = assessment.integral(model.outputs.width(solution.g, admitted))
    rough = assessment.integral(model.outputs.width(solution.g, admitted * (admitted > _OWN_ROUNDING * model.spread)))
    floor, tolerance = noise + rounding + misfit, _best_tolerance(assessment)
    hopeless = floor > tolerance
    if not hopeless.any() and not exhausted:
        return None
    streak = _streak(history, Outlook.floor)
    if (noise + rounding > tolerance).any():
        stop = streak >= _PATIENCE or (streak >= _STREAK and bool((bound <= 2 * (noise + rounding))[hopeless].all()))
    else:
        stop = streak >= _PATIENCE and not _progress(assessment, history, max(2 * _STREAK, len(history) // 3))
    if not stop and not exhausted:
        return Verdict(Outlook.floor, bound)
    causes = {
        "The declared noise": noise,
        "The integrator's accuracy": rounding,
        "The surrogate's error at its own samples (noise in g, or a feature too sharp for it)": rough,
        "The surrogate's own rounding (Polynomial has the least)": misfit - rough,
    }
    cause = max(causes, key=lambda name: (causes[name] / floor).nan_to_num(0).max().item())
    if not hopeless.any():
        cause = "The trajectory has no new point to query, which"
    declared = f" The option noise= alone gives {brief(assessment.public(noise), 3)}." if noise.any() else ""
    message = (
        f"{cause} sets a floor above the tolerance {_tolerance(assessment)}.{declared} {_reached(assessment, bound)}"
    )
    return Verdict(Outlook.floor, bound, Status.stalled, message)


def _best_tolerance(assessment: Assessment) -> Tensor:
    """The tolerance if the true value is as large as the bound allows."""
    return assessment.tolerance + assessment.options.rtol * assessment.bound


def _streak(history: list[Forecast], outlook: Outlook) -> int:
    return sum(1 for _ in takewhile(lambda forecast: forecast.outlook == outlook, reversed(history)))


def _progress(assessment: Assessment, history: list[Forecast], queries: int) -> bool:
    """Whether the best bound of the last `queries` is under half of the best one before them."""
    bounds = [sum(f.bound) if len(f.bound) == assessment.value.numel() else math.inf for f in history]
    recent = min([assessment.bound.sum().item(), *bounds[len(bounds) - queries + 1 :]])
    earlier = bounds[: max(len(bounds) - queries + 1, 0)][-queries:]
    return not earlier or recent < 0.5 * min(earlier)


def _tolerance(assessment: Assessment) -> str:
    return brief(assessment.public(assessment.tolerance), 3)


def _reached(assessment: Assessment, bound: Tensor) -> str:
    """A tolerance that can be met, with room for the confirming queries."""
    if not (bound <= _SETTLED * 10 * (assessment.total() + assessment.value.abs())).all():
        return f"The bound is {brief(assessment.public(bound), 3)}, too large for the answer to mean anything."
    absolute, relative = (2 * size.max().item() for size in (bound, bound / assessment.value.abs()))
    option = f"rtol={relative:.1e}" if relative < 1 else f"atol={absolute:.1e}"
    return f"The bound is {brief(assessment.public(bound), 3)}, so {option} can be reached."


def _leaving(z: Tensor, reach: Reach, problem: Problem) -> str:
    return (
        f"The trajectory leaves the domain: {beyond(z, reach.domain, problem._names.inputs, 'may only be queried in')}."
    )


def _failing(z: Tensor, failures: tuple[Failure, ...], reach: Reach, problem: Problem) -> str:
    names = problem._names.inputs
    ranges = zip(names, z.amin(0).tolist(), z.amax(0).tolist(), strict=True)
    region = ", ".join(f"{name} in [{low:.3g}, {high:.3g}]" for name, low, high in ranges)
    nearest = failures[int(reach.gap(reach.failed, z).argmin())]
    return (
        f"The simulator fails where the trajectory needs it, within {region}. "
        f"At {format_point(names, nearest.z)} it gave: {nearest.reason.rstrip('.')}."
    )
