"""Each reason to doubt or end a run whose ODE was solved. The first that applies gives the verdict."""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr._tensors import evenly_spaced
from adaptsurr.integration.solution import TIGHTEST, Solution
from adaptsurr.refinement.forecast import Outlook
from adaptsurr.refinement.framing import nearby
from adaptsurr.refinement.goals import Assessment
from adaptsurr.refinement.parts import Part
from adaptsurr.refinement.reach import WELL_OUTSIDE
from adaptsurr.refinement.result import Status
from adaptsurr.refinement.stopping import words
from adaptsurr.refinement.stopping.situation import Situation
from adaptsurr.refinement.stopping.trends import PATIENCE, SETTLED, STREAK, progress, streak
from adaptsurr.refinement.stopping.verdict import Verdict

_LEANING = 0.1  # share of the answer's dependence on g that may lie well outside the domain
_OWN_ROUNDING = 3e-5  # a misfit under this share of an output's spread may be the surrogate's, not g's
_UNSTABLE = 1e4  # a growth of errors that only exponential instability gives
_LATE = 0.9  # share of the time until an answer is read
_FAR_BEYOND = 100.0  # times the tolerance. More samples lower a surrogate's rounding by less than this
_MOST_CLAIMED = 0.9  # share of the tolerance to which a bound is raised for what may lie between samples


def leans_on_the_outside(now: Situation) -> Verdict | None:
    """ε scales with the g that was seen. Well outside the domain g may be far larger, so a small bound means little."""
    assessment = now.assessment
    if not now.within:
        return None
    far = now.where(lambda part, z: part.reach.outside(z, WELL_OUTSIDE))
    if not (assessment.total(far) > _LEANING * assessment.total()).any():
        return None
    if not now.exhausted and streak(now.history, Outlook.out_of_reach) < STREAK:
        return Verdict(Outlook.out_of_reach, assessment.bound)
    return Verdict(Outlook.out_of_reach, assessment.bound, Status.blocked, words.leaning(now))


def transient_leaves_the_domain(now: Situation) -> Verdict | None:
    """The answer has forgotten the run outside the domain, but the errors there that no query lowers break a replay."""
    assessment, epsilon = now.assessment, now.assessment.solution.epsilon
    if not now.within or now.met or not now.where(lambda part, z: part.reach.outside(z, WELL_OUTSIDE)).any():
        return None
    beyond_reach = (1 - _epsilon_on_the_edge(now) / epsilon).nan_to_num(0)
    if (assessment.replay(beyond_reach).change <= assessment.tolerance).all():
        return None
    return Verdict(Outlook.out_of_reach, now.bound, Status.blocked, words.transient(now))


def first_order_fails(now: Situation) -> Verdict | None:
    """The nonlinear ODE, under the worst errors within ε, moves the answer by more than the tolerance."""
    if now.within and not now.met and not now.exhausted:
        return Verdict(Outlook.nonlinear, now.bound, message=words.NONLINEAR, replay=now.replay)
    return None


def unconfirmed(now: Situation) -> Verdict | None:
    """ε is least to be trusted when it first meets the tolerance, since the loop stops on its lucky low."""
    if not now.met or not any(now.confirmation.left):
        return None
    left, _, blind = now.confirmation
    return Verdict(Outlook.within, now.bound, confirmations_left=left, blind=blind, replay=now.replay)


def out_of_reach(now: Situation) -> Verdict | None:
    """The part of the bound where g cannot be queried, outside the domain or among failures, exceeds the tolerance."""
    assessment, epsilon = now.assessment, now.assessment.solution.epsilon
    if now.met:
        return None
    on_the_edge = _epsilon_on_the_edge(now)
    failing = now.where(lambda part, z: part.reach.near_failure(part.reach.clip(z)))
    astray, in_gaps = assessment.integral(epsilon - on_the_edge), assessment.integral(on_the_edge * failing)
    if not (astray + in_gaps > (0.5 * assessment.model_bound if now.exhausted else _best_tolerance(assessment))).any():
        return None
    rest, scale = assessment.integral(on_the_edge * ~failing), assessment.total(~failing)
    if not now.exhausted and not (astray + in_gaps > rest).any():
        return None
    calm = (rest <= torch.maximum(SETTLED * scale, assessment.tolerance)).all()
    lasted = streak(now.history, Outlook.out_of_reach) >= STREAK
    if not now.exhausted and not (calm and lasted and not progress(assessment.bound, now.history, 2 * STREAK)):
        return Verdict(Outlook.out_of_reach, assessment.bound)
    message = words.astray(now) if astray.sum() >= in_gaps.sum() else words.failing(now)
    return Verdict(Outlook.out_of_reach, assessment.bound, Status.blocked, message)


def too_sensitive(now: Situation) -> Verdict | None:
    """The dynamics amplify the surrogate's own rounding to far beyond the tolerance, as in chaos."""
    if now.met or streak(now.history, Outlook.floor) < STREAK:
        return None
    floor, growth = _floor(now), _growth_of_errors(now.assessment.solution)
    hopeless = (floor.misfit - floor.rough > _FAR_BEYOND * now.assessment.tolerance) & (growth > _UNSTABLE)
    if not hopeless.any():
        return None
    return Verdict(Outlook.floor, now.bound, Status.stalled, words.too_sensitive(growth[hopeless].max().item()))


