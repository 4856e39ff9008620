"""The next queries, and what the loop expects of them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import as_float64
from adaptsurr.errors import InputError
from adaptsurr.model import Checked
from adaptsurr.refinement.acquisition import bisections, density, gain, widest_gap
from adaptsurr.refinement.candidates import Candidates
from adaptsurr.refinement.forecast import Forecast
from adaptsurr.refinement.goals import LOOSEST
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.parts import Part, scales_to_store
from adaptsurr.refinement.rounds import State
from adaptsurr.refinement.stopping.confirmation import CONFIRMATIONS

_NEGLIGIBLE = 0.03  # share of the bound, under which a term is left alone however cheap it is


class Choice(NamedTuple):
    part: Part
    z: Tensor


def choose(state: State, options: Options, count: int) -> Choice:
    """All the points of a round are of one term. Terms are confirmed in turn, the cheapest first."""
    parts, candidates, left = state.parts, state.candidates, state.verdict.confirmations_left
    if any(left):
        k = min((k for k in range(len(parts)) if left[k]), key=lambda k: parts[k].account.term.cost)
        return Choice(parts[k], _points(candidates[k], left[k], options, count))
    offers = {k: _points(candidates[k], 0, options, count) for k in _worth_asking(candidates)}

    def worth(k: int) -> float:
        if not len(offers[k]):
            return -1.0
        return gain(candidates[k], offers[k][0]) / parts[k].account.term.cost

    k = max(offers, key=worth) if len(offers) > 1 else next(iter(offers))
    return Choice(parts[k], offers[k])


def _worth_asking(candidates: list[Candidates]) -> list[int]:
    """Without weights, each term's part is its ε beside its spread, which `candidates` has put in their place."""
    open_ = [k for k, choices in enumerate(candidates) if not choices.exhausted] or [0]
    weighted = [k for k in open_ if candidates[k].weighted] or open_
    parts = {k: (candidates[k].weights * candidates[k].epsilon).sum().item() for k in weighted}
    return [k for k in weighted if not parts[k] < _NEGLIGIBLE * sum(parts.values())]


def forecasts(state: State, choice: Choice, goal: str) -> list[Forecast]:
    (part, z), assessment, verdict = choice, state.assessment, state.verdict
    model = part.model
    rows = Checked(model).finite_prediction(z), model.raw_step(z) + model.bracket(z), model.error_bound(z)
    return [
        Forecast(
            part.account.surrogate_name,
            goal,
            len(part.reach.succeeded),
            prediction,
            raw,
            epsilon,
            value=assessment.value.flatten().tolist() if assessment else [],
            bound=[] if verdict.bound is None else verdict.bound.clamp(max=1e300).flatten().tolist(),
            outlook=verdict.outlook,
            ode_tolerance=assessment.next_ode_tolerance() if assessment else LOOSEST,
            logarithmic=model.outputs.log.tolist(),
            problem=state.problem,
            scales=scales_to_store(part.frame.scales),
            work=state.work,
            focus=None if part.frame.focus is None else part.frame.focus.tolist(),
            turn=sum(other.account.finished for other in state.parts),
            plan=state.plan,
        )
        for prediction, raw, epsilon in torch.stack(rows, 1).tolist()
    ]


def _points(choices: Candidates, left: int, options: Options, count: int) -> Tensor:
    """Of the queries that are `left` to confirm, all but one go to the widest gaps, in case ε is blind there."""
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


def _checked(points: Tensor, choices: Candidates, count: int) -> Tensor:
    """Hold a user's acquisition to the rules: in the domain, whole where it must be, and nothing twice."""
    points, reach = as_float64(points, "The acquisition's points"), choices.reach
    if points.dim() != 2 or points.shape[1] != len(reach.domain) or len(points) > count:
        raise InputError(f"An acquisition must return up to ({count}, {len(reach.domain)}); got {tuple(points.shape)}.")
    points = reach.clip(torch.where(reach.scales.whole, points.round(), points))
    repeated = (reach.distances(points, points) == 0).tril(-1).any(1)
    return points[(reach.gap(points, torch.cat([reach.succeeded, reach.failed])) > 0) & ~repeated]
