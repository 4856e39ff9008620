"""The check for a g with so many inputs that the budget cannot cover them. It applies whether or not a solve worked."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.refinement.error_bounds.candidates import Candidates
from adaptsurr.refinement.options import DEFAULT_BUDGET, Options
from adaptsurr.refinement.stopping.verdict import Status, Verdict
from adaptsurr.refinement.terms.checkpoint import Checkpoint
from adaptsurr.refinement.terms.term_fit import TermFit

_DEGREE = 3  # of the polynomial whose coefficients are the yardstick for a g that a few samples do not explain
_PLANES = 2  # times the samples that fix a plane. A g that is smooth along the path has shown it by then
_NEARLY_ALL = 0.9  # of those queries. A poor surrogate gives a small bound now and then, by chance
_FAR_BEYOND = 100.0  # times atol, since an answer near zero is no measure of its bound


def unless_too_many_inputs(
    verdict: Verdict, fits: list[TermFit], candidates: list[Candidates], history: list[Checkpoint], options: Options
) -> Verdict:
    """Return the verdict, or end a run whose bounds have long meant nothing and whose g has too many inputs.

    Many inputs alone end nothing: a smooth g is only needed along the path, which a few samples can cover.
    """
    if verdict.status is not None:
        return verdict
    # A budget below the default may be only one instalment of a run that is continued.
    affordable = max(options.budget, DEFAULT_BUDGET)
    for fit, of_term in zip(fits, candidates, strict=True):
        n_inputs = int((fit.region.extent(of_term.z) > 0).sum())  # that vary along the path
        n_coefficients = math.comb(n_inputs + _DEGREE, _DEGREE)
        n_queries = _PLANES * (n_inputs + 1)
        if n_coefficients <= affordable or len(history) < n_queries:
            continue
        n_meaningless = sum(_is_meaningless(past, options.target.atol) for past in history[-n_queries:])
        if n_meaningless >= _NEARLY_ALL * n_queries:
            message = (
                f"{fit.term.spec.name or 'g'} has too many inputs for the budget of {options.budget}: even a cubic in "
                f"{n_inputs} inputs has {n_coefficients} coefficients, and hardly any of the last {n_queries} queries "
                "gave a bound below the answer's size. A direct solve may need fewer evaluations. Split g into terms "
                "with a few inputs each, or move what is known of it into the dynamics. To go on as it is, give a "
                f"budget of {n_coefficients} or more."
            )
            return replace(verdict, status=Status.stalled, message=message)
    return verdict


def _is_meaningless(checkpoint: Checkpoint, atol: Tensor) -> bool:
    """Say whether the model was not solved, or a bound was above its answer's own size."""
    if not checkpoint.bound:
        return True
    bound = torch.tensor(checkpoint.bound, dtype=F64)
    size = torch.tensor(checkpoint.value, dtype=F64).abs()
    return bool((bound > size + _FAR_BEYOND * atol.max()).any())
