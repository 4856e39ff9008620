"""A calibrated model from samples alone, where there is no simulator to test it against."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from adaptsurr._tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.model import Checked, Surrogate
from adaptsurr.problem import Problem
from adaptsurr.refinement.answers import read_data
from adaptsurr.refinement.calibration import CalibratedModel, needed_factor, with_factor
from adaptsurr.refinement.options import per_output
from adaptsurr.simulators.store import Store

_FOLDS = 5
_QUANTILE = 0.9  # among many tests the very worst is an outlier, most likely far from the trajectory


def fit_table(problem: Problem, surrogate: Surrogate, data: Any, store: str | None, noise: Any) -> CalibratedModel:
    """Cross-validation stands in for the loop's queries. Without a domain, the samples' range is used."""
    rows: list[tuple[Any, Any]] = [(z, outcome.y) for z, outcome in read_data(data, problem)] if data else []
    if store:
        if not Path(store).is_file():
            raise InputError(f"The store {store} does not exist.")
        rows += [(e.z, e.y) for e in Store.for_problem(store, problem).evaluations()]
    samples = list(dict.fromkeys((tuple(z), tuple(y)) for z, y in rows if y is not None))
    if len(samples) < 3:
        raise InputError(f"At least 3 samples are needed to test a fit; got {len(samples)}.")
    z, y = (torch.tensor(column, dtype=F64) for column in zip(*samples, strict=True))
    domain = torch.stack(z.aminmax(dim=0), 1) if problem.domain is None else problem.domain
    noise = per_output("noise", noise, y.shape[1])

    # Shuffled, since every fifth row of a grid may be a whole plane of it.
    fold = torch.randperm(len(z), generator=torch.Generator().manual_seed(0)) % _FOLDS
    needed = []
    for held in (fold == k for k in fold.unique()):
        trial = with_factor(surrogate.fit(z[~held], y[~held], domain), torch.ones(1), z[~held], y[~held], noise, domain)
        predicted = Checked(trial).finite_prediction(z[held])
        needed.append(needed_factor(y[held], predicted, trial.raw_error_bound(z[held]), noise))
    factor = torch.cat(needed).quantile(_QUANTILE, dim=0, interpolation="higher").clamp(min=1)
    return with_factor(surrogate.fit(z, y, domain), factor, z, y, noise, domain)
