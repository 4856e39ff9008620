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
from adaptsurr.form import Form, TermForm
from adaptsurr.integration.solution import integrate
from adaptsurr.integration.system import System
from adaptsurr.integration.trajectory import SolveFailed
from adaptsurr.integration.trials import early_inputs
from adaptsurr.model import Checked, Surrogate
from adaptsurr.refinement.calibration import CalibratedModel, needed_factor, with_factor
from adaptsurr.refinement.fitting import fit
from adaptsurr.refinement.framing import first_scales, scales_along
from adaptsurr.refinement.goals import LOOSEST
from adaptsurr.refinement.options import check_length, noise_of
from adaptsurr.refinement.reach import Reach
from adaptsurr.refinement.records import Samples
from adaptsurr.refinement.selection import MOST_FITTED, fit_near, focus_on
from adaptsurr.statement.problem import Problem, form_of
from adaptsurr.storage.store import Store
from adaptsurr.storage.told import read_data
from adaptsurr.surrogates.scales import InputScales

_FOLDS = 5
_QUANTILE = 0.9  # among many tests the very worst is an outlier, most likely far from the trajectory


def fit_table(problem: Problem, surrogate: Surrogate, data: Any, store: str | None, noise: Any) -> CalibratedModel:
    """Cross-validation stands in for the loop's queries. Without a domain, the samples' range is used."""
    form = form_of(problem)
    (term,) = form.terms
    z, y = _samples(term, data, store)
    if term.domain is None:
        term = replace(term, domain=torch.stack(z.aminmax(dim=0), 1))
    domain, noise = term.domain, noise_of(noise, term)
    check_length("noise", noise, y.shape[1], "output")

    scales = _scales(form, term, z)
    if len(z) > MOST_FITTED:
        return _fit_large(form, term, surrogate, Samples(z, y), scales, noise)

    # Shuffled, since every fifth row of a grid may be a whole plane of it.
    fold = torch.randperm(len(z), generator=torch.Generator().manual_seed(0)) % _FOLDS
    needed = []
    for held in (fold == k for k in fold.unique()):
        trial = with_factor(fit(term, surrogate, Samples(z[~held], y[~held]), scales), torch.ones(1), noise, domain)
        predicted, claimed = Checked(trial).finite_prediction(z[held]), trial.raw_step(z[held]) + trial.bracket(z[held])
        needed.append(needed_factor(y[held], predicted, claimed, noise, trial.outputs.log))
    factor = torch.cat(needed).quantile(_QUANTILE, dim=0, interpolation="higher").clamp(min=1)
    return with_factor(fit(term, surrogate, Samples(z, y), scales), factor, noise, domain)


def _samples(term: TermForm, data: Any, store: str | None) -> Samples:
    rows: list[tuple[Any, Any]] = [] if data is None else [(z, outcome.y) for z, outcome in read_data(data, term)]
    if store:
        if not Path(store).expanduser().is_file():
            raise InputError(f"The store {store} does not exist.")
        rows += [(e.z, e.y) for e in Store.for_term(store, term).evaluations()]
    samples = list(dict.fromkeys((tuple(z), tuple(y)) for z, y in rows if y is not None))
    if len(samples) < 3:
        raise InputError(f"At least 3 samples are needed to test a fit; got {len(samples)}.")
    return Samples(*(torch.tensor(column, dtype=F64) for column in zip(*samples, strict=True)))


def _fit_large(
    form: Form, term: TermForm, surrogate: Surrogate, samples: Samples, scales: InputScales, noise: Tensor
) -> CalibratedModel:
    """The rows near the trajectory are fitted, and their neighbours test the fit."""
    reach, none = Reach(term.domain, scales, samples.z, samples.z[:0]), torch.zeros(len(samples), dtype=torch.bool)
    fit_rows = partial(fit, term, surrogate, inputs=scales)
    model = with_factor(*fit_near(fit_rows, samples, none, None, reach, noise), noise, term.domain)
    for _ in range(2):
        try:
            path = integrate(System(form, [model]), LOOSEST).z.reshape(-1, term.n_z)
        except SolveFailed as error:
            path = error.inputs[0]
        selected = fit_near(fit_rows, samples, none, focus_on(path, reach), reach, noise)
        model = with_factor(*selected, noise, term.domain)
    return model


def _scales(form: Form, term: TermForm, z: Tensor) -> InputScales:
    """The samples' own spacing shows which inputs their maker saw in decades."""
    first = first_scales(term, early_inputs(form, term))
    spaced = scales_along(term, z, torch.ones(len(z), dtype=F64), Samples(z[:0], z[:0]), first)
    return replace(first, small=spaced.small * ~first.whole)
