"""A g with so many inputs that the budget cannot cover them."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from adaptsurr._tensors import F64
from adaptsurr.refinement.candidates import Candidates
from adaptsurr.refinement.forecast import Forecast
from adaptsurr.refinement.options import Options
from adaptsurr.refinement.parts import Part
from adaptsurr.refinement.result import Status
from adaptsurr.refinement.stopping import words
from adaptsurr.refinement.stopping.verdict import Verdict

_DEGREE = 3  # of the polynomial whose coefficients are the yardstick for a g that a few samples do not explain
_FEWEST_COEFFICIENTS = 100  # the default budget. A smaller one may be only one instalment of a run that is continued
_PLANES = 2  # times the samples that fix a plane. A g that is smooth along the trajectory has shown it by then
_MOST = 0.9  # of those queries. A poor surrogate gives a small bound now and then, by chance
_FAR_BEYOND = 100.0  # times atol, since an answer near zero is no measure of its bound


def unless_too_many_inputs(
    verdict: Verdict, parts: list[Part], candidates: list[Candidates], history: list[Forecast], options: Options
) -> Verdict:
    """The verdict, or the end of a run whose bounds have long meant nothing, and whose g has too many inputs.

    Many inputs alone end nothing: a smooth g is only needed along the trajectory, which a few samples can cover.
    """
    if verdict.status is not None:
        return verdict
    for part, choices in zip(parts, candidates, strict=True):
        inputs = int((part.reach.extent(choices.z) > 0).sum())
        coefficients, queries = math.comb(inputs + _DEGREE, _DEGREE), _PLANES * (inputs + 1)
        if coefficients <= max(options.budget, _FEWEST_COEFFICIENTS) or len(history) < queries:
            continue
        if sum(_meaningless(forecast, options) for forecast in history[-queries:]) >= _MOST * queries:
            message = words.too_many_inputs(queries, part.account.term.name, inputs, coefficients, options.budget)
            return replace(verdict, status=Status.stalled, message=message)
    return verdict


def _meaningless(forecast: Forecast, options: Options) -> bool:
    """Whether the ODE was not solved, or a bound was above its answer's own size."""
    if not forecast.bound:
        return True
    bound, size = torch.tensor(forecast.bound, dtype=F64), torch.tensor(forecast.value, dtype=F64).abs()
    return bool((bound > size + _FAR_BEYOND * options.atol.max()).any())
