"""Calls a surrogate's `fit` on given scales, and checks what comes back."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from adaptsurr.errors import InputError
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.corrected import Corrected
from adaptsurr.surrogates.interface import CheckedModel, Model, Surrogate, WarmStart
from adaptsurr.surrogates.scales import InputScales, OutputScales


class Scales(NamedTuple):
    """The scales of both sides of a fit."""

    inputs: InputScales
    outputs: OutputScales

    @property
    def any_log(self) -> bool:
        return bool(self.inputs.small.any()) or self.outputs.any_log


@dataclass(frozen=True, eq=False)
class Fit:
    """A surrogate's model before calibration, with what it was fitted on.

    Attributes:
        model: The model, from scaled inputs to scaled outputs.
        inputs: The inputs' scales.
        outputs: The outputs' scales.
        samples: The samples that the model has seen, in the user's units.
        input_names: The inputs' names, if they are known.
        output_names: The outputs' names, if they are known.
    """

    model: Model
    inputs: InputScales
    outputs: OutputScales
    samples: Samples
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()

    def predict(self, z: Tensor) -> Tensor:
        """Return ĝ in the user's units, without a gradient."""
        scaled_g = CheckedModel(self.model).predict(self.inputs.forward(z))
        return self.outputs.inverse(scaled_g).detach()


@dataclass(frozen=True)
class Fitter:
    """Fits a surrogate that learns g from the samples alone."""

    surrogate: Surrogate

    def baseline(self, samples: Samples) -> Tensor | None:
        """Return what the surrogate knows of g at the samples (n, n_g) without a fit, or None if that is nothing."""
        return None

    def with_own_surrogate(self) -> Fitter:
        """Return a fitter with a copy of the surrogate, since a plug-in's `fit` may return the plug-in itself."""
        return replace(self, surrogate=copy.copy(self.surrogate))

    def fit(self, samples: Samples, scales: Scales, last: Fit | None = None) -> Fit:
        """Fit one smooth model to the samples. It starts from the fit `last`, where it can."""
        surrogate = self._surrogate_on(scales)
        start = None if last is None else self._warm_start(last, scales)
        fit_model = surrogate.fit if start is None else start.refit

        inputs, outputs = scales
        scaled_z = inputs.forward(samples.z)
        # A plug-in gets copies, which it may change.
        model = fit_model(scaled_z.clone(), outputs.forward(samples.y).clone(), inputs.box.clone())
        if not isinstance(model, Model):
            raise InputError(
                f"{type(surrogate).__name__}.fit must return a model with predict and error_bound; got {model!r:.100}."
            )
        CheckedModel(model, n_g=samples.y.shape[1]).finite_prediction(scaled_z)  # raises if the model is unusable
        return Fit(model, inputs, outputs, samples)

    def _surrogate_on(self, scales: Scales) -> Surrogate:
        """Return the surrogate that is to be given samples on these scales."""
        return self.surrogate

    def _warm_start(self, last: Fit, scales: Scales) -> WarmStart | None:
        """Return the last model, if it can be refitted and the scales are of the same kind as they were."""
        same_scales = last.inputs == scales.inputs and last.outputs.log.equal(scales.outputs.log)
        return last.model if same_scales and isinstance(last.model, WarmStart) else None


@dataclass(frozen=True)
class _CorrectedFitter(Fitter):
    """Fits a `Corrected` surrogate, whose cheap formula is the baseline, and has to be put on the scales too."""

    surrogate: Corrected

    def baseline(self, samples: Samples) -> Tensor:
        return self.surrogate.cheap_values(samples.z, n_g=samples.y.shape[1])

    def _surrogate_on(self, scales: Scales) -> Surrogate:
        return self.surrogate.on_scales(scales.inputs, scales.outputs)

    def _warm_start(self, last: Fit, scales: Scales) -> WarmStart | None:
        # The last model holds the formula on its own scales, and a logarithm's reference moves with the samples.
        return None if scales.outputs.any_log else super()._warm_start(last, scales)


def fitter_for(surrogate: Surrogate) -> Fitter:
    return _CorrectedFitter(surrogate) if isinstance(surrogate, Corrected) else Fitter(surrogate)
