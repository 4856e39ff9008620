"""A calibrated model from samples alone, where there is no simulator to test it against."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.integration.checks import early_inputs
from adaptsurr.integration.solution import integrate
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.model import Checked, Surrogate
from adaptsurr.problem import Problem
from adaptsurr.refinement.answers import read_data
from adaptsurr.refinement.calibration import CalibratedModel, needed_factor, with_factor
from adaptsurr.refinement.fitting import fit
from adaptsurr.refinement.framing import first_scales, scales_along
from adaptsurr.refinement.goals import LOOSEST
from adaptsurr.refinement.options import per_output
from adaptsurr.refinement.reach import Reach
from adaptsurr.refinement.result import Samples
from adaptsurr.refinement.selection import MOST_FITTED, fit_near, focus_on
from adaptsurr.simulators.store import Store
from adaptsurr.surrogates.scales import InputScales

_FOLDS = 5
_QUANTILE = 0.9  # among many tests the very worst is an outlier, most likely far from the trajectory


def fit_table(problem: Problem, surrogate: Surrogate, data: Any, store: str | None, noise: Any) -> CalibratedModel:
    """Cross-validation stands in for the loop's queries. Without a domain, the samples' range is used."""
    rows: list[tuple[Any, Any]] = (
        [(z, outcome.y) for z, outcome in read_data(data, problem)] if data is not None else []
    )
    if store:
        if not Path(store).expanduser().is_file():
            raise InputError(f"The store {store} does not exist.")
        rows += [(e.z, e.y) for e in Store.for_problem(store, problem).evaluations()]
    samples = list(dict.fromkeys((tuple(z), tuple(y)) for z, y in rows if y is not None))
    if len(samples) < 3:
        raise InputError(f"At least 3 samples are needed to test a fit; got {len(samples)}.")
    z, y = (torch.tensor(column, dtype=F64) for column in zip(*samples, strict=True))
    if problem.domain is None:
        problem = replace(problem, domain=torch.stack(z.aminmax(dim=0), 1))
    domain = problem.domain
    noise = per_output("noise", noise, y.shape[1])

    scales = _scales(problem, z)
    if len(z) > MOST_FITTED:
        return _fit_large(problem, surrogate, Samples(z, y), scales, noise)

    # Shuffled, since every fifth row of a grid may be a whole plane of it.
    fold = torch.randperm(len(z), generator=torch.Generator().manual_seed(0)) % _FOLDS
    needed = []
    for held in (fold == k for k in fold.unique()):
        trial = with_factor(fit(problem, surrogate, Samples(z[~held], y[~held]), scales), torch.ones(1), noise, domain)
        predicted, claimed = Checked(trial).finite_prediction(z[held]), trial.raw_step(z[held]) + trial.bracket(z[held])
        needed.append(needed_factor(y[held], predicted, claimed, noise, trial.outputs.log))
    factor = torch.cat(needed).quantile(_QUANTILE, dim=0, interpolation="higher").clamp(min=1)
    return with_factor(fit(problem, surrogate, Samples(z, y), scales), factor, noise, domain)


def _fit_large(
    problem: Problem, surrogate: Surrogate, samples: Samples, scales: InputScales, noise: Tensor
) -> CalibratedModel:
    """The rows near the trajectory are fitted, and their neighbours test the fit."""
    reach, none = Reach(problem.domain, scales, samples.z, samples.z[:0]), torch.zeros(len(samples), dtype=torch.bool)
    fit_rows = partial(fit, problem, surrogate, inputs=scales)
    model = with_factor(*fit_near(fit_rows, samples, none, None, reach, noise), noise, problem.domain)
    for _ in range(2):
        try:
            path = integrate(System(problem, model), LOOSEST).z.flatten(0, 2)
        except SolveFailed as error:
            path = error.inputs
        selected = fit_near(fit_rows, samples, none, focus_on(path, reach), reach, noise)
        model = with_factor(*selected, noise, problem.domain)
    return model


def _scales(problem: Problem, z: Tensor) -> InputScales:
    """The samples' own spacing shows which inputs their maker saw in decades."""
    first = first_scales(problem, early_inputs(problem))
    spaced = scales_along(problem, z, torch.ones(len(z), dtype=F64), Samples(z[:0], z[:0]), first)
    return replace(first, small=spaced.small * ~first.whole)