def at_floor(now: Situation) -> Verdict | None:
    """Noise, rounding and what the surrogate cannot fit exceed the tolerance together, and no query removes them."""
    if now.met:
        return None
    assessment, floor = now.assessment, _floor(now)
    tolerance, fixed = _best_tolerance(assessment), floor.noise + floor.rounding
    hopeless = fixed + floor.misfit > tolerance
    if not hopeless.any() and not now.exhausted:
        return None
    lasted = streak(now.history, Outlook.floor)
    if (fixed > tolerance).any():
        stop = lasted >= PATIENCE or (lasted >= STREAK and bool((now.bound <= 2 * fixed)[hopeless].all()))
    else:  # the misfit may yet fall
        window = max(2 * STREAK, len(now.history) // 3)
        stop = lasted >= PATIENCE and not progress(assessment.bound, now.history, window)
    if not stop and not now.exhausted:
        return Verdict(Outlook.floor, now.bound)
    return Verdict(Outlook.floor, now.bound, Status.stalled, words.stalled(now, floor, hopeless))


def above_the_tolerance(now: Situation) -> Verdict | None:
    return None if now.met else Verdict(Outlook.open, now.bound)


def an_answer_is_missing(now: Situation) -> Verdict | None:
    """Its event or time never came. That is believed only here, once no error within ε makes it come."""
    solution = now.assessment.solution
    return (
        Verdict(Outlook.within, now.bound, Status.blocked, words.missing(solution)) if solution.missed.any() else None
    )


CHECKS = (
    leans_on_the_outside,
    transient_leaves_the_domain,
    first_order_fails,
    unconfirmed,
    out_of_reach,
    too_sensitive,
    at_floor,
    above_the_tolerance,
    an_answer_is_missing,
)


def judge(now: Situation) -> Verdict:
    for check in CHECKS:
        if verdict := check(now):
            return verdict
    bound = torch.maximum(now.bound, _least_claim(now))
    return Verdict(Outlook.within, bound, Status.converged, words.converged(now.assessment, bound))


def _epsilon_on_the_edge(now: Situation) -> Tensor:
    """ε, but outside the domain only the part that a query on its edge can lower: (n_s, N, 3, G).

    That is nearly all of it for an input that has only just left, as by the integrator's own error.
    """

    def on_the_edge(k: int, z: Tensor, g: Tensor) -> Tensor:
        part, epsilon = now.parts[k], torch.full_like(g, torch.inf)
        if (outside := part.reach.outside(z)).any():
            epsilon[outside] = part.model.error_bound(part.reach.clip(z[outside]))
        return epsilon

    return now.assessment.solution.epsilon.minimum(now.assessment.each(on_the_edge))


def _least_claim(now: Situation) -> Tensor:
    """The confirming queries tested the tolerance, not a bound far below it."""
    assessment, parts = now.assessment, now.parts
    unseen = assessment.each(lambda k, z, g: parts[k].model.unseen(z, g, parts[k].reach.succeeded))
    return torch.minimum(assessment.integral(unseen), _MOST_CLAIMED * assessment.tolerance)


def _floor(now: Situation) -> words.Floor:
    assessment, models = now.assessment, [part.model for part in now.parts]
    # The solver's error is about proportional to its tolerance, so this is the least that it can be.
    rounding = assessment.solver_error * (TIGHTEST / assessment.solution.tolerance)
    if assessment.solver_excess() > 1:
        rounding = assessment.solver_error
    admitted = [_admitted(part) for part in now.parts]
    rough = [step * (step > _OWN_ROUNDING * model.spread) for step, model in zip(admitted, models, strict=True)]

    def effect(steps: list[Tensor]) -> Tensor:
        return assessment.integral(assessment.each(lambda k, _, g: models[k].outputs.width(g, steps[k]).expand_as(g)))

    noise = assessment.integral(assessment.each(lambda k, _, g: models[k].noise * g.abs()))
    return words.Floor(noise, rounding, effect(admitted), effect(rough))


def _growth_of_errors(solution: Solution) -> Tensor:
    """How much more an early error of the states does to each answer than a late one: (n_s, n_q)."""
    ranges = solution.x.amax(1) - solution.x.amin(1)
    effects = (solution.adjoint.states[:, :, : ranges.shape[1]].abs() * ranges[:, None, :, None]).sum(2)
    t = solution.mesh.t
    late = t[:, None] >= t[0] + _LATE * (solution.read_at[:, None] - t[0])
    return (effects.amax(1) / (effects * late).amax(1)).nan_to_num(1, 1)


def _admitted(part: Part) -> Tensor:
    """The surrogate's ε at its own samples: its nugget, or what it cannot represent."""
    model, z = part.model, part.reach.succeeded
    fitted = z[nearby(model.inputs, model.domain, z)]
    return model.raw_step(fitted[evenly_spaced(len(fitted), 1000)]).median(0).values


def _best_tolerance(assessment: Assessment) -> Tensor:
    """The tolerance if the true value is as large as the bound allows."""
    return assessment.tolerance + assessment.options.rtol * assessment.bound
