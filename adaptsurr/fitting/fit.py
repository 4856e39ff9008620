"""A surrogate fitted as the loop wants it: on scales, to the samples that matter, and in pieces if g jumps."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adaptsurr.basics.tensors import distances, domain_width, format_point
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.fitting.choosing_scales import nearby
from adaptsurr.fitting.pieces import PiecewiseModel
from adaptsurr.fitting.screening import MOST_SCREENED, logarithmic_outputs, one_signed
from adaptsurr.fitting.splitting import split
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.corrected import Corrected
from adaptsurr.surrogates.interface import CheckedModel, Model, Surrogate, WarmStart
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import output_spread

_FOLDS = 3
_THIN = 5  # samples that a side needs before its own ε is believed
_CLEARLY = 10.0  # times better that a plug-in must do in the user's units, to be left in them


@dataclass(frozen=True, eq=False)
class Fit:
    """`model` works on the scales, and `samples`, in the user's units, are those that it has seen."""

    model: Model
    inputs: InputScales
    outputs: OutputScales
    samples: Samples
    names: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())  # of the inputs and of the outputs

    def predict(self, z: Tensor) -> Tensor:
        return self.outputs.inverse(CheckedModel(self.model).predict(self.inputs.forward(z))).detach()


def fit(term: TermSpec, surrogate: Surrogate, samples: Samples, inputs: InputScales, last: Fit | None = None) -> Fit:
    """A model that can start warm does so from `last`, if the scales are still the same."""
    unit_free = getattr(surrogate, "unit_free", None)
    if unit_free is False:
        inputs = replace(_as_asked(term, inputs), window=term.domain)
    near = nearby(inputs, term.domain, samples.z)
    z, y = samples = Samples(samples.z[near], samples.y[near])
    asked, names = term.output_scales(y.shape[1]), (term.input_labels, term.output_labels(y.shape[1]))
    base = surrogate.cheap_values(z, y.shape[1]) if isinstance(surrogate, Corrected) else None
    forced = _forced_logarithms(term, samples, base)
    outputs = OutputScales.of(y, logarithmic_outputs(inputs.to_unit(z), y, asked, base))
    plain = _as_asked(term, inputs), OutputScales.of(y, forced)
    chosen = inputs.small.any() or outputs.any_log
    if unit_free is False or (
        unit_free is None and chosen and _knows_units(surrogate, samples, plain, inputs, outputs)
    ):
        inputs, outputs = plain

    v = outputs.forward(y) - (0 if base is None else outputs.forward(base))
    if len(z) <= MOST_SCREENED and (labels := split(inputs.to_unit(z), v)).any():
        with suppress(Exception if unit_free is None else InputError):  # a plug-in may refuse a side with few samples
            return Fit(_in_pieces(surrogate, samples, inputs, outputs, labels, v), inputs, outputs, samples, names)
    same = last and last.inputs == inputs and last.outputs.log.equal(outputs.log)
    warm = last.model if last and same and isinstance(last.model, WarmStart) else None
    warm = None if base is not None and outputs.any_log else warm
    return replace(_smooth(surrogate, samples, inputs, outputs, warm), names=names)


def _smooth(
    surrogate: Surrogate, samples: Samples, inputs: InputScales, outputs: OutputScales, warm: WarmStart | None = None
) -> Fit:
    if isinstance(surrogate, Corrected):
        surrogate = surrogate.on_scales(inputs, outputs)
    scaled = inputs.forward(samples.z)
    model = (warm.refit if warm else surrogate.fit)(
        scaled.clone(), outputs.forward(samples.y).clone(), inputs.box.clone()
    )
    if not isinstance(model, Model):
        raise InputError(
            f"{type(surrogate).__name__}.fit must return a model with predict and error_bound; got {model!r:.100}."
        )
    CheckedModel(model, samples.y.shape[1]).finite_prediction(scaled)
    return Fit(model, inputs, outputs, samples)


