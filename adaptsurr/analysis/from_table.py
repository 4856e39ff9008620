"""A calibrated model from samples alone, where there is no simulator to test it against."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64
from adaptsurr.descriptions.sizes import check_length, noise_of
from adaptsurr.errors import InputError, SolveFailed
from adaptsurr.fitting.calibration import CalibratedModel, needed_factor, with_factor
from adaptsurr.fitting.choosing_scales import first_scales, scales_along
from adaptsurr.fitting.fit import fit
from adaptsurr.fitting.large_tables import MOST_FITTED, fit_near, focus_on
from adaptsurr.fitting.query_region import QueryRegion
from adaptsurr.observations.samples import Samples
from adaptsurr.observations.store import Store, store_paths
from adaptsurr.observations.user_data import read_data
from adaptsurr.ode.system import OdeSystem
from adaptsurr.ode.trial_calls import early_inputs
from adaptsurr.sensitivity.solution import LOOSEST, integrate
from adaptsurr.statement.form import StandardForm, TermForm
from adaptsurr.statement.problem import Problem, standard_form
from adaptsurr.surrogates.gaussian_process import GaussianProcess
from adaptsurr.surrogates.interface import CheckedModel, Surrogate
from adaptsurr.surrogates.scales import InputScales

_FOLDS = 5
_QUANTILE = 0.9  # among many tests the very worst is an outlier, most likely far from the trajectory


def fit_tables(problem: Problem, surrogate: Any, data: Any, store: Any, noise: Any) -> Any:
    """A model, or one for each term. Without a domain, the samples' range is used."""
    form = standard_form(problem)
    surrogates = form.terms.from_user("surrogate", surrogate, GaussianProcess(), shared=True)
    samples = list(map(_samples, form.terms, form.terms.from_user("data", data, None), store_paths(form.terms, store)))
    noises = form.terms.from_user("noise", noise, 0, shared=True)

    def fitted(paths: Sequence[Tensor | None]) -> list[CalibratedModel]:
        return list(map(partial(_fit_table, form), form.terms, surrogates, samples, noises, paths))

    models = fitted([None] * len(samples))
    for _ in range(2 if max(map(len, samples)) > MOST_FITTED else 0):
        try:
            solution = integrate(system := OdeSystem(form, models), LOOSEST)
            models = fitted([z.flatten(0, -2) for z in system.surrogates.split_inputs(solution.z)])
        except SolveFailed as error:
            models = fitted(error.inputs)
    return form.terms.to_user(models)


def _fit_table(
    form: StandardForm, term: TermForm, surrogate: Surrogate, samples: Samples, noise: Any, path: Tensor | None
) -> CalibratedModel:
    """Cross-validation stands in for the loop's queries. A large table is fitted near `path`, and tested beside it."""
    z, y = samples
    if term.domain is None:
        term = replace(term, domain=torch.stack(z.aminmax(dim=0), 1))
    domain, noise = term.domain, noise_of(noise, term)
    check_length("noise", noise, y.shape[1], "output")

    scales = _scales(form, term, z)
    if len(z) > MOST_FITTED:
        region, none = QueryRegion(domain, scales, z, z[:0]), torch.zeros(len(z), dtype=torch.bool)
        fit_rows, focus = partial(fit, term, surrogate, inputs=scales), None if path is None else focus_on(path, region)
        return with_factor(*fit_near(fit_rows, samples, none, focus, region, noise), noise, domain)

    # Shuffled, since every fifth row of a grid may be a whole plane of it.
    fold = torch.randperm(len(z), generator=torch.Generator().manual_seed(0)) % _FOLDS
    needed = []
    for held in (fold == k for k in fold.unique()):
        trial = with_factor(fit(term, surrogate, Samples(z[~held], y[~held]), scales), torch.ones(1), noise, domain)
        predicted, claimed = (
            CheckedModel(trial).finite_prediction(z[held]),
            trial.raw_step(z[held]) + trial.bracket(z[held]),
        )
        needed.append(needed_factor(y[held], predicted, claimed, noise, trial.outputs.log))
    factor = torch.cat(needed).quantile(_QUANTILE, dim=0, interpolation="higher").clamp(min=1)
    return with_factor(fit(term, surrogate, Samples(z, y), scales), factor, noise, domain)


def _samples(term: TermForm, data: Any, store: Path | None) -> Samples:
    rows: list[tuple[Any, Any]] = [] if data is None else [(each.z, each.y) for each in read_data(data, term)]
    if store:
        if not store.is_file():
            raise InputError(f"The store {store} does not exist.")
        rows += [(e.z, e.y) for e in Store.for_term(store, term).evaluations()]
    samples = list(dict.fromkeys((tuple(z), tuple(y)) for z, y in rows if y is not None))
    if len(samples) < 3:
        raise InputError(f"At least 3 samples are needed to test a fit of {term.name or 'g'}; got {len(samples)}.")
    return Samples(*(torch.tensor(column, dtype=F64) for column in zip(*samples, strict=True)))


def _scales(form: StandardForm, term: TermForm, z: Tensor) -> InputScales:
    """The samples' own spacing shows which inputs their maker saw in decades."""
    first = first_scales(term, early_inputs(form, term))
    spaced = scales_along(term, z, torch.ones(len(z), dtype=F64), Samples(z[:0], z[:0]), first)
    return replace(first, small=spaced.small * ~first.whole)