def _in_pieces(
    surrogate: Surrogate, samples: Samples, inputs: InputScales, outputs: OutputScales, labels: Tensor, v: Tensor
) -> PiecewiseModel:
    models, gains = [], []
    for side in (labels == k for k in labels.unique()):
        # A copy, since a plug-in's fit may return the plug-in itself.
        models.append(_smooth(copy.copy(surrogate), Samples(samples.z[side], samples.y[side]), inputs, outputs).model)
        # A side on which an output is constant has no spread of its own to size its ε by.
        own = output_spread(v[side])
        gain = torch.where(own > 2 * v[side].std(0, correction=0), output_spread(v) / own, 1.0)
        gains.append(torch.maximum(gain, _doubt(models[-1], inputs, samples.z[side], output_spread(v))))
    width = torch.where(inputs.whole, 1e-3, domain_width(inputs.box))  # settings are far apart
    return PiecewiseModel(tuple(models), torch.stack(gains), inputs.forward(samples.z), labels, width)


def _doubt(model: Model, inputs: InputScales, z: Tensor, spread: Tensor) -> Tensor:
    """The gain with which a side's ε allows for a kink between its samples z, if they are too few to show one."""
    u = inputs.to_unit(z)
    apart = distances(u, u).masked_fill(~inputs.same_setting(z, z), torch.inf).fill_diagonal_(torch.inf)
    gap, neighbour = apart.min(1)
    if len(z) >= _THIN or gap.isinf().all():
        return torch.ones_like(spread)
    widest = int(gap.nan_to_num(posinf=0).argmax())
    middle = inputs.forward(z[[widest, int(neighbour[widest])]]).mean(0)
    return (spread * gap[widest] / 4 / CheckedModel(model).error_bound(middle)).nan_to_num(1).clamp(1, 1e3)


def _as_asked(term: TermSpec, inputs: InputScales) -> InputScales:
    """With no logarithm that the user did not ask for."""
    return replace(inputs, small=inputs.small * torch.tensor([scale == "log" for scale in term.input_scales]))


def _forced_logarithms(term: TermSpec, samples: Samples, base: Tensor | None) -> Tensor:
    z, y = samples
    forced = torch.tensor([scale == "log" for scale in term.output_scales(y.shape[1])])
    values = y if base is None else torch.cat([y, base])
    for i in (forced & ~one_signed(values)).nonzero()[:, 0].tolist():
        row = int((values[:, i] * values[:, i].median().sign() <= 0).nonzero()[0])
        raise InputError(
            f'output_scales has "log" for {term.output_labels(len(forced))[i]}, which must then keep one sign, but '
            f"{'it' if row < len(y) else 'cheap'} is {values[row, i]:.6g} at "
            f'{format_point(term.input_labels, z[row % len(z)])}. Use "auto".'
        )
    return forced


def _knows_units(
    surrogate: Surrogate, samples: Samples, plain: Any, inputs: InputScales, outputs: OutputScales
) -> bool:
    """Whether a plug-in has a formula in the user's units built in, by cross-validation with and without scales."""
    z, y = samples

    def error(*scales: Any) -> float:
        total = torch.zeros((), dtype=y.dtype)
        try:
            for held in (torch.arange(len(z)) % _FOLDS == k for k in range(min(_FOLDS, len(z)))):
                rest = ~held if len(z) > 1 else held
                predicted = _smooth(surrogate, Samples(z[rest], y[rest]), *scales).predict(z[held])
                total += ((outputs.forward(predicted) - outputs.forward(y[held])).abs() / spread).sum()
        except Exception:  # as from the logarithm of what is one already
            return torch.inf
        return total.nan_to_num(torch.inf, torch.inf).item()

    spread = output_spread(outputs.forward(y))
    scaled = error(inputs, outputs)
    return scaled == torch.inf or _CLEARLY * error(*plain) < scaled
